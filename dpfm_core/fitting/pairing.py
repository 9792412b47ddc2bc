"""Two bodies brought to one size, and what the point map says about each node."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.fitting.body import COARSE, FINE, FULL, Body
from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import Goals, MapPull
from dpfm_core.fitting.slits import slit_pairs
from dpfm_core.fitting.spare import spare_nodes
from dpfm_core.fitting.starts import scale_of
from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.search.sampling import distances_from
from dpfm_core.geometry.similarity import Similarity
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.geometry.spectral.gradient import tangent_frames

_MIRRORED = -0.3  # mean handedness, from -1 to 1, below which it is; a map of noise has about 0
_LEAST_TRUST = 1e-4  # so that an empty overlap still has a best guess
NO_TRUST = 1e-9
LEAST_SEARCH = 0.2  # so the source can find surface that the network's overlap missed
_WRONG_HAND = 0.6  # share of its belief that a match keeps where the map turns the other way
_HINT_PULL = 30.0  # against a node's six or so edges
_LIP_PULL = 3.0
_OVERRULED = 3.0  # times a lip's distance from its match: the map is void so far around it
_PROPOSAL_PULL, _PROPOSAL_REACH = 1.0, 0.03


@dataclass(frozen=True, eq=False)
class Guide:
    """What a match says, on the user's vertices."""

    map: np.ndarray
    source_overlap: np.ndarray  # probabilities
    target_overlap: np.ndarray
    hints: np.ndarray | None = None  # (h, 2) pairs of vertices that must meet
    proposals: np.ndarray | None = None  # (p, 2) pairs that pull only while they lie near
    pose: Pose | None = None  # that `bend` left, between the two bodies' frames
    congruent: bool = False  # that pose is rigid, and lays the surfaces on each other
    ignored: np.ndarray | None = None  # (n_source,) bool: vertices that only ride along
    placed: np.ndarray | None = None  # (n_source, 3) a fit with that pose, which need only settle


@dataclass(frozen=True, eq=False)
class Pairing:
    """Arrays have a row for each node of the full level; `Nodes.vertices` picks a level's own.

    The map is heard only on the source's f fine nodes, among which `fine_rows` picks.
    """

    source: list[Nodes]  # by level, scaled to the target and mirrored if the map is
    target: list[Nodes]
    source_factors: np.ndarray  # (3,) what the source body's coordinates were multiplied by
    target_factor: float
    goals: np.ndarray  # (f, 3) where the map sends each node
    goal_normals: np.ndarray  # (f, 3)
    goal_nodes: np.ndarray  # (f,)
    source_trust: np.ndarray  # (f,) from 0, surely outside the overlap, to 1
    target_trust: np.ndarray  # (n_target,)
    searching: np.ndarray  # (n_source,) the weight of each node's own search for a contact
    spare: np.ndarray  # (n_source,) bool: the map gives its place to another part
    addresses: np.ndarray  # (c, b) of the source's coarse nodes, at the target's size
    pinned: Goals  # on the full level
    lips: Goals  # likewise: the rims of slits that open or shut
    heed: np.ndarray  # (f,) from 0, where those overrule the map, to 1
    pose: Pose | None  # of the coarse level, if the match has left one

    @property
    def mirrored(self) -> bool:
        return bool(self.source_factors[0] < 0)

    def fine_rows(self, level: int) -> np.ndarray:
        return self.source[FINE].cells[self.source[level].vertices]

    def mapped(self, level: int, reach: float | None = None) -> MapPull:
        own = self.fine_rows(level)
        trust = self.source_trust[own] * self.heed[own]
        return MapPull(self.goals[own], self.goal_normals[own], trust, reach)

    def goals_at(self, level: int) -> list[Goals]:
        both = [each for each in (self.pinned, self.lips) if len(each.nodes)]
        return [replace(each, nodes=self.cells(level, each.nodes)) for each in both]

    def cells(self, level: int, full_nodes: np.ndarray | None = None) -> np.ndarray:
        """The source's node of `level` that stands for each of these, or for every full node."""
        return _cells(self.source, level, full_nodes)


def _cells(levels: list[Nodes], level: int, full_nodes: np.ndarray | None = None) -> np.ndarray:
    cells = levels[FULL].cells if full_nodes is None else full_nodes
    for nodes in levels[FULL + 1 : level + 1]:
        cells = nodes.cells[cells]
    return cells


def pair_up(source: Body, target: Body, guide: Guide, scale: float | None = None) -> Pairing:
    """`scale` takes the source body to the target body's size; by default the guide gives it."""
    goal_nodes = target.cleaned.from_user[source.from_user(guide.map)]
    goals, normals = target.mesh.vertices[goal_nodes], target.mesh.normals
    overlap = source.from_user(guide.source_overlap).astype(float)
    heeded = np.ones(len(overlap)) if guide.ignored is None else ~source.from_user(guide.ignored)
    source_trust = _trust(overlap * heeded)
    coarse, pose = source.levels[COARSE], guide.pose
    rows, fine = coarse.vertices, source.levels[FINE].vertices
    mapped = MapPull(goals[rows], normals[goal_nodes[rows]], source_trust[rows])
    scale = scale or (scale_of(coarse, mapped) if pose is None else pose.scale)
    hands = _handedness(coarse, mapped)
    mirrored = pose is None and np.average(hands, weights=mapped.trust * coarse.mass) < _MIRRORED
    target_factor = 1 / max(scale, 1)
    source_factors = scale * target_factor * np.array([-1 if mirrored else 1, 1, 1])
    levels = [level.scaled(source_factors) for level in source.levels]
    if pose is not None:
        pose = pose.passed_to(coarse, pose.nodes.around_any(coarse))
        pose = pose.reframed(*map(Similarity.unturned, (source_factors[0], target_factor)))
        pose = replace(pose, nodes=levels[COARSE])
    pinned = _pinned(source, target, guide)
    addresses = source.addresses[source.address_of[coarse.vertices]] * scale * target_factor
    # A part that lands on its twin, or folds back on itself, does so as a mirror image.
    belief = overlap[coarse.vertices] * np.where((hands < 0) == mirrored, 1, _WRONG_HAND)
    spacing = 2 * max(levels[COARSE].radius, target.levels[FINE].radius * target_factor)
    places = np.hstack([mapped.places * target_factor, mapped.normals * spacing])
    spare = spare_nodes(coarse, addresses, places, belief, spacing)
    spare[_cells(levels, COARSE, pinned.nodes[np.isinf(pinned.reaches)])] = False
    spare = spare[_cells(levels, COARSE)]
    own, theirs = slit_pairs(source, target, goals, scale, mirrored).T
    weights, reaches = np.full(len(own), _LIP_PULL), np.full(len(own), np.inf)
    there = target.mesh.vertices[theirs] * target_factor
    lips = Goals(own, levels[FULL].points[own], there, weights, reaches)
    return Pairing(
        levels,
        [level.scaled(np.full(3, target_factor)) for level in target.levels],
        source_factors,
        target_factor,
        goals[fine] * target_factor,
        normals[goal_nodes[fine]],
        goal_nodes[fine],
        np.where(spare | (heeded == 0), NO_TRUST, source_trust)[fine],
        _trust(target.from_user(guide.target_overlap)),
        np.maximum(source_trust * ~spare, LEAST_SEARCH) * heeded,
        spare,
        addresses,
        replace(
            pinned, points=pinned.points * source_factors, places=pinned.places * target_factor
        ),
        lips,
        _heed(levels, lips, goals[own] * target_factor),
        pose,
    )


def _heed(levels: list[Nodes], lips: Goals, goals: np.ndarray) -> np.ndarray:
    """The farther a lip is from where the map puts it, the more around it the map is wrong."""
    if not len(lips.nodes):
        return np.ones(len(levels[FINE].points))
    coarse, misses = levels[COARSE], length(goals - lips.places) + 1e-9
    graph = Sparse.of_edges(coarse.points, coarse.edges)
    paths = distances_from(graph, _cells(levels, COARSE, lips.nodes)) / misses[:, None]
    cells = _cells(levels, COARSE, levels[FINE].vertices)
    return (paths.min(axis=0) / _OVERRULED - 1).clip(NO_TRUST, 1)[cells] ** 2


def _pinned(source: Body, target: Body, guide: Guide) -> Goals:
    kinds = [np.empty((0, 2), np.int64) if p is None else p for p in (guide.hints, guide.proposals)]
    (own, theirs), counts = np.vstack(kinds).T, list(map(len, kinds))
    return Goals(
        source.cleaned.from_user[own],
        source.user_points[own],
        target.user_points[theirs],
        np.repeat([_HINT_PULL, _PROPOSAL_PULL], counts),
        np.repeat([np.inf, _PROPOSAL_REACH], counts),
    )


def _trust(probability: np.ndarray) -> np.ndarray:
    """Next to 0 up to a probability of a quarter, and 1 from three quarters."""
    return np.clip(2 * probability.astype(float) - 0.5, _LEAST_TRUST, 1)


def _handedness(nodes: Nodes, mapped: MapPull) -> np.ndarray:
    """(n,) 1 where the map keeps clockwise turns clockwise, and -1 where it reverses them."""
    jacobians = nodes.arap.jacobians(mapped.places)
    first, second = (np.einsum("nij,nj->ni", jacobians, t) for t in tangent_frames(nodes.normals))
    return np.sign(dot(np.cross(first, second), mapped.normals))
