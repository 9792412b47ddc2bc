"""What draws a pose's nodes: here to known goals, in `contacts` and `features` by a search."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.schedules import Stage, Step
from dpfm_core.geometry.arap import Pulls
from dpfm_core.geometry.arrays import dot


@dataclass(frozen=True, eq=False)
class Draw:
    """What a pull asks of the nodes for one step."""

    pulls: Pulls
    facing: np.ndarray  # (n, 3) the normals to turn to, times their weights
    support: np.ndarray  # (n,) from 0 to 1: how well each node has found a counterpart

    @classmethod
    def bare(cls, pulls: Pulls) -> "Draw":
        """One that moves the nodes, but says nothing of the surface."""
        return cls(pulls, np.broadcast_to(0.0, pulls.forces.shape), np.zeros(len(pulls.forces)))

    def __add__(self, other: "Draw") -> "Draw":
        support = np.maximum(self.support, other.support)
        return Draw(self.pulls + other.pulls, self.facing + other.facing, support)


Pull = Callable[[Pose, Stage, Step], Draw]


def robust(gaps: np.ndarray, reach: float | np.ndarray) -> np.ndarray:
    """(..., 3) -> Geman-McClure weights: 1 at no gap, a quarter at `reach`."""
    return 1 / (1 + dot(gaps, gaps) / reach**2) ** 2


@dataclass(frozen=True, eq=False)
class MapPull:
    """Each node to where a map sends it. Matches that the rest drag far away lose their weight."""

    places: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3) of the target there
    trust: np.ndarray  # (n,) from 0, surely outside the overlap, to 1
    reach: float | None = None  # if given, the map only guides, and contacts say what is found

    def __call__(self, pose: Pose, stage: Stage, step: Step) -> Draw:
        gaps = pose.points - self.places
        weights = self.trust * robust(gaps, (self.reach or step.reach) * pose.scale)
        pulls = Pulls.to_points(self.places, step.map_pull * weights * pose.nodes.mass)
        if self.reach:
            return Draw.bare(pulls)
        return Draw(pulls, self.normals * weights[:, None], weights)


@dataclass(frozen=True, eq=False)
class Goals:
    """Any points of the source, each with a place to go to: hints, or matches of local features."""

    nodes: np.ndarray  # (g,) the node that carries each point
    points: np.ndarray  # (g, 3) at rest
    places: np.ndarray  # (g, 3)
    weights: np.ndarray  # (g,) against a node's six or so edges of weight 1
    reaches: np.ndarray  # (g,) at which a goal keeps a quarter of its weight; infinite for a hint

    def __call__(self, pose: Pose, stage: Stage, step: Step) -> Draw:
        places = self.places - pose.offsets(self.nodes, self.points)
        near = robust(pose.points[self.nodes] - places, self.reaches * pose.scale)
        pulls = Pulls.to_points(places, self.weights * near)
        return Draw.bare(pulls.gathered(self.nodes, len(pose.points)))
