"""Parts that `dpfm make-pairs` does not make: lone extremities, small patches and single views."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.data.make_pairs import MadePair
from dpfm_core.data.partiality import submesh
from dpfm_core.geometry.arrays import edge_graph
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.sampling import distances_from, farthest_points
from dpfm_plugins.bodies.parts import above, large_pieces, one_view

_SMALL_AREA = (0.03, 0.12)  # share of the body


def extremity(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """Around a hand, a foot or the head: the five points farthest out from the body's middle."""
    graph = edge_graph(mesh.vertices, mesh.edges)
    middle = distances_from(graph, farthest_points(graph, 32, 0)[0]).mean(axis=0).argmin()
    return _around(mesh, rng.choice(farthest_points(graph, 6, int(middle))[0][1:], 1), rng)


def patch(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    return _around(mesh, rng.choice(len(mesh.mass), 1, p=mesh.mass / mesh.mass.sum()), rng)


def _around(mesh: Mesh, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    distances = distances_from(edge_graph(mesh.vertices, mesh.edges), centre)[0]
    return large_pieces(mesh, above(-distances, mesh, rng.uniform(*_SMALL_AREA)), 1)


def single_view(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """Of a FAUST body, which has y up and is not in metres."""
    upright = Rotation.from_euler("x", 90, degrees=True).apply(mesh.vertices)
    mesh = mesh.moved(upright * np.sqrt(1.8 / mesh.area))
    return large_pieces(mesh, one_view(mesh, rng), 0.03)


CUTTERS: dict[str, Callable[[Mesh, np.random.Generator], np.ndarray]] = {
    "extremities": extremity,
    "patches": patch,
    "single views": single_view,
}


def hard_pairs(wholes: Iterable[MadePair], kind: str) -> Iterator[MadePair]:
    """Each pair with its source cut down, then rotated and rescaled."""
    rng = np.random.default_rng(0)
    for number, pair in enumerate(wholes):
        in_part = CUTTERS[kind](Mesh(pair.source.vertices, pair.source.faces), rng)
        vertices, faces = submesh(pair.source.vertices, pair.source.faces, in_part)
        vertices = Rotation.random(rng=rng).apply(vertices) * 10 ** rng.uniform(-1, 1)
        yield MadePair(Shape(vertices, faces, f"part{number:04}"), pair.target, pair.map[in_part])
