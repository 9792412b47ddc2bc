"""Pulls to the target points that agree best in features, position and normal.

A match scores cosine / temperature + facing * (normals' cosine) - (gap / reach)^2 / 2.
"""

import numpy as np

from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import Draw
from dpfm_core.fitting.schedules import Stage, Step
from dpfm_core.geometry.arap import Pulls
from dpfm_core.geometry.arrays import dot, interpolate, unit
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.search.neighbours import nearest

_FACING = 2.5
_SHARPNESS = 2  # of the blend among neighbouring matches
_OUTLYING = 2.3  # reaches, at which a match has half its weight


class AnyMatch:
    """For a few nodes: the best of all the target's points. `images` holds the last found."""

    def __init__(self, target: Nodes, cosines: np.ndarray, trust: np.ndarray, stage: Stage) -> None:
        self._target, self._trust = target, trust
        self._by_features = cosines / np.float32(stage.temperature)  # (n, n_target)
        halves = dot(target.points, target.points) / 2
        self._keys = np.vstack([target.points.T, target.normals.T, -halves], dtype=np.float32)
        self.images = np.zeros(len(trust), np.int64)

    def __call__(self, pose: Pose, stage: Stage, step: Step) -> Draw:
        sharpness = np.full((len(pose.points), 1), (step.reach * pose.scale) ** -2)
        queries = np.hstack([sharpness * pose.points, _FACING * pose.normals, sharpness])
        scores = queries.astype(np.float32) @ self._keys
        scores += self._by_features
        self.images = scores.argmax(axis=1)
        places, normals = self._target.points[self.images], self._target.normals[self.images]
        return _draw(pose, stage, step, places, normals, self._trust)


class NearbyMatch:
    """For many nodes: each one's match moves to a neighbour as the fit moves.

    A cost is minus the score: half a squared distance in features, position and normal.
    """

    def __init__(
        self,
        target: Nodes,
        rings: np.ndarray,
        features: tuple[np.ndarray, np.ndarray],
        trust: np.ndarray,
        stage: Stage,
        pose: Pose,
    ) -> None:
        self._oriented, self._rings = np.hstack([target.points, target.normals]), rings
        self._trust = trust
        reach = max(stage.first.reach * pose.scale, target.radius)
        self._units = np.repeat([1 / reach, _FACING**0.5], 3)
        self._places = (self._oriented * self._units).astype(np.float32)
        self._queries, self._keys = (
            (each * stage.temperature**-0.5).astype(np.float32, copy=False) for each in features
        )
        self._halves = dot(self._keys, self._keys) / 2
        self.images = nearest(
            np.hstack([self._queries, self._placed(pose)]), np.hstack([self._keys, self._places])
        )
        self._moved = np.arange(len(self.images))
        shape = rings.shape[1], len(self.images)
        self._ring, self._by_features = np.empty(shape, np.int64), np.empty(shape, np.float32)

    def _placed(self, pose: Pose) -> np.ndarray:
        return (np.hstack([pose.points, pose.normals]) * self._units).astype(np.float32)

    def __call__(self, pose: Pose, stage: Stage, step: Step) -> Draw:
        # The features are most of the work, and their part changes only where a match has moved.
        moved = self._moved
        ring = self._rings[self.images[moved]]
        products = (self._keys.take(ring, axis=0) @ self._queries[moved, :, None])[..., 0]
        self._by_features[:, moved] = np.where(ring >= 0, self._halves[ring] - products, np.inf).T
        self._ring[:, moved] = np.maximum(ring, 0).T
        apart = self._places.take(self._ring, axis=0) - self._placed(pose)
        costs = self._by_features + np.square(apart) @ np.full(6, 0.5, np.float32)  # (9, n)
        best = costs.argmin(axis=0)
        self._moved = np.flatnonzero(best)
        self.images = np.take_along_axis(self._ring, best[None], axis=0)[0]
        shares = np.exp(-_SHARPNESS * (costs - costs.min(axis=0)), dtype=float)
        blend = interpolate(self._oriented, self._ring.T, (shares / shares.sum(axis=0)).T)
        return _draw(pose, stage, step, blend[:, :3], unit(blend[:, 3:]), self._trust)


def _draw(
    pose: Pose, stage: Stage, step: Step, places: np.ndarray, normals: np.ndarray, trust: np.ndarray
) -> Draw:
    agreement = (dot(pose.normals, normals) + 1.1).clip(0.01, 1)  # only opposed normals lose trust
    gaps = (pose.points - places) / (_OUTLYING * step.reach * pose.scale)
    weights = trust * agreement / (1 + dot(gaps, gaps))
    strengths = step.surface_pull * pose.nodes.mass * weights
    pulls = Pulls.to_planes(places, normals, strengths, stage.grip)
    return Draw(pulls, normals * weights[:, None], weights)
