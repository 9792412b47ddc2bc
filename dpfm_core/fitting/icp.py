"""The one ICP: rigid or similar placements of a source, improved by closest points.

Many placements are stepped at once. The overlap may be partial on both sides, since a closest
point counts less the farther it is and the less it faces the same way, and not at all on a rim.
The steps are in `kernels/icp.hpp`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpfm_core.fitting.pulls import Goals
from dpfm_core.geometry import kernels
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity

_GOAL_SHARE = 3e-4  # of the source, for a unit of a goal's weight


@dataclass(frozen=True, eq=False)
class Placements:
    rotations: np.ndarray  # (h, 3, 3)
    scales: np.ndarray  # (h,)
    shifts: np.ndarray  # (h, 3)

    @classmethod
    def of(cls, motions: Sequence[Similarity]) -> "Placements":
        return cls(
            *map(np.array, zip(*((m.rotation, m.scale, m.shift) for m in motions), strict=True))
        )

    def __len__(self) -> int:
        return len(self.scales)

    def __getitem__(self, which: int) -> Similarity:
        return Similarity(self.rotations[which], float(self.scales[which]), self.shifts[which])

    def among(self, chosen: Sequence[int] | np.ndarray) -> "Placements":
        return Placements(self.rotations[chosen], self.scales[chosen], self.shifts[chosen])

    def move(self, points: np.ndarray) -> np.ndarray:  # (n, 3) -> (h, n, 3)
        return self.scales[:, None, None] * (points @ self.rotations.mT) + self.shifts[:, None]


class Meeting(NamedTuple):
    """The placements, and how the surfaces met before the last step."""

    placements: Placements
    images: np.ndarray  # (h, n) the target's closest node to each of the source's
    closeness: np.ndarray  # (h, n) from 0 to 1, where it lies on the target and faces the same way


def icp(
    source: Nodes,
    target: Nodes,
    placements: Placements,
    reaches: Iterable[float],
    *,
    scaling: bool = True,
    trust: np.ndarray | float = 1.0,
    target_trust: np.ndarray | float | None = None,
    goals: Goals | None = None,
) -> Meeting:
    """One step for each of `reaches`, the gap in the source's unit at which surfaces cease to meet.

    `trust` weighs the source's nodes. With a `target_trust`, the target's nodes pull too, which
    keeps a free scale from shrinking. Without `scaling`, each placement keeps its scale.
    """
    pulling = None if target_trust is None else source.tree
    back = (0.0 if target_trust is None else target_trust) * target.mass
    pins = (np.empty(0),) * 4
    if goals is not None:
        share = _GOAL_SHARE * source.mass.sum()
        pins = goals.points, goals.places, share * goals.weights, goals.reaches
    rows, images, closeness = kernels.icp_steps(
        (source.points, source.normals, trust * source.mass, source.on_rim, pulling),
        (target.points, target.normals, back, target.on_rim, target.tree),
        target.radius,
        pins,
        np.column_stack(
            [placements.rotations.reshape(-1, 9), placements.scales, placements.shifts]
        ),
        np.fromiter(reaches, float),
        scaling,
    )
    moved = Placements(rows[:, :9].reshape(-1, 3, 3), rows[:, 9], rows[:, 10:])
    return Meeting(moved, images, closeness)
