"""The inner of two walls, as a scan gets when it is given a thickness for printing."""

import numpy as np

from dpfm_core.geometry import deferred
from dpfm_core.geometry.arrays import dot, length, sum_by, unique_pairs, unit
from dpfm_core.geometry.mesh.orientation import agreeing_flips, facing_sides
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.sparse import spanning_tree

_THICKEST = 0.008  # over the root of both walls' area: 15 mm on a person
_PROBES = 256
_DOUBLED = 0.8  # share of the area with a wall at the usual distance behind it; bone varies more
_EVEN = 0.35  # how far that distance may differ from its median
_SAME_AREA = 0.8  # of the smaller of two separate walls over the larger
_PARALLEL = 0.995  # cosine
_BOARDS = 0.15  # share of pairs of faces that are parallel in a thing made of flat boards


def inner_wall_vertices(mesh: Mesh) -> np.ndarray:
    """(v,). None unless nearly all of the shape is a curved wall of one small thickness."""
    nothing = np.zeros(len(mesh.vertices), bool)
    limit = _THICKEST * np.sqrt(mesh.area)
    piece = mesh.pieces[mesh.faces[:, 0]]
    areas = np.bincount(piece, mesh.face_areas)
    second, largest = np.argsort(np.append(areas, 0))[-2:]
    two_pieces = second < len(areas) and areas[second] > _SAME_AREA * areas[largest]
    if not two_pieces:
        if 2 * abs(mesh.cone_volumes.sum()) > limit * mesh.area:
            return nothing
        if length(np.ones(len(piece)) @ mesh.vector_areas) > _THICKEST * mesh.area:
            return nothing

    running = np.cumsum(mesh.face_areas)
    probes = np.searchsorted(running, (np.arange(_PROBES) + 0.5) * running[-1] / _PROBES)
    normals = unit(mesh.vector_areas[probes])
    if (np.abs(normals @ normals.T) > _PARALLEL).mean() > _BOARDS:
        return nothing
    if not two_pieces and not _even_depth(_depths_by_brute_force(mesh, probes[::8]), limit, 0.6):
        return nothing
    centres, normals = mesh.vertices[mesh.faces].mean(axis=1), unit(mesh.vector_areas)
    if two_pieces:
        probes = probes[piece[probes] == second]
        outer = np.flatnonzero(piece == largest)
        behind = outer[deferred.KDTree(centres[outer]).query(centres[probes])[1]]
        gaps = centres[probes] - centres[behind]
        close = length(gaps) < limit + np.sqrt(mesh.face_areas[behind])
        depths = np.where(close, np.abs(dot(gaps, normals[behind])), np.inf)
        doubled = len(probes) and (depths < limit).mean() > _DOUBLED
        return mesh.pieces == second if doubled else nothing

    # The nearest face that looks the other way.
    tree = deferred.KDTree(np.hstack([centres, limit * normals]))
    behind = tree.query(np.hstack([centres, -limit * normals]), eps=0.5)[1]
    depths = np.abs(dot(centres - centres[behind], normals))
    if not (usual := _even_depth(depths[probes], limit, _DOUBLED)):
        return nothing
    return _inner_side(mesh, behind, np.abs(depths / usual - 1))


def _depths_by_brute_force(mesh: Mesh, probes: np.ndarray) -> np.ndarray:
    """For a few faces, the distance to the wall behind, without the cost of a search tree."""
    corners = mesh.vertices.take(mesh.faces[:, 0], axis=0).astype(np.float32)
    normals = mesh.vector_areas.astype(np.float32)
    squares = dot(corners, corners) - 2 * corners[probes] @ corners.T
    squares[normals[probes] @ normals.T >= 0] = np.inf
    behind = squares.argmin(axis=1)
    return np.abs(dot(corners[probes] - corners[behind], unit(normals[probes])))


def _even_depth(depths: np.ndarray, limit: float, share: float) -> float:
    """The median depth, if it is small and that share of the depths are near it; else 0."""
    usual = float(np.median(depths))
    even = (np.abs(depths - usual) < _EVEN * usual).mean() > share
    return usual if even and usual < limit else 0.0


def _inner_side(mesh: Mesh, behind: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """Along the surest links, neighbours are on one wall and a face and its partner on two."""
    count, normals = len(mesh.faces), unit(mesh.vector_areas)
    first, second = (sides // 3 for sides in facing_sides(mesh)[:2])
    paired = np.flatnonzero(behind != np.arange(count))
    links, _ = unique_pairs(np.append(first, paired), np.append(second, behind[paired]), count)
    a, b = links.T
    cosines = dot(normals[a], normals[b])
    doubt = 1.001 - np.abs(cosines) + misfit[a] + misfit[b]
    tree = spanning_tree(a, b, doubt, count)
    opposite = dot(normals[tree.row], normals[tree.col]) < 0
    flipped, patch = agreeing_flips(tree.row, tree.col, opposite, count)
    signed = np.where(flipped, -mesh.face_areas, mesh.face_areas) * (misfit < _EVEN)
    outer = signed * np.where(np.bincount(patch, signed) < 0, -1, 1)[patch]  # the larger wall
    votes = mesh.sum_at_vertices(outer[:, None])
    ends = np.concatenate([mesh.edges, mesh.edges[:, ::-1]])
    votes += sum_by(ends[:, 0], votes[ends[:, 1]], len(votes)) / _PROBES  # settles the undecided
    return votes[:, 0] < 0
