"""Seeded ways to take a part of a shape. Each gives one connected piece, as a mask of vertices."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from dpfm_core.geometry.search.geodesic import (
    connected_graph,
    first_at_same_place,
    nearest_seed,
    vertex_areas,
)
from dpfm_core.geometry.shape import Shape

_TRIES = 10


def plane_cut(
    vertices: np.ndarray,
    faces: np.ndarray,
    rng: np.random.Generator,
    keep: tuple[float, float] = (0.3, 0.8),
) -> np.ndarray:
    """(n,) bool: one side of a random plane, holding a share of the area within `keep`."""
    areas = vertex_areas(vertices, faces)
    return _top_part(vertices, faces, areas, rng, keep, lambda: vertices @ rng.normal(size=3))


def geodesic_holes(
    vertices: np.ndarray,
    faces: np.ndarray,
    rng: np.random.Generator,
    keep: tuple[float, float] = (0.4, 0.9),
    holes: tuple[int, int] = (5, 50),
) -> np.ndarray:
    """(n,) bool: what is left after holes grow evenly from random seeds, as in SHREC'16 holes."""
    areas, graph = vertex_areas(vertices, faces), connected_graph(vertices, faces)

    def distance_from_seeds() -> np.ndarray:
        count = rng.integers(*holes, endpoint=True)
        return nearest_seed(graph, rng.choice(len(areas), count, p=areas / areas.sum()))[0]

    return _top_part(vertices, faces, areas, rng, keep, distance_from_seeds)


def submesh(
    vertices: np.ndarray, faces: np.ndarray, in_part: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices where the mask `in_part` is set, in order, and the faces among them."""
    return vertices[in_part], (np.cumsum(in_part) - 1)[_faces_among(faces, in_part)]


def part_of(shape: Shape, in_part: np.ndarray) -> Shape:
    """`submesh` of a shape and of the vertex data that it holds."""
    data = {name: values[in_part] for name, values in shape.vertex_data.items()}
    return Shape(*submesh(shape.vertices, shape.faces, in_part), shape.name, vertex_data=data)


def largest_piece(
    vertices: np.ndarray, faces: np.ndarray, in_part: np.ndarray, areas: np.ndarray | None = None
) -> np.ndarray:
    """The mask `in_part` cut down to its largest connected set of whole triangles."""
    if len(faces) == 0:
        return in_part
    areas = vertex_areas(vertices, faces) if areas is None else areas
    faces = _faces_among(faces, in_part)
    used = np.zeros(len(vertices), bool)
    used[faces] = True
    twin = first_at_same_place(vertices)  # seams do not part a surface
    a, b, c = twin[faces.T]
    links = csr_matrix(
        (np.ones(2 * len(a)), (np.append(a, a), np.append(b, c))), shape=(len(vertices),) * 2
    )
    piece = connected_components(links, directed=False)[1][twin]
    return used & (piece == np.bincount(piece, areas * used).argmax())


def _faces_among(faces: np.ndarray, in_part: np.ndarray) -> np.ndarray:
    a, b, c = in_part[faces.T]
    return faces.compress(a & b & c, axis=0)


def _top_part(
    vertices: np.ndarray,
    faces: np.ndarray,
    areas: np.ndarray,
    rng: np.random.Generator,
    keep: tuple[float, float],
    draw_heights: Callable[[], np.ndarray],
) -> np.ndarray:
    """The highest vertices of a random field, drawn again if they fall into small pieces."""
    parts = []
    for _ in range(_TRIES):
        heights = draw_heights()
        order = np.argsort(-heights)
        last = np.searchsorted(np.cumsum(areas[order])[:-1], rng.uniform(*keep) * areas.sum())
        parts.append(largest_piece(vertices, faces, heights >= heights[order[last]], areas))
        if areas[parts[-1]].sum() >= keep[0] * areas.sum():
            break
    return max(parts, key=lambda part: areas[part].sum())
