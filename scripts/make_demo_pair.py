"""Generate the pairs behind `dpfm demo`. Needs the [anny] extra."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.data.partiality import largest_piece, submesh
from dpfm_core.geometry.arrays import edge_graph
from dpfm_core.geometry.mesh.decimate import decimated
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.sampling import farthest_points
from dpfm_core.preparation.clean import clean
from dpfm_plugins.bodies.body import random_build, rig
from dpfm_plugins.bodies.pose import random_pose, skinned
from dpfm_plugins.procedural import Procedural
from dpfm_runtime.pictures.upright import STANDING

SEED = 2  # training uses seed 0 and validation seed 1
FOLDER = Path(__file__).parents[1] / "runtime/dpfm_runtime"
ANIMALS = 12  # the family
PARTS = {  # the first pattern found in a bone's name wins
    "head": ("head", "neck", "eye"),
    "hand": ("wrist", "finger", "metacarpal"),
    "arm": ("arm",),
    "foot": ("foot", "toe"),
    "leg": ("leg",),
    "torso": ("",),
}


def person(number: int, count: int) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """A mesh, the model's vertex at each of its own, and its vertex for each of the model's."""
    base, joints = random_build(SEED, number)
    pose = random_pose(joints, np.random.default_rng([SEED, number]))
    vertices = skinned(base[rig().skin_vertices], rig().skinning, pose)
    samples, cells = farthest_points(edge_graph(vertices, rig().rest.edges), count, 0)
    faces = cells[rig().rest.faces]
    cleaned = clean(Shape(vertices[samples], faces))
    origin = samples[cleaned.to_user]
    return Mesh(vertices[origin], cleaned.mesh.faces), origin, cleaned.from_user[cells]


def part_name(bone: str) -> str:
    part = next(name for name, words in PARTS.items() if any(word in bone for word in words))
    side = {"L": "left ", "R": "right "}.get(bone[-1], "")
    return part if part in ("head", "torso") else side + part


def people() -> None:
    (scan, scan_origin, scan_cells), (body, body_origin, body_cells) = (
        person(12, 7000),
        person(13, 7000),
    )
    kept = largest_piece(scan.vertices, scan.faces, scan.vertices @ [0.9, 0, 1] > 0.03)
    vertices, faces = submesh(scan.vertices, scan.faces, kept)
    bones = rig().skinning.argmax(axis=1)[body_origin]
    np.savez_compressed(
        FOLDER / "demo.npz",
        scan_vertices=(1000 * Rotation.random(rng=SEED).apply(vertices)).astype(np.float32),
        scan_faces=faces.astype(np.uint16),
        body_vertices=body.vertices.astype(np.float32),
        body_faces=body.faces.astype(np.uint16),
        map=body_cells[scan_origin[kept]].astype(np.int16),
        body_overlap=kept[scan_cells[body_origin]],
        body_parts=np.array(list(map(part_name, rig().bones)))[bones],
    )


def standing() -> None:
    """The body by which pictures turn people upright: y is up and it faces z."""
    mesh = decimated(rig().rest, 2500)[0]
    vertices = (mesh.vertices[:, [0, 2, 1]] * [1, 1, -1]).astype(np.float32)
    np.savez_compressed(STANDING, vertices=vertices, faces=mesh.faces.astype(np.uint16))


def animals() -> None:
    dataset, pair = Procedural(seed=SEED), (f"family{ANIMALS}-2", f"family{ANIMALS}-0")
    scan, body, truth = *map(dataset.shape, pair), dataset.truth(*pair)
    np.savez_compressed(
        FOLDER / "demo_animals.npz",
        scan_vertices=scan.vertices.astype(np.float32),
        scan_faces=scan.faces.astype(np.uint16),
        body_vertices=body.vertices.astype(np.float32),
        body_faces=body.faces.astype(np.uint16),
        map=truth.map.astype(np.int16),
        body_overlap=truth.target_overlap,
    )


if __name__ == "__main__":
    people()
    standing()
    animals()
