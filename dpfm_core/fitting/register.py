"""A whole registration, and what it says of the user's own vertices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.fitting import schedules
from dpfm_core.fitting.body import COARSE, FINE, FULL, MIDDLE, Body, Skin
from dpfm_core.fitting.contacts import LAST_TURN, Contacts, SkinContacts, Whereabouts
from dpfm_core.fitting.icp import Placements, icp
from dpfm_core.fitting.pairing import Guide, Pairing, pair_up
from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.schedules import Stiffness, check_stiffness
from dpfm_core.fitting.solve import settle, solve
from dpfm_core.fitting.starts import placement_from_map, pose_from_map
from dpfm_core.geometry import deferred
from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.nodes import Nodes

_MAP_REACH = 0.1  # of the map, once the surfaces lead
_FIRST_SOLVER_STEPS = 150  # so that what has no goal gets to its place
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


def register(source: Body, target: Body, guide: Guide, stiffness: Stiffness = "medium") -> Fit:
    check_stiffness(stiffness)
    scale = source.cleaned.scale / target.cleaned.scale if stiffness == "rigid" else None
    pairing = pair_up(source, target, guide, scale)
    if stiffness in schedules.GIVE:
        pose, whereabouts = _bent(pairing, target, schedules.GIVE[stiffness])
    else:
        pose, whereabouts = _placed(pairing, target, scaling=stiffness != "rigid")

    factor, own = pairing.target_factor, source.cleaned.from_user
    points = pose.points[own] + pose.offsets(own, source.user_points * pairing.source_factors)
    # From here on, lengths are the target body's. A mirrored surface has its faces inside out.
    moved = replace(pose.nodes, points=pose.points / factor, normals=pose.normals)
    fitted = source.mesh.moved(moved.points[: len(source.mesh.vertices)])
    sides = (
        _Side(source, Skin(fitted, pairing.mirrored), moved, points / factor, guide.source_overlap),
        _Side(target, target.skin, target.levels[FULL], target.user_points, guide.target_overlap),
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


def _placed(pairing: Pairing, target: Body, *, scaling: bool) -> tuple[Pose, Whereabouts]:
    coarse = pairing.source[COARSE]
    placements = Placements.of(
        [placement_from_map(coarse, pairing.mapped(COARSE), 1, pairing.pinned)]
    )
    for level, reaches in (COARSE, schedules.PLACE_COARSE), (FINE, schedules.PLACE_FINE):
        own, other = pairing.source[level], pairing.target[level]
        placements = icp(
            own,
            other,
            placements,
            reaches,
            scaling=scaling,
            trust=np.maximum(pairing.source_trust[own.vertices], 0.2),
            target_trust=pairing.target_trust[other.vertices],
            goals=pairing.pinned,
        ).placements
    whereabouts = Whereabouts.of(pairing, Pose.rigid(coarse, placements[0]), target)
    return Pose.rigid(pairing.source[FULL], placements[0]), whereabouts


def _bent(pairing: Pairing, target: Body, give: float) -> tuple[Pose, Whereabouts]:
    """`give` multiplies every pull."""
    pose = pairing.pose
    if pose is None:
        mapped, stage = pairing.mapped(COARSE), schedules.FOLLOW_MAP
        pull = stage.first.map_pull
        pose = pose_from_map(pairing.source[COARSE], mapped, 1, pull, _FIRST_SOLVER_STEPS)
        pose = solve(pose, stage, [mapped, pairing.pinned_at(COARSE)])
    whereabouts = Whereabouts.of(pairing, pose, target)
    stages = schedules.ONTO_COARSE, schedules.ONTO_MIDDLE, schedules.ONTO_FINE
    for level, stage in zip((COARSE, MIDDLE, FINE), stages, strict=True):
        contacts = Contacts(pairing, level, whereabouts)
        pulls = contacts, pairing.mapped(level, _MAP_REACH), pairing.pinned_at(level)
        pose = solve(pose, stage.giving(give), pulls).passed_to(pairing.source[level - 1])
    last = SkinContacts(pairing, target, whereabouts), pairing.pinned
    return settle(pose, schedules.SETTLE.giving(give), last), whereabouts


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
    own, skin, turn = side.body.cleaned.from_user, other.skin, LAST_TURN / factor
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
    believed = (side.overlap > 0.5) & (~on_rim | (gaps < _TOUCHING))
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
