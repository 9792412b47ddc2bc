"""What networks and refinements see of a shape."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dpfm_core.geometry.patches import PATCHES, mirrored_patches
from dpfm_core.geometry.search.sampling import cell_edges, distances_from
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.geometry.spectral.descriptor import descriptors
from dpfm_core.geometry.spectral.gradient import gradient_operators
from dpfm_core.geometry.spectral.laplacian import laplacian


@dataclass(frozen=True, eq=False)
class Surface:
    """A cleaned, scaled shape at the model's working resolution: n points, K eigenpairs.

    Real arrays are float32 and indices int64. An extractor receives any field or property by
    naming it as a parameter of its `forward`. Properties are computed on first use and kept.
    """

    xyz: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3) unit, outward
    mass: np.ndarray  # (n,) area of each point
    boundary: np.ndarray  # (n,) length of boundary at each point
    edges: np.ndarray  # (e, 2) neighbouring points, each pair once
    edge_weights: np.ndarray  # (e,) their weights in the Laplacian
    evals: np.ndarray  # (K,) Laplacian eigenvalues, ascending
    evecs: np.ndarray  # (n, K) orthonormal under `mass`
    samples: np.ndarray  # (m,) the well-spread points that attention runs on
    sample_neighbours: np.ndarray  # (n, 3) positions in `samples` of the nearest three
    sample_weights: np.ndarray  # (n, 3) their interpolation weights; rows sum to 1
    vertex_data: dict[str, np.ndarray] = field(default_factory=dict)  # (n, c) the user's, by name
    _derived: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def grad_x(self) -> np.ndarray:
        """(n, K) each eigenvector's derivative along the first axis of a right-handed frame."""
        return self._computed_once("grad_x", self._gradients)

    @property
    def grad_y(self) -> np.ndarray:
        """(n, K) the same along the second axis."""
        return self._computed_once("grad_y", self._gradients)

    @property
    def descriptors(self) -> np.ndarray:
        """(n, 59) curvature, thickness, heat and boundary cues that no rigid motion changes."""
        return self._computed_once("descriptors", self._descriptors)

    @property
    def sample_distances(self) -> np.ndarray:
        """(l, m) paths from the first l <= 256 samples to all samples; infinite between pieces."""
        return self._computed_once("sample_distances", self._distances)

    def _computed_once(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> np.ndarray:
        if name not in self._derived:
            self._derived.update(compute())
        return self._derived[name]

    def _gradients(self) -> dict[str, np.ndarray]:
        x, y = gradient_operators(self.xyz, self.normals, self.edges)
        return {"grad_x": x @ self.evecs, "grad_y": y @ self.evecs}

    def _descriptors(self) -> dict[str, np.ndarray]:
        stiffness = laplacian(self.edges, self.edge_weights, len(self.xyz))
        shape = self.xyz, self.normals, self.mass, self.boundary
        return {"descriptors": descriptors(*shape, stiffness, self.evals, self.evecs)}

    def _distances(self) -> dict[str, np.ndarray]:
        count = len(self.samples)
        joined = cell_edges(self.sample_neighbours[:, 0], self.edges, count)
        graph = Sparse.of_edges(self.xyz[self.samples], joined)
        return {"sample_distances": distances_from(graph, np.arange(min(count, 256)))}


STORED = tuple(each.name for each in fields(Surface) if each.type is np.ndarray)
DERIVED = ("grad_x", "grad_y", "descriptors", "sample_distances")
DATA_PREFIX = "data_"  # of vertex data among a surface's arrays


def to_arrays(surface: Surface) -> dict[str, np.ndarray]:
    """The fields, and the properties computed so far."""
    data = {DATA_PREFIX + name: values for name, values in surface.vertex_data.items()}
    return {name: getattr(surface, name) for name in STORED} | data | surface._derived


def from_arrays(arrays: dict[str, np.ndarray]) -> Surface:
    data = {k.removeprefix(DATA_PREFIX): v for k, v in arrays.items() if k.startswith(DATA_PREFIX)}
    surface = Surface(**{name: arrays[name] for name in STORED}, vertex_data=data)
    surface._derived.update({name: arrays[name] for name in DERIVED if name in arrays})
    return surface


def mirrored(surface: Surface) -> Surface:
    """Reflected in x, with the properties that no reflection changes."""
    flip, data = np.array([-1, 1, 1], np.float32), dict(surface.vertex_data)
    if PATCHES in data:
        data[PATCHES] = mirrored_patches(data[PATCHES])
    image = replace(
        surface, xyz=surface.xyz * flip, normals=surface.normals * flip, vertex_data=data
    )
    known = surface._derived
    image._derived.update({k: known[k] for k in ("descriptors", "sample_distances") if k in known})
    return image


def scaled(surface: Surface, factor: float) -> Surface:
    """The surface that the shape would give at `factor` times its size, with no property yet."""
    if factor == 1:
        return surface
    powers = {"xyz": 1, "boundary": 1, "mass": 2, "evals": -2, "evecs": -1}
    changes: dict[str, Any] = {
        name: getattr(surface, name) * np.float32(factor**power) for name, power in powers.items()
    }
    return replace(surface, **changes)
