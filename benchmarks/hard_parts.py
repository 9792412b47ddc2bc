"""Parts that `dpfm make-pairs` does not make: lone extremities and single views."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.geometry.arrays import edge_graph
from dpfm_core.geometry.mesh import Mesh
from dpfm_core.geometry.sampling import distances_from, farthest_points
from dpfm_core.make_pairs import MadePair
from dpfm_core.partiality import submesh
from dpfm_plugins.bodies.parts import above, large_pieces, one_view


def extremity(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """3 to 12% of the area, around a hand, a foot or the head."""
    graph = edge_graph(mesh.vertices, mesh.edges)
    tip = rng.choice(farthest_points(graph, 6, 0)[0][1:], 1)
    return large_pieces(
        mesh, above(-distances_from(graph, tip)[0], mesh, rng.uniform(0.03, 0.12)), 1
    )


def single_view(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """Of a FAUST body, which has y up and is not in metres."""
    upright = Rotation.from_euler("x", 90, degrees=True).apply(mesh.vertices)
    mesh = mesh.moved(upright * np.sqrt(1.8 / mesh.area))
    return large_pieces(mesh, one_view(mesh, rng), 0.03)


CUTTERS: dict[str, Callable[[Mesh, np.random.Generator], np.ndarray]] = {
    "extremities": extremity,
    "single views": single_view,
}


def hard_pairs(wholes: Iterable[MadePair], kind: str) -> Iterator[MadePair]:
    """Each pair with its source cut down, then rotated and rescaled."""
    rng = np.random.default_rng(0)
    for number, pair in enumerate(wholes):
        kept = CUTTERS[kind](Mesh(pair.source.vertices, pair.source.faces), rng)
        vertices, faces = submesh(pair.source.vertices, pair.source.faces, kept)
        vertices = Rotation.random(rng=rng).apply(vertices) * 10 ** rng.uniform(-1, 1)
        yield MadePair(Shape(vertices, faces, f"part{number:04}"), pair.target, pair.map[kept])
