"""Changes to a prepared shape that are cheap enough to make at every step."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from dpfm_core.geometry.arrays import unique_pairs, unit
from dpfm_core.geometry.patches import PATCHES, mirrored_patches
from dpfm_core.geometry.search.sampling import sample
from dpfm_core.geometry.surface import DATA_PREFIX, Surface, from_arrays, to_arrays
from dpfm_core.training.config import AugmentConfig
from dpfm_core.training.views import View

_POINTWISE = ("xyz", "normals", "boundary", "evecs", "grad_x", "grad_y", "descriptors")
_BENDING_MODES = 12  # eigenvectors; about two for each limb


def moved(surface: Surface, config: AugmentConfig, rng: np.random.Generator) -> Surface:
    """Like the paper's augmentation, it changes the coordinates and not the operators."""
    if config.bend:
        surface = bent(surface, config.bend, rng)
    turn = np.eye(3)
    if config.rotate == "any":
        rotation = Rotation.random(rng=rng)
        if config.rotate_degrees < 180:
            angle = rng.uniform(0, config.rotate_degrees)
            rotation = Rotation.from_rotvec(angle * unit(rotation.as_rotvec()[None])[0], True)
        turn = rotation.as_matrix()
    elif config.rotate != "none":
        angle = rng.uniform(-config.rotate_degrees, config.rotate_degrees)
        turn = Rotation.from_euler(config.rotate, angle, degrees=True).as_matrix()
    xyz = surface.xyz @ turn.T * rng.uniform(1 - config.scale, 1 + config.scale)
    if config.jitter:
        xyz += rng.normal(0, config.jitter, xyz.shape)
    changes = {
        "xyz": xyz.astype(np.float32),
        "normals": surface.normals @ turn.T.astype(np.float32),
    }
    return from_arrays(to_arrays(surface) | changes)


def bent(surface: Surface, angle: float, rng: np.random.Generator) -> Surface:
    """Another pose: every edge is turned by a smooth random field of about `angle` radians, and
    the points follow by least squares. Lengths nearly stay, so the operators still fit."""
    modes = surface.evecs[:, 1 : 1 + _BENDING_MODES] * np.sqrt(surface.mass.sum())
    field = modes @ rng.normal(0, angle / np.sqrt(3 * modes.shape[1]), (modes.shape[1], 3))
    ends, count = surface.edges, len(field)
    signs, rows = np.tile([1.0, -1.0], len(ends)), np.arange(0, ends.size + 1, 2)
    difference = sparse.csr_array((signs, ends.ravel(), rows), (len(ends), count))
    edges = difference @ surface.xyz
    change = Rotation.from_rotvec(field[ends].mean(axis=1)).apply(edges) - edges
    system = difference.T @ difference + 1e-6 * sparse.eye_array(count)  # holds each piece in place
    changes = {
        "xyz": surface.xyz + splu(system.tocsc()).solve(difference.T @ change),
        "normals": Rotation.from_rotvec(field).apply(surface.normals),
    }
    return from_arrays(to_arrays(surface) | {k: v.astype(np.float32) for k, v in changes.items()})


def mirrored(surface: Surface) -> Surface:
    """Reflected in x and wound outward again, which reverses every tangent frame."""
    arrays = to_arrays(surface)
    for name in ("xyz", "normals"):
        arrays[name] = arrays[name] * np.array([-1, 1, 1], np.float32)
    if (name := DATA_PREFIX + PATCHES) in arrays:
        arrays[name] = mirrored_patches(arrays[name])
    if "grad_y" in arrays:
        arrays["grad_y"] = -arrays["grad_y"]
    return from_arrays(arrays)


def thinned(view: View, count: int, rng: np.random.Generator) -> View:
    """The same functions at `count` well-spread points, with the others' mass shared among them."""
    surface = view.surface
    if count >= len(surface.xyz):
        return view
    subset = sample(surface.xyz, surface.edges, count, int(rng.integers(len(surface.xyz))))
    arrays = to_arrays(surface)
    arrays.pop("sample_distances", None)
    pointwise = [name for name in arrays if name in _POINTWISE or name.startswith(DATA_PREFIX)]
    arrays |= {name: arrays[name][subset.samples] for name in pointwise}
    shares = subset.weights * surface.mass[:, None]
    mass = np.bincount(subset.neighbours.ravel(), shares.ravel(), count).astype(np.float32)
    a, b = subset.neighbours[surface.edges, 0].T
    edges, joined = unique_pairs(a[a != b], b[a != b], count)
    attention = sample(arrays["xyz"], edges, len(surface.samples))
    arrays |= {
        "mass": np.maximum(mass, 1e-3 * mass.mean()),
        "edges": edges,
        "edge_weights": np.bincount(joined, surface.edge_weights[a != b]).astype(np.float32),
        "samples": attention.samples,
        "sample_neighbours": attention.neighbours,
        "sample_weights": attention.weights,
    }
    return replace(
        view,
        surface=from_arrays(arrays),
        anchors=view.anchors[subset.samples],
        neighbours=subset.neighbours.take(view.neighbours, axis=0).reshape(len(view.present), -1),
        weights=(subset.weights.take(view.neighbours, axis=0) * view.weights[..., None]).reshape(
            len(view.present), -1
        ),
    )
