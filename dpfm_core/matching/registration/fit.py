"""A whole registration, and what it says of the user's own vertices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.geometry import deferred
from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.registration import bend
from dpfm_core.matching.registration.align import align_to_map, align_to_surface, with_rigid_goals
from dpfm_core.matching.registration.body import COARSE, FINE, FULL, Body, Skin
from dpfm_core.matching.registration.contacts import Whereabouts
from dpfm_core.matching.registration.pairing import Pairing, pair_up
from dpfm_core.matching.registration.pose import Pose
from dpfm_core.matching.transfer import in_overlap

Stiffness = Literal["rigid", "similarity", "stiff", "medium", "loose"]
_GIVE = {"stiff": 0.05, "medium": 1.0, "loose": 4.0}
_COARSE_REACHES, _FINE_REACHES = np.geomspace(0.08, 0.02, 10), np.geomspace(0.02, 0.008, 5)
_TOUCHING = 0.01  # a gap under this is a counterpart, whatever the network said
_PAST_RIM = 0.003  # the same at a rim, where a gap means that the surface has ended
_CANDIDATES = 64  # fine nodes searched for a place with the right address
_BARE = 0.05  # target that is this far from the fit; a stiff fit and a blurred overlap are nearer
_STRAINED = 0.35  # mean change of a node's edges, over their length; a bent elbow has less
_DOUBTFUL_SHARE, _STEEPNESS = 0.6, 15.0  # of the overlap that fits without strain


@dataclass(frozen=True, eq=False)
class Counterparts:
    """For each vertex of one shape, its place on the other."""

    places: SurfacePoints
    found: np.ndarray  # (n,) bool; where False, the place is only the nearest there is


@dataclass(frozen=True, eq=False)
class Fit:
    vertices: np.ndarray  # (n_source, 3) in the target's coordinates
    forward: Counterparts  # of the source's vertices, on the target
    backward: Counterparts
    plausibility: float  # from 0 to 1: falls as the overlap is strained or left off the target
    mirrored: bool


def check_stiffness(stiffness: object) -> None:
    if stiffness not in get_args(Stiffness):
        names = ", ".join(get_args(Stiffness))
        raise DpfmError(f"stiffness must be one of {names}, not {stiffness!r}")


def register(
    source_shape: Shape,
    target_shape: Shape,
    point_map: np.ndarray,
    overlaps: tuple[np.ndarray, np.ndarray],
    hints: np.ndarray | None = None,
    stiffness: Stiffness = "medium",
    find_subject: bool = True,
) -> Fit:
    """`overlaps` are the source's and the target's probabilities; `hints` is (h, 2) vertices."""
    check_stiffness(stiffness)
    source, target = Body.of(source_shape, find_subject), Body.of(target_shape, find_subject)
    hints = np.empty((0, 2), np.int64) if hints is None else hints
    scale = source.cleaned.scale / target.cleaned.scale if stiffness == "rigid" else None
    pairing = pair_up(source, target, point_map, overlaps, hints, scale)
    pose, whereabouts = _posed(pairing, target, stiffness)

    factor, own = pairing.target_factor, source.cleaned.from_user
    points = pose.points[own] + pose.offsets(own, source.user_points * pairing.source_factors)
    # From here on, lengths are the target body's. A mirrored surface has its faces inside out.
    moved = replace(pose.nodes, points=pose.points / factor, normals=pose.normals)
    fitted = source.mesh.moved(moved.points[: len(source.mesh.vertices)])
    sides = (
        _Side(source, Skin(fitted, pairing.mirrored), moved, points / factor, overlaps[0]),
        _Side(target, target.skin, target.levels[FULL], target.user_points, overlaps[1]),
    )
    forward, gaps = _counterparts(*sides, whereabouts.allow, factor)
    backward, back_gaps = _counterparts(*sides[::-1], lambda a, b: whereabouts.allow(b, a), factor)
    return Fit(
        np.where(source.finite[:, None], target.in_user_units(points / factor), np.nan),
        forward,
        backward,
        _plausibility(pairing, pose, source.from_user(gaps), target.from_user(back_gaps)),
        pairing.mirrored,
    )


def _posed(pairing: Pairing, target: Body, stiffness: Stiffness) -> tuple[Pose, Whereabouts]:
    scaling = stiffness != "rigid"
    motion, gaps = align_to_surface(
        pairing, align_to_map(pairing), COARSE, _COARSE_REACHES, scaling=scaling
    )
    if stiffness not in _GIVE:
        whereabouts = bend.whereabouts_of(
            pairing, Pose.rigid(pairing.source[COARSE], motion), target
        )
        motion, _ = align_to_surface(pairing, motion, FINE, _FINE_REACHES, scaling=scaling)
        return Pose.rigid(pairing.source[FULL], motion), whereabouts
    guided = with_rigid_goals(pairing, motion, gaps)
    pose = bend.follow_map(guided)
    whereabouts, pairing = bend.whereabouts_of(pairing, pose, target), guided
    pose = bend.follow_surface(pairing, pose, whereabouts, _GIVE[stiffness])
    return bend.settle(pairing, pose, whereabouts, target, _GIVE[stiffness]), whereabouts


@dataclass(frozen=True, eq=False)
class _Side:
    """A shape where the registration has left it."""

    body: Body
    skin: Skin
    nodes: Nodes  # the full level
    user_points: np.ndarray
    overlap: np.ndarray  # the network's


def _counterparts(
    side: _Side, other: _Side, allow: Callable[[np.ndarray, np.ndarray], np.ndarray], factor: float
) -> tuple[Counterparts, np.ndarray]:
    """Of `side`'s vertices on `other`, and the gaps to them."""
    own, skin, turn = side.body.cleaned.from_user, other.skin, bend.LAST_TURN / factor
    order = np.argsort(own)  # the body's own order is far quicker to search in
    faces, weights = np.empty(len(own), np.int64), np.empty((len(own), 3))
    faces[order], weights[order] = skin.closest(
        side.user_points[order], side.nodes.normals[own[order]], turn
    )
    # Where the closest surface is another part that merely touches, look a little further.
    astray = np.flatnonzero(~allow(own, skin.corner(faces, weights)))
    if len(astray):
        fine = other.body.levels[FINE].vertices
        tree = deferred.KDTree(other.nodes.points[fine])
        for rows in np.array_split(astray, 1 + len(astray) // len(fine)):
            near = fine[tree.query(side.user_points[rows], min(_CANDIDATES, len(fine)))[1]]
            allowed = allow(own[rows, None], near)
            rows, best = rows[allowed.any(axis=1)], allowed.argmax(axis=1)[allowed.any(axis=1)]
            nodes = near[allowed.any(axis=1), best]
            faces[rows], weights[rows] = skin.closest(
                other.nodes.points[nodes], other.nodes.normals[nodes], turn
            )
    gaps = skin.gaps(side.user_points, faces, weights) * factor
    on_rim = skin.on_rim(faces, weights)
    touching = gaps < np.where(on_rim, _PAST_RIM, _TOUCHING)
    believed = in_overlap(side.overlap) & (~on_rim | (gaps < _TOUCHING))
    found = (touching | believed) & ~side.body.cleaned.aside
    return Counterparts(other.body.on_user_faces(faces, weights), found), gaps


def _plausibility(pairing: Pairing, pose: Pose, gaps: np.ndarray, back_gaps: np.ndarray) -> float:
    """A loose surface can be made to fit anything, but not without strain or bare patches."""
    nodes = pairing.source[COARSE]
    own, trust = nodes.vertices, pairing.source_trust[nodes.vertices] * nodes.mass
    rest = nodes.points * np.average(pose.scales[own], weights=trust)
    strain = Arap(rest, nodes.edges).strain(pose.points[own])
    share = np.average((strain < _STRAINED) & (gaps[own] < _TOUCHING), weights=trust)
    covered = np.average(
        back_gaps < _BARE, weights=pairing.target_trust * pairing.target[FULL].mass
    )
    return float(1 / (1 + np.exp(_STEEPNESS * (_DOUBTFUL_SHARE - min(share, covered)))))
