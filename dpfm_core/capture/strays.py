"""Points that belong to no surface: absurd coordinates, a cloud's strays and a mesh's spikes."""

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import components, dot, length, sum_by, unit
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbourhoods import Neighbourhoods

_PROBES = 128  # points that give a shape's rough size
_ABSURD = 1e4  # times that size: a scanner's code for "no reading", and too far for rounding

_CLOSEST = 8  # neighbours that say whether a point lies within a surface
_SPARSE = 4.5  # times the spacing that nine tenths of a cloud stay under
_REMOTE = 12.0  # the same, for points that are strays even where they line up
_OFF_PLANE = 0.3  # mean sine of the neighbours' elevation; about 0.4 within scattered points
_ONE_SIDED = 0.75  # length of the mean direction to them; 0.64 on a straight boundary
_DETACHED = 1.5  # times its neighbours' own spacing: how far a flying pixel is from their middle

_LONG_EDGE = 5.0  # times the median edge
_SPIKE_TIP = 8  # most vertices in one spike
_SPIKY_SHARE = 0.05  # with more such vertices than this, long edges are the modeller's style
_NEEDLE = 6.0  # height over the radius of the base; a thorn or a cone is blunter
_SLIVER = 20.0  # median edges; a cut can leave slivers shorter than this on its rim


def absurd_points(vertices: np.ndarray, used: np.ndarray) -> np.ndarray:
    """(n,) the used vertices, all finite, that lie too far away to be measurements."""
    members = np.flatnonzero(used)
    probes = vertices[members[:: 1 + len(members) // _PROBES]] / 4  # differences cannot overflow
    middle = np.sort(probes, axis=0)[len(probes) // 2]
    radii = np.unique(np.abs(probes - middle).max(axis=1))  # a repeated point counts once
    if len(radii) < _CLOSEST:
        return np.zeros(len(vertices), bool)
    usual = radii[len(radii) * 3 // 4]
    if (vertices.max() / 4 - vertices.min() / 4) / _ABSURD <= usual:  # nearly always, and quick
        return np.zeros(len(vertices), bool)
    beyond = np.abs(vertices / 4 - middle) / _ABSURD > usual
    return used & (beyond[:, 0] | beyond[:, 1] | beyond[:, 2])


def stray_points(cloud: Neighbourhoods, *, certain: bool) -> np.ndarray:
    """(m,) strays and flying pixels.

    Clean clouds can be very uneven, so points near the surface are judged only once a blatant
    stray has shown that this is a raw capture, or if that is `certain`.
    """
    spacing = cloud.spacing
    usual = np.quantile(spacing, 0.9)
    stray = spacing > _REMOTE * usual
    sparse = np.flatnonzero(spacing > _SPARSE * usual)
    directions = unit(cloud.offsets[sparse, :_CLOSEST])
    elevation = np.abs(dot(directions, cloud.normals[sparse, None])).mean(axis=1)
    stray[sparse] |= (elevation > _OFF_PLANE) | (length(directions.mean(axis=1)) > _ONE_SIDED)
    if certain or stray.any():
        around = np.median(spacing[cloud.near], axis=1)
        apart = length(cloud.offsets[:, :_CLOSEST].mean(axis=1))
        stray |= (apart > _DETACHED * around) & (spacing > _DETACHED * np.maximum(around, usual))
    return stray


def spike_vertices(mesh: Mesh) -> np.ndarray:
    """(v,) the tips of needles: a few vertices tied by long edges alone to one small base."""
    count, edges = len(mesh.vertices), mesh.compact_edges
    usual = np.median(kernels.edge_lengths(mesh.vertices, edges[:: 1 + len(edges) // 1000]))
    if mesh.longest_edge <= _LONG_EDGE * usual:
        return np.zeros(count, bool)
    long = kernels.edge_lengths(mesh.vertices, edges) > _LONG_EDGE * usual
    short_edges = edges.compress(~long, axis=0)
    group = components(short_edges[:, 0], short_edges[:, 1], count)
    loose = np.bincount(group)[group] <= _SPIKE_TIP
    tip, foot = np.concatenate([edges[long], edges[long, ::-1]]).T
    if not 0 < len(np.unique(tip[loose[tip]])) <= _SPIKY_SHARE * count:
        return np.zeros(count, bool)
    ties = np.bincount(group[tip], minlength=count)
    grounded = loose[tip] & ~loose[foot]
    tip, foot = tip[grounded], foot[grounded]
    feet = np.bincount(group[tip], minlength=count)
    shares = 1 / np.maximum(feet, 1)
    base = sum_by(group[tip], mesh.vertices[foot], count) * shares[:, None]
    radius, height = (
        np.bincount(group[tip], length(mesh.vertices[ends] - base[group[tip]]), count) * shares
        for ends in (foot, tip)
    )
    at_a_hole = np.bincount(group, mesh.boundary, count) > 0
    needle = height > np.where(at_a_hole, _SLIVER * usual, 0).clip(min=_NEEDLE * radius)
    return ((feet > 1) & (2 * feet >= ties) & needle)[group]
