"""Two bodies brought to one size, and what the point map says about each node."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.spectral.gradient import tangent_frames
from dpfm_core.matching.registration.body import COARSE, FULL, Body

_SCALE_NODES = 300  # whose distances in pairs give the scale
_SCALE_RANGE = 0.25  # of the overlap's size; longer distances change with the pose
_SCALE_LIMIT = 30.0  # a part of a thousandth of the area is beyond any map
_MIRRORED_BELOW = -0.3  # mean handedness, from -1 to 1; a map of noise has about 0
_LEAST_TRUST = 1e-4  # so that an empty overlap still has a best guess


@dataclass(frozen=True, eq=False)
class Pairing:
    """Arrays have a row for each node of the full level; `Nodes.vertices` picks a level's own."""

    source: list[Nodes]  # by level, scaled to the target and mirrored if the map is
    target: list[Nodes]
    source_factors: np.ndarray  # (3,) what the source body's coordinates were multiplied by
    target_factor: float
    goals: np.ndarray  # (n_source, 3) where the map sends each node
    goal_normals: np.ndarray  # (n_source, 3)
    goal_nodes: np.ndarray  # (n_source,)
    source_trust: np.ndarray  # (n_source,) from 0, surely outside the overlap, to 1
    target_trust: np.ndarray  # (n_target,)
    hint_nodes: np.ndarray  # (h,) of the source
    hint_points: np.ndarray  # (h, 3) on the source
    hint_goals: np.ndarray  # (h, 3)

    @property
    def mirrored(self) -> bool:
        return bool(self.source_factors[0] < 0)

    def cells(self, level: int, full_nodes: np.ndarray | None = None) -> np.ndarray:
        """The source's node of `level` that stands for each of these, or for every full node."""
        cells = self.source[FULL].cells if full_nodes is None else full_nodes
        for nodes in self.source[FULL + 1 : level + 1]:
            cells = nodes.cells[cells]
        return cells


def pair_up(
    source: Body,
    target: Body,
    point_map: np.ndarray,
    overlaps: tuple[np.ndarray, np.ndarray],
    hints: np.ndarray,
    scale: float | None = None,
) -> Pairing:
    """`scale` takes the source body to the target body's size; by default the map gives it."""
    images = source.from_user(point_map)
    goal_nodes = target.cleaned.from_user[images]
    goals, goal_normals = target.mesh.vertices[goal_nodes], target.mesh.normals[goal_nodes]
    source_trust = _trust(source.from_user(overlaps[0]))
    coarse = source.levels[COARSE]
    own = coarse.vertices
    scale = scale or _scale(coarse, goals[own], source_trust[own])
    mirrored = (
        _handedness(coarse, goals[own], goal_normals[own], source_trust[own]) < _MIRRORED_BELOW
    )
    target_factor = 1 / max(scale, 1)
    source_factors = scale * target_factor * np.array([-1 if mirrored else 1, 1, 1])
    return Pairing(
        [level.scaled(source_factors) for level in source.levels],
        [level.scaled(np.full(3, target_factor)) for level in target.levels],
        source_factors,
        target_factor,
        goals * target_factor,
        goal_normals,
        goal_nodes,
        source_trust,
        _trust(target.from_user(overlaps[1])),
        source.cleaned.from_user[hints[:, 0]],
        source.user_points[hints[:, 0]] * source_factors,
        target.user_points[hints[:, 1]] * target_factor,
    )


def _trust(probability: np.ndarray) -> np.ndarray:
    """Next to 0 up to a probability of a quarter, and 1 from three quarters."""
    return np.clip(2 * probability.astype(float) - 0.5, _LEAST_TRUST, 1)


def _scale(nodes: Nodes, goals: np.ndarray, trust: np.ndarray) -> float:
    """The weighted median ratio of short distances after and before the map."""
    chosen = np.argsort(-trust.round(1), kind="stable")[:_SCALE_NODES]
    first, second = chosen[np.array(np.triu_indices(len(chosen), 1))]
    before = length(nodes.points[first] - nodes.points[second]) + 1e-12
    after, weights = length(goals[first] - goals[second]), trust * nodes.mass
    nearness = 1 / (1 + (before / (_SCALE_RANGE * np.sqrt(weights.sum()))) ** 2) ** 3
    median = np.quantile(
        after / before,
        0.5,
        weights=weights[first] * weights[second] * nearness,
        method="inverted_cdf",
    )
    return float(np.clip(median, 1 / _SCALE_LIMIT, _SCALE_LIMIT))


def _handedness(nodes: Nodes, goals: np.ndarray, normals: np.ndarray, trust: np.ndarray) -> float:
    """1 if the map keeps clockwise turns clockwise everywhere, and -1 if it reverses them."""
    jacobians = Arap(nodes.points, nodes.edges).jacobians(goals)
    first, second = (np.einsum("nij,nj->ni", jacobians, t) for t in tangent_frames(nodes.normals))
    signs = np.sign(dot(np.cross(first, second), normals))
    return float(np.average(signs, weights=trust * nodes.mass))
