"""Changes to a prepared shape that are cheap enough to make at every step."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core.geometry.arrays import unique_pairs
from dpfm_core.geometry.sampling import sample
from dpfm_core.geometry.surface import DATA_PREFIX, Surface, from_arrays, to_arrays
from dpfm_core.training.config import AugmentConfig
from dpfm_core.training.views import View

_POINTWISE = ("xyz", "normals", "boundary", "evecs", "grad_x", "grad_y", "descriptors")


def moved(surface: Surface, config: AugmentConfig, rng: np.random.Generator) -> Surface:
    """The paper's augmentation: it changes the coordinates and leaves the operators as they are."""
    turn = np.eye(3)
    if config.rotate == "any":
        turn = Rotation.random(rng=rng).as_matrix()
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


def mirrored(surface: Surface) -> Surface:
    """Reflected in x and wound outward again, which reverses every tangent frame."""
    arrays = to_arrays(surface)
    for name in ("xyz", "normals"):
        arrays[name] = arrays[name] * np.array([-1, 1, 1], np.float32)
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
