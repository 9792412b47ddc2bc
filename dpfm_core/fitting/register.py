"""A whole registration, and what it says of the user's own vertices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.fitting import schedules
from dpfm_core.fitting.body import COARSE, FINE, FULL, MIDDLE, Body, Skin
from dpfm_core.fitting.contacts import Contacts, SkinContacts, Whereabouts
from dpfm_core.fitting.counterparts import TOUCHING, Fit, Side, counterparts
from dpfm_core.fitting.icp import Placements, icp
from dpfm_core.fitting.loose_pieces import LoosePieces
from dpfm_core.fitting.pairing import Guide, Pairing, pair_up
from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import Pull
from dpfm_core.fitting.riders import driving, ridden
from dpfm_core.fitting.schedules import Stiffness, check_stiffness
from dpfm_core.fitting.solve import settle, solve
from dpfm_core.fitting.spare import continued
from dpfm_core.fitting.starts import placement_from_map, pose_from_map
from dpfm_core.fitting.unbent import led_by
from dpfm_core.fitting.untangle import untangled
from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.cores import by_rows, together
from dpfm_core.geometry.heap import give_back
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity

_STAGES = {COARSE: schedules.ONTO_COARSE, MIDDLE: schedules.ONTO_MIDDLE, FINE: schedules.ONTO_FINE}
_MAP_REACH = 0.1  # of the map, once the surfaces lead
_FIRST_SOLVER_STEPS = 150  # so that what has no goal gets to its place
_ADRIFT = 0.05  # support, below which a spare node has found no place of its own
_BARE = 0.05  # target that is this far from the fit; a stiff fit and a blurred overlap are nearer
_STRAINED = 0.35  # mean change of a node's edges, over their length; a bent elbow has less
_DOUBTFUL_SHARE, _STEEPNESS = 0.6, 15.0  # of the overlap that fits without strain


def register(source: Body, target: Body, guide: Guide, stiffness: Stiffness = "medium") -> Fit:
    check_stiffness(stiffness)
    whole, source = source, driving(source, target, guide)
    whole.drop_skin()
    fit = _fitted(source, target, guide, stiffness)
    if stiffness in schedules.GIVE and (loose := LoosePieces.of(source, target, guide, fit)):
        fit = loose.joined(fit, _fitted(loose.source, loose.target, loose.guide, stiffness))
    give_back(len(source.mesh.vertices) + len(target.mesh.vertices))
    return fit


@dataclass(frozen=True, eq=False)
class _Moved:
    """What is still needed of a pairing and a pose, which are large. Lengths are the target's."""

    points: np.ndarray  # (u, 3) the user's vertices
    nodes: Nodes
    spare: np.ndarray  # (u,) bool
    factor: float  # the pairing's, of the target
    mirrored: bool
    whereabouts: Whereabouts
    plausibility: Callable[[np.ndarray, np.ndarray], float]


def _fitted(source: Body, target: Body, guide: Guide, stiffness: Stiffness) -> Fit:
    moved = _moved(source, target, guide, stiffness)
    points, factor, whereabouts = moved.points, moved.factor, moved.whereabouts
    # A mirrored surface has its faces inside out.
    skin = Skin(source.mesh.moved(moved.nodes.points[: len(source.mesh.vertices)]), moved.mirrored)
    sides = (
        Side(source, skin, moved.nodes, points, guide.source_overlap > 0.5, moved.spare),
        Side(
            target, target.skin, target.levels[FULL], target.user_points, guide.target_overlap > 0.5
        ),
    )
    forward, backward = together(
        lambda: counterparts(*sides, whereabouts.allow, factor),
        lambda: counterparts(*sides[::-1], lambda a, b: whereabouts.allow(b, a), factor),
    )
    if guide.ignored is not None:
        forward = replace(forward, found=forward.found & ~guide.ignored)
        on_ignored = backward.places.blend(guide.ignored * 1.0) > 0.5
        backward = replace(backward, found=backward.found & ~on_ignored)
    gaps = source.from_user(forward.gaps), target.from_user(backward.gaps)
    return Fit(
        np.where(source.finite[:, None], target.in_user_units(points), np.nan),
        forward,
        backward,
        moved.plausibility(*gaps),
        moved.mirrored,
    )


def _moved(source: Body, target: Body, guide: Guide, stiffness: Stiffness) -> _Moved:
    scale = source.cleaned.scale / target.cleaned.scale if stiffness == "rigid" else None
    pairing, bends = pair_up(source, target, guide, scale), stiffness in schedules.GIVE
    if guide.placed is not None:
        placed = source.spread(target.in_own_units(guide.placed)) * pairing.target_factor
        pose, whereabouts = _settled(pairing, target, placed)
    elif bends:
        opens = len(pairing.lips.nodes) > 0  # a mouth that has opened has bent
        if guide.congruent and pairing.pose is not None and not opens:
            pose, levels = pairing.pose, []
        else:
            if not opens:
                pairing = led_by(pairing, _placement(pairing, [COARSE], scaling=True))
            pose, levels = _following_map(pairing), [COARSE, MIDDLE, FINE]
        pose, whereabouts = _bent(pairing, target, pose, levels, schedules.GIVE[stiffness])
    else:
        placement = _placement(pairing, [COARSE, FINE], scaling=stiffness != "rigid")
        pose, coarse = (Pose.rigid(pairing.source[each], placement) for each in (FULL, COARSE))
        whereabouts = Whereabouts.of(pairing, coarse, target)

    factor, own, count = pairing.target_factor, source.cleaned.from_user, len(source.mesh.vertices)
    if bends and source.mesh.face_weights is None:  # a cloud's triangles overlap anyway
        pose = _untangled(pairing, pose, source, target)

    def carried(rows: slice) -> list[np.ndarray]:
        offsets = pose.offsets(own[rows], source.user_points[rows] * pairing.source_factors)
        return [pose.points[own[rows]] + offsets]

    (points,) = by_rows(carried, len(own))
    if bends:
        points = ridden(source, pose.points[:count], points, pairing.mirrored)
    points /= factor
    return _Moved(
        points,
        replace(pose.nodes, points=pose.points / factor, normals=pose.normals),
        pairing.spare[own],
        factor,
        pairing.mirrored,
        whereabouts,
        _plausibility(pairing, pose),
    )


def _untangled(pairing: Pairing, pose: Pose, source: Body, target: Body) -> Pose:
    count = len(source.mesh.vertices)
    eased = untangled(
        source.mesh.moved(pose.nodes.points[:count] * pose.scale),
        pose.points[:count],
        target.mesh.moved(target.mesh.vertices * pairing.target_factor),
        pairing.mirrored,
        pairing.pinned.places[np.isinf(pairing.pinned.reaches)],
    )
    return replace(pose, points=np.vstack([eased, pose.points[count:]]))


def _placement(pairing: Pairing, levels: list[int], *, scaling: bool) -> Similarity:
    coarse = pairing.source[COARSE]
    placements = Placements.of(
        [placement_from_map(coarse, pairing.mapped(COARSE), 1, pairing.pinned)]
    )
    for level in levels:
        reaches = schedules.PLACE_COARSE if level == COARSE else schedules.PLACE_FINE
        own, other = pairing.source[level], pairing.target[level]
        placements = icp(
            own,
            other,
            placements,
            reaches,
            scaling=scaling,
            trust=pairing.searching[own.vertices] * ~pairing.spare[own.vertices],
            target_trust=pairing.target_trust[other.vertices],
            goals=pairing.pinned,
        ).placements
    return placements[0]


def _following_map(pairing: Pairing) -> Pose:
    pose, mapped, stage = pairing.pose, pairing.mapped(COARSE), schedules.FOLLOW_MAP
    if pose is None:
        pull = stage.first.map_pull
        pose = pose_from_map(pairing.source[COARSE], mapped, 1, pull, _FIRST_SOLVER_STEPS)
    if pose is not pairing.pose or len(pairing.lips.nodes):
        pose = solve(pose, stage, [mapped, *pairing.goals_at(COARSE)])
    return continued(pose, pairing.spare[pose.nodes.vertices])


def _bent(
    pairing: Pairing, target: Body, pose: Pose, levels: list[int], give: float
) -> tuple[Pose, Whereabouts]:
    """From a coarse pose, through these levels and the full one. `give` multiplies every pull."""
    whereabouts = Whereabouts.of(pairing, pose, target)
    for level in range(COARSE, max(levels, default=FULL), -1):
        pose = pose.passed_to(pairing.source[level - 1])
    for level in levels:
        contacts, stage = Contacts(pairing, level, whereabouts), _STAGES[level]
        mapped = pairing.mapped(level, _MAP_REACH)
        pose = solve(pose, stage.giving(give), [contacts, mapped, *pairing.goals_at(level)])
        if level != FINE:
            spare = pairing.spare[pose.nodes.vertices]
            pose = continued(pose, spare & (pose.nodes.arap.smoothed(pose.support) < _ADRIFT))
        pose = pose.passed_to(pairing.source[level - 1])
    pins = [pairing.pinned] if len(pairing.pinned.nodes) else []
    last: list[Pull] = [SkinContacts(pairing, target, whereabouts), *pins]
    return settle(pose, schedules.SETTLE.giving(give), last), whereabouts


def _settled(pairing: Pairing, target: Body, points: np.ndarray) -> tuple[Pose, Whereabouts]:
    assert pairing.pose is not None
    whereabouts = Whereabouts.of(pairing, pairing.pose, target)
    pose, contacts = (
        Pose.through(pairing.source[FULL], points),
        SkinContacts(pairing, target, whereabouts),
    )
    return settle(pose, schedules.SETTLE, [contacts]), whereabouts


def _plausibility(pairing: Pairing, pose: Pose) -> Callable[[np.ndarray, np.ndarray], float]:
    """A loose surface can be made to fit anything, but not without strain or bare patches."""
    nodes = pairing.source[COARSE]
    own, trust = nodes.vertices, pairing.source_trust[pairing.fine_rows(COARSE)] * nodes.mass
    rest = nodes.points * np.average(pose.scales[own], weights=trust)
    strain = Arap(rest, nodes.edges).strain(pose.points[own])
    wanted = pairing.target_trust * pairing.target[FULL].mass

    def given(gaps: np.ndarray, back_gaps: np.ndarray) -> float:
        share = np.average((strain < _STRAINED) & (gaps[own] < TOUCHING), weights=trust)
        covered = np.average(back_gaps < _BARE, weights=wanted)
        return float(1 / (1 + np.exp(_STEEPNESS * (_DOUBTFUL_SHARE - min(share, covered)))))

    return given
