"""Training the local level, with no labels: two simulated scans of one piece of surface."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from torch.nn.functional import cross_entropy

from dpfm_core.data.partiality import submesh
from dpfm_core.errors import DpfmError
from dpfm_core.geometry.arrays import length, unit
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_core.geometry.patches import GRAINS_PER_RADIUS, grains
from dpfm_core.geometry.shape import Shape
from dpfm_core.network.model import Dpfm
from dpfm_core.preparation.clean import clean
from dpfm_core.training.config import OptimiserConfig
from dpfm_core.training.optimiser import learning_rate, make_optimisers

# Lengths are in patch radii.
_RADII = 0.035, 0.14  # of a patch, on a shape of unit area
_PIECE, _EDGE = 3.2, 0.22
_SLIP = 0.07  # of the two centres, as between two samplings of a surface
_SAME_PLACE = 0.35  # centres this near are no rivals
_CENTRES, _PIECES_A_STEP = 64, 4
_SIGHTS_OF_A_PIECE = 5
_TEMPERATURE = 0.07
_OPTIMISER = OptimiserConfig(name="muon", learning_rate=0.006, weight_decay=0.02, schedule="linear")


def train_local_level(
    model: Dpfm, shapes: Iterable[Shape], steps: int, seed: int
) -> Iterator[float]:
    """Yields each step's loss."""
    assert model.local is not None
    rng = np.random.default_rng([seed, 11])
    meshes = [clean(shape).mesh for shape in shapes if not shape.is_cloud]
    if not meshes:
        raise DpfmError("the local level learns from meshes, and these shapes are all point clouds")
    count = max(steps * _PIECES_A_STEP // _SIGHTS_OF_A_PIECE, _PIECES_A_STEP)
    pieces = [_scanned_twice(meshes[number % len(meshes)], rng) for number in range(count)]
    optimisers = make_optimisers(model.local.requires_grad_(True), _OPTIMISER)
    answers = model.tensor(np.arange(_CENTRES * _PIECES_A_STEP))
    for step in range(steps):
        drawn = [pieces[each] for each in rng.choice(count, _PIECES_A_STEP, replace=False)]
        patches = np.concatenate([each[0] for each in drawn], axis=1, dtype=np.float32)
        first, second = model.local_features(patches.reshape(-1, patches.shape[2])).chunk(2)
        same = torch.block_diag(*(model.tensor(each[1]) for each in drawn))
        logits = (first @ second.T / _TEMPERATURE).masked_fill(same, -1e4)
        loss = (cross_entropy(logits, answers) + cross_entropy(logits.T, answers)) / 2
        loss.backward()
        for optimiser in optimisers:
            for group in optimiser.param_groups:
                group["lr"] = learning_rate(_OPTIMISER, step, steps)
            optimiser.step()
            optimiser.zero_grad()
        yield loss.item()
    model.local.requires_grad_(False)


def _scanned_twice(whole: Mesh, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """(2, centres, 175) patches of the same places, and which other centres are too near."""
    while True:
        piece = _piece(whole, rng)
        seen = _seen(piece, rng), _seen(piece, rng)
        shared = seen[0] & seen[1] & (length(piece.vertices) < _PIECE - 0.8)
        if shared.sum() >= _CENTRES:
            break
    centres = rng.choice(np.flatnonzero(shared), _CENTRES, replace=False)
    strain = rng.choice([0, 0.02, 0.06])
    patches = [_patches(piece, each, centres, strain, rng) for each in seen]
    near = length(piece.vertices[centres, None] - piece.vertices[centres]) < _SAME_PLACE
    return np.array(patches, np.float16), near & ~np.eye(_CENTRES, dtype=bool)


def _piece(whole: Mesh, rng: Generator) -> Mesh:
    """Round a random point, finely meshed, perhaps mirrored, and often with carving added."""
    radius = np.exp(rng.uniform(*np.log(_RADII)))
    points = (
        whole.vertices
        - whole.vertices[rng.choice(len(whole.mass), p=whole.mass / whole.mass.sum())]
    ) / radius
    faces = whole.faces[(length(points) < _PIECE)[whole.faces].any(axis=1)]
    if rng.random() < 0.5:
        points, faces = -points, faces[:, ::-1]
    piece = split_long_edges(
        Mesh(*submesh(points, faces, np.isin(np.arange(len(points)), faces))), _EDGE, 6000
    )
    relief = sum(
        0.035 * rng.random() ** 3 * size * _waves(piece.vertices, size, rng)
        for size in (0.7, 1.5, 3)
    )
    return piece.moved(piece.vertices + np.asarray(relief)[:, None] * piece.normals)


def _seen(piece: Mesh, rng: Generator) -> np.ndarray:
    """(v,) all of it, or what faces a scanner and is in no shadow."""
    if rng.random() < 0.25:
        return np.ones(len(piece.vertices), bool)
    view = unit(piece.normals[length(piece.vertices).argmin()] + rng.normal(0, 0.5, 3))
    lit = _waves(piece.vertices, rng.uniform(2, 6), rng) < rng.uniform(0.7, 3)
    return lit & (piece.normals @ view > rng.uniform(-0.1, 0.3))


def _patches(
    piece: Mesh, seen: np.ndarray, centres: np.ndarray, strain: float, rng: Generator
) -> np.ndarray:
    points = piece.vertices @ (np.eye(3) + rng.normal(0, strain / 2, (3, 3)))
    points += 0.6 * strain * np.column_stack([_waves(points, 5, rng) for _ in range(3)])
    points += rng.normal(0, 0.025 * rng.random() ** 2, (len(points), 1)) * piece.normals
    turn = Rotation.random(rng=rng).as_matrix() * np.exp(rng.uniform(-0.08, 0.08))
    scan = Mesh(points @ turn, piece.faces[seen[piece.faces].all(axis=1)])
    normals = unit(piece.normals[centres] @ turn)
    slips = np.cross(normals, rng.normal(0, _SLIP, normals.shape)) + rng.normal(
        0, 0.015, normals.shape
    )
    return grains(scan, 1 / GRAINS_PER_RADIUS).patches(scan.vertices[centres] + slips, normals, 1)


def _waves(points: np.ndarray, wavelength: float, rng: Generator) -> np.ndarray:
    """(n,) a smooth random field of unit variance."""
    frequencies = rng.normal(0, 4 / wavelength, (3, 8))
    return np.sin((points @ frequencies + rng.uniform(0, 7, 8)).astype(np.float32)).sum(axis=1) / 2
