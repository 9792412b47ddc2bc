"""Carrying per-vertex data and landmarks through a point map, in either direction."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.shape import Shape

_ON_SURFACE = 0.004  # of the root of the area: 1 mm on a femur, for points set on a finer mesh
_CLOUD_PROBES = 500


def in_overlap(probability: np.ndarray) -> np.ndarray:
    return np.asarray(probability) > 0.5


def carry(values: np.ndarray, origins: np.ndarray, overlap: np.ndarray) -> "np.ma.MaskedArray":
    """`values[origins]`, masked outside the overlap and wherever `values` already was."""
    carried = np.ma.array(values)[origins]
    mask = np.ma.getmaskarray(carried)
    mask[~in_overlap(overlap)] = True
    return np.ma.array(carried.data, mask=mask)


def carry_blended(
    values: np.ndarray, places: SurfacePoints, origins: np.ndarray, overlap: np.ndarray
) -> "np.ma.MaskedArray":
    """As `carry`, but interpolated at `places` wherever all three corners have a value."""
    if values.dtype.kind not in "iufc":
        raise DpfmError(f"only numbers can be interpolated, not {values.dtype}")
    carried = carry(values, origins, overlap)
    with np.errstate(invalid="ignore"):
        blended = places.blend(np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values)))
    known = np.isfinite(blended)
    carried.data[known] = np.rint(blended[known]) if values.dtype.kind in "iu" else blended[known]
    return carried


def carry_points(
    points: np.ndarray,
    giver: Shape,
    receiver: Shape,
    places: SurfacePoints,
    overlap: np.ndarray,
    warp: Callable[[np.ndarray], np.ndarray],
) -> "np.ma.MaskedArray":
    """(m, 3) on `giver` -> on `receiver`, where `giver`'s vertices have their `places`.

    Points that are off the surface go by `warp`.
    """
    carried, present = np.full(points.shape, np.nan), np.isfinite(points).all(axis=1)
    on_giver = SurfacePoints.closest(giver, points[present])
    images = places.blend(receiver.vertices)
    between = on_giver.blend(images)
    carried[present] = between
    if not receiver.is_cloud:
        carried[present] = SurfacePoints.closest(receiver, between).blend(receiver.vertices)
    if (off := off_surface(points, giver)).any():
        carried[off] = warp(points[off])
    present[present] = in_overlap(on_giver.blend(in_overlap(overlap) * 1.0))
    return np.ma.array(carried, mask=np.repeat(~present[:, None], 3, axis=1), fill_value=np.nan)


def off_surface(points: np.ndarray, shape: Shape) -> np.ndarray:
    """(m,) bool: inside or outside the shape, by more than a landmark on it would be."""
    off, shape = np.isfinite(points).all(axis=1), without_gaps(shape)
    gaps = length(points[off] - SurfacePoints.closest(shape, points[off]).blend(shape.vertices))
    if shape.is_cloud:
        probes = shape.vertices[:: 1 + len(shape.vertices) // _CLOUD_PROBES]
        spacing = np.median(PointTree(shape.vertices).within(probes, np.inf, 5)[0][:, -1])
        off[off] = gaps > spacing * max(1.5, _ON_SURFACE * np.sqrt(len(shape.vertices)))
    else:
        off[off] = gaps > _ON_SURFACE * np.sqrt(Mesh(shape.vertices, shape.faces).area)
    return off


def wall_to_wall(
    point_map: np.ndarray, target: Shape, source_inner: np.ndarray, target_inner: np.ndarray
) -> np.ndarray:
    """Where both shapes are double walls and only the outer ones were matched, the map with the
    source's inner wall on the target's."""
    if not source_inner.any() or not len(inner := np.flatnonzero(target_inner)):
        return point_map
    found = point_map.copy()
    outer = target.vertices[point_map[source_inner]]
    found[source_inner] = inner[PointTree(target.vertices[inner]).nearest(outer)[1]]
    return found


def carry_landmarks(
    vertices: ArrayLike, point_map: np.ndarray, overlap: np.ndarray, name: str
) -> "np.ma.MaskedArray":
    """`point_map[vertices]`, masked outside the overlap. `name` is the landmarks' own shape."""
    given = np.ma.atleast_1d(vertices)
    if given.size and given.dtype.kind not in "iu":
        raise DpfmError(f"landmarks on {name} must be whole vertex numbers, not {given.dtype}")
    indices = given.filled(0).astype(np.int64)
    wrong = indices[(indices < 0) | (indices >= len(point_map))]
    if len(wrong):
        raise DpfmError(
            f"landmark {wrong[0]} is not a vertex of {name}, which has 0 to {len(point_map) - 1}"
        )
    mask = np.ma.getmaskarray(given) | ~in_overlap(overlap)[indices]
    return np.ma.array(point_map[indices], mask=mask, fill_value=-1)


def invert_map(
    source: Shape, target: Shape, point_map: np.ndarray, source_overlap: np.ndarray
) -> np.ndarray:
    """(n_target,) a source vertex for every target vertex.

    A target vertex that the map reaches takes the most central of the source vertices sent to
    it. Any other takes the answer of the nearest one reached.
    """
    source, target = without_gaps(source), without_gaps(target)
    senders = np.flatnonzero(in_overlap(source_overlap))
    if not len(senders):
        senders = np.arange(len(point_map))
    reached, groups = np.unique(point_map[senders], return_inverse=True)
    inverse = np.empty(len(target.vertices), np.int64)
    inverse[reached] = senders[_most_central(source.vertices[senders], groups)]
    return inverse[_nearest_seed(target, reached)]


def without_gaps(shape: Shape) -> Shape:
    """With each vertex that has no position moved onto the first that has one."""
    finite = np.isfinite(shape.vertices).all(axis=1)
    if finite.all():
        return shape
    vertices = np.where(finite[:, None], shape.vertices, shape.vertices[finite.argmax()])
    return Shape(vertices, shape.faces[finite[shape.faces].all(axis=1)], shape.name)


def _most_central(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each group, the member nearest its median, so that a stray member is not chosen."""
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    medians = np.column_stack(
        [column[np.lexsort((column, groups))[starts + sizes // 2]] for column in points.T]
    )
    distances = np.linalg.norm(points - medians[groups], axis=1)
    return np.lexsort((distances, groups))[starts]


def _nearest_seed(shape: Shape, seeds: np.ndarray) -> np.ndarray:
    """(n,) each vertex's nearest seed: along the surface, so as not to jump between close limbs."""
    from scipy.spatial import KDTree

    nearest = np.full(len(shape.vertices), -1)
    if not shape.is_cloud and len(seeds) < len(nearest):
        nearest = _nearest_along_edges(shape, seeds)
    nearest[seeds] = seeds
    cut_off = np.flatnonzero(nearest < 0)
    if len(cut_off):
        tree = KDTree(shape.vertices[seeds], balanced_tree=False, compact_nodes=False)
        nearest[cut_off] = seeds[tree.query(shape.vertices[cut_off])[1]]
    return nearest


def _nearest_along_edges(shape: Shape, seeds: np.ndarray) -> np.ndarray:
    """(n,) as `_nearest_seed`, but -1 where no path leads to a seed."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    points, welded = weld(shape.vertices)
    faces = welded[shape.faces].astype(np.int32)
    starts, ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    linked = csr_array((np.ones(len(starts), bool), (starts, ends)), shape=(len(points),) * 2)
    edges = linked.tocoo()
    edges.data = np.linalg.norm(points[edges.row] - points[edges.col], axis=1)
    roots = dijkstra(
        edges.tocsr(),
        directed=False,
        indices=np.unique(welded[seeds]),
        min_only=True,
        return_predecessors=True,
    )[2]
    seed_at = np.full(len(points), -1)
    seed_at[welded[seeds]] = seeds
    return np.where(roots >= 0, seed_at[np.maximum(roots, 0)], -1)[welded]


def weld(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct positions (m, 3), and each vertex's row (n,) among them."""
    order = np.lexsort(vertices.T)
    ordered = vertices[order]
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
    rows = np.empty(len(vertices), np.int64)
    rows[order] = np.cumsum(is_new) - 1
    return ordered[is_new], rows
