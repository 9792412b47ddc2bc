"""Each public collection's shapes, with the ground truth in its makers' own form."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core.data.public.marked import Marked, MarkedPair
from dpfm_core.formats import read_indices, read_shape, read_table
from dpfm_core.formats.landmarks import read_specimens
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.shape import Shape

_TOOTH_MARKS = 16
_FINGERS, _JOINTS = 5, 4  # the first joint of a finger spreads it, and the others curl it
_LONGEST_EDGE, _SAME_POINT = 0.004, 0.0007  # metres, on the dragon
_LEAST_SHARED = 0.1  # of a range image


def posed(file: Path) -> Marked:
    return Marked.everywhere(read_shape(file))


def animal(file: Path) -> Marked:
    shape = read_shape(file)
    return Marked(shape.vertices, shape.faces, read_indices(file.with_suffix(".vts"), base=1))


def shrec07_model(file: Path) -> Marked:
    shape, rows = read_shape(file), read_table(file.with_suffix(".vts"))
    return Marked(shape.vertices, shape.faces, rows[:, 0].astype(np.int64))


def skull(file: Path) -> Marked:
    return Marked.near(read_shape(file), read_specimens(file.with_suffix(".mrk.json"))[0].points)


def femur(file: Path) -> Marked:
    """An STL file has no vertex order, so the set's is that of the coordinates."""
    shape = read_shape(file)
    vertices, place = np.unique(shape.vertices, axis=0, return_inverse=True)
    landmarks = read_specimens(file.with_suffix(".json"))[0].points
    return Marked.near(Shape(vertices, place.ravel()[shape.faces]), landmarks)


def kid(file: Path, clean: Shape) -> MarkedPair:
    shape, rows = (
        read_shape(file),
        read_table(file.with_stem(f"{file.stem}_ref").with_suffix(".txt")),
    )
    own, theirs = rows.astype(np.int64).T - 1
    fused = Marked(shape.vertices, shape.faces, own).largest()
    return fused, Marked(clean.vertices, clean.faces, theirs)


def tooth(file: Path, one_side: bool) -> Marked:
    table = loadmat(file.with_name("landmarks_teeth.mat"), simplify_cells=True)
    shape, every = read_shape(file), table["PP"][:, :_TOOTH_MARKS]  # on teeth of unit area
    own = every[list(table["names"]).index(file.stem.removesuffix("_sas"))]
    marked = Marked.near(shape, own * Mesh(shape.vertices, shape.faces).area ** 0.5)
    is_opposite = np.linalg.det((own - own.mean(axis=0)).T @ every[0]) < 0
    return marked.reflected() if one_side and is_opposite else marked


def gesture(file: Path, seed: int) -> Marked:
    """UmeTrack's hand, skinned to a pose that is drawn within its joints' limits."""
    model = {key: np.array(value) for key, value in json.loads(file.read_bytes()).items()}
    axes, pivots, limits = (
        model[f"joint_{name}"][: _FINGERS * _JOINTS].reshape(_FINGERS, _JOINTS, -1)
        for name in ("rotation_axes", "rest_positions", "limits")
    )
    turns = axes * _finger_angles(limits[..., 0], limits[..., 1], seed)[..., None]
    rest = model["mesh_vertices"]

    def carried(finger: int, joints: int) -> np.ndarray:
        points = rest
        for turn, pivot in zip(
            turns[finger, :joints][::-1], pivots[finger, :joints][::-1], strict=True
        ):
            points = pivot + Rotation.from_rotvec(turn).apply(points - pivot)
        return points

    phalanges = [carried(f, joints) for f in range(_FINGERS) for joints in range(2, _JOINTS + 1)]
    by_bone = np.stack([rest, rest, *phalanges], axis=1)  # the wrist's two bones do not move
    vertices = (model["dense_bone_weights"][..., None] * by_bone).sum(axis=1)
    return Marked.everywhere(Shape(vertices, model["mesh_triangles"].astype(np.int64)))


def _finger_angles(least: np.ndarray, most: np.ndarray, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    curl = rng.uniform(0, 0.8, (_FINGERS, 1))
    angles = most * curl * rng.uniform(0.7, 1, most.shape)
    angles[1:, 0] = 0.3 * rng.uniform(least[1:, 0], most[1:, 0])
    angles[0] = 0.6 * rng.uniform(least[0], most[0])  # the thumb
    return angles


def range_scans(files: Sequence[Path], poses: Path) -> Iterator[MarkedPair]:
    """Neighbours among the images. Their makers' alignment says which points coincide."""
    lines = re.findall(r"^bmesh (\S+) (.*)", poses.read_text("ascii"), re.MULTILINE)
    pose_of = {name: np.array(numbers.split(), float) for name, numbers in lines}

    def assembled(file: Path) -> tuple[Marked, np.ndarray]:
        image, (shift, quaternion) = _range_image(file), np.split(pose_of[file.name], [3])
        return image, shift + Rotation.from_quat(quaternion).apply(image.vertices, inverse=True)

    for (source, ours), (target, theirs) in pairwise(map(assembled, files)):
        distance, partner = KDTree(theirs).query(ours)
        partner[distance >= _SAME_POINT] = -1
        if (partner >= 0).mean() > _LEAST_SHARED:
            yield source._replace(marks=np.arange(len(ours))), target._replace(marks=partner)


def _range_image(file: Path) -> Marked:
    """After the vertices, the file has a line for each pixel: `0`, or `1` and its vertex."""
    vertices, lines = read_shape(file).vertices, file.read_text("ascii").splitlines()
    columns = next(int(line.split()[-1]) for line in lines if "num_cols" in line)
    pixels = map(str.split, lines[lines.index("end_header") + 1 + len(vertices) :])
    grid = np.array([int(words[1]) if words[1:] else -1 for words in pixels]).reshape(-1, columns)
    squares = np.lib.stride_tricks.sliding_window_view(grid, (2, 2)).reshape(-1, 4)
    faces = squares[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
    corners = vertices[faces]
    is_short = length(corners - corners[:, [1, 2, 0]]) < _LONGEST_EDGE
    return Marked.everywhere(Shape(vertices, faces[(is_short & (faces >= 0)).all(axis=1)]))
