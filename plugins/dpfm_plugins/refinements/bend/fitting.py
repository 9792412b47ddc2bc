"""As-rigid-as-possible fits of the source's working points, led by the features.

Lengths are on a source of unit area, and are multiplied by a fit's scale on the target.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core import Correspondence, Surface
from dpfm_core.toolkit import (
    Arap,
    Landmarks,
    Pulls,
    Similarity,
    cell_edges,
    fit_similarity,
    interpolate,
    nearest,
    relative_scale,
    rings,
)
from dpfm_plugins.vectors import dot, edge_vectors, length, unit


@dataclass(frozen=True)
class Stage:
    """A match scores cosine / temperature + facing * (normals' cosine) - (gap / reach)^2 / 2."""

    rounds: int
    temperature: float
    reach: float
    pull: float  # of a match, against an edge's 1
    grip: float  # of sliding along the target, against leaving it
    solver_steps: int


_COARSE = Stage(rounds=5, temperature=0.05, reach=0.08, pull=3, grip=0.3, solver_steps=12)
# A placement that fits as it is must not be pulled off by features that point to a twin.
_COARSE_RIGID = replace(_COARSE, temperature=0.4)
_SNUG = 0.02  # its mean distance from the target's surface
_FINE = Stage(rounds=5, temperature=0.05, reach=0.04, pull=6, grip=0.15, solver_steps=8)
# Where little bends, the surfaces say more about a point's place than its features do.
_FINE_RIGID = Stage(rounds=8, temperature=0.5, reach=0.025, pull=4, grip=0.03, solver_steps=8)
_NEARLY_RIGID = 0.035  # mean distance of a fit from the nearest similarity
_FACING = 2.5
_MAP_ROUNDS, _MAP_PULL = 3, 0.9  # a map's own matches lead until the source has taken its pose
_LEAST_WEIGHT = 0.02  # of a point that the network puts outside the overlap
_NORMAL_TURN = 0.3  # how much a node turns to its match's normal, against its edges' 1
_SCALE_HASTE = 1.5  # a fit stretches only part of the way, so the scale overshoots that
_SCALES = 0.02, 50.0
_SHARPNESS = 2  # of the blend among neighbouring matches
# Of the logarithms of the normals' and the edges' misfit, and of the features' cosine; the gap's
# has 1. Fitted to rank candidates on generated shapes and the validation sets.
_FACING_ENERGY, _STRAIN_ENERGY, _FEATURE_ENERGY = 0.35, 0.4, 1.0
_LEAST_GAP, _LEAST_MISFIT = 8e-4, 1e-2  # what sampling alone leaves must not decide a tie


@dataclass(frozen=True, eq=False)
class Level:
    """Some of the source's points, as a graph."""

    points: np.ndarray  # (n, 3) float64
    normals: np.ndarray  # (n, 3)
    weights: np.ndarray  # (n,) how likely each is to have a match
    arap: Arap


@dataclass(frozen=True, eq=False)
class Fit:
    points: np.ndarray  # (n, 3) in the target's frame
    rotations: np.ndarray  # (n, 3, 3)
    normals: np.ndarray  # (n, 3)
    scale: float
    images: np.ndarray  # (n,) target points
    trust: np.ndarray  # (n,) in each match


class Fitter:
    """Coarse fits move the attention samples; the chosen one is then refined on all points."""

    def __init__(self, source: Surface, target: Surface, match: Correspondence) -> None:
        self._source, self.target, self._match = source, target, match
        count, cells = len(source.samples), source.sample_neighbours[:, 0]
        self._edges = cell_edges(cells, source.edges, count)
        self.coarse = self._level(source.samples, self._edges)
        self._shares = self.coarse.weights * np.bincount(cells, source.mass, count)
        self._shares /= self._shares.sum()
        self.similarity = match.source_features[source.samples] @ match.target_features.T
        self.spacing = float(np.sqrt(target.mass.mean()))  # of the target's points

    def _level(self, members: np.ndarray, edges: np.ndarray) -> Level:
        points, normals = (
            each[members].astype(float) for each in (self._source.xyz, self._source.normals)
        )
        weights = self._match.source_overlap[members].astype(float) + _LEAST_WEIGHT
        return Level(points, normals, weights, Arap(points, edges))

    def from_map(self, images: np.ndarray) -> Fit:
        level, landmarks = self.coarse, Landmarks.of(self._source)
        count = len(landmarks.points)
        mapped = Landmarks.of(self.target).between(images[:count])
        scale = relative_scale(landmarks.distances, mapped, level.weights[:count])
        goals, facing = self.target.xyz[images].astype(float), self.target.normals[images]
        points, trust = goals, level.weights
        rotations = _turned(level, points, scale, facing, trust, smoothing=3)[0]
        for _ in range(_MAP_ROUNDS):
            pulls = Pulls.to_points(goals, _MAP_PULL * trust)
            points = level.arap.positions(scale * rotations, pulls, points, _COARSE.solver_steps)
            trust = level.weights * _nearness(points - goals, 2 * _COARSE.reach * scale)
            rotations, scale = _turned(level, points, scale, facing, trust)
        return self._settled(_fit(level, points, rotations, scale, images, trust), _COARSE)

    def from_placement(self, placement: Similarity) -> Fit:
        level = self.coarse
        rotations = np.tile(placement.rotation, (len(level.points), 1, 1))
        points = placement(level.points)
        images = nearest(points, self.target.xyz)
        fit = _fit(level, points, rotations, placement.scale, images, level.weights)
        return self._settled(fit, _COARSE_RIGID if self._gap(fit) < _SNUG else _COARSE)

    def _gap(self, fit: Fit) -> float:
        facing, offsets = self.target.normals[fit.images], fit.points - self.target.xyz[fit.images]
        beside = np.maximum(length(offsets) - 0.65 * self.spacing, 0)  # a cell's radius is no gap
        return float(self._shares @ np.hypot(dot(offsets, facing), beside) / fit.scale)

    def _settled(self, fit: Fit, stage: Stage) -> Fit:
        target, by_features = self.target, self.similarity / np.float32(stage.temperature)
        keys = np.column_stack([target.xyz, target.normals, -dot(target.xyz, target.xyz) / 2])
        keys = np.ascontiguousarray(keys.T)
        for _ in range(stage.rounds):
            sharpness = np.full((len(fit.points), 1), (stage.reach * fit.scale) ** -2)
            queries = np.hstack([sharpness * fit.points, _FACING * fit.normals, sharpness])
            scores = queries.astype(np.float32) @ keys
            scores += by_features
            images = scores.argmax(axis=1)
            goals, facing = (
                each.take(images, axis=0).astype(float) for each in (target.xyz, target.normals)
            )
            fit = _step(self.coarse, stage, fit, images, goals, facing)
        return fit

    def energy(self, fit: Fit) -> float:
        """Of a coarse fit; lower is better."""
        facing, gap = self.target.normals[fit.images], max(self._gap(fit), _LEAST_GAP)
        a, b = self._edges.T
        rest = edge_vectors(self.coarse.points, a, b)
        turned = np.einsum("eij,ej->ei", fit.rotations[a] + fit.rotations[b], rest) / 2
        strains = length(edge_vectors(fit.points, a, b) / fit.scale - turned) / (
            length(rest) + _LEAST_GAP
        )
        strain = np.average(strains, weights=np.minimum(self._shares[a], self._shares[b]))
        cosines = self.similarity[np.arange(len(fit.images)), fit.images]
        return float(
            np.log(gap + _LEAST_GAP)
            + _FACING_ENERGY * np.log(self._shares @ (1 - dot(fit.normals, facing)) + _LEAST_MISFIT)
            + _STRAIN_ENERGY * np.log(strain + _LEAST_MISFIT)
            - _FEATURE_ENERGY * self._shares @ cosines
        )

    def refined(self, coarse: Fit) -> Fit:
        source, target, match = self._source, self.target, self._match
        motion = fit_similarity(self.coarse.points, coarse.points, self._shares)
        bending = self._shares @ length(motion(self.coarse.points) - coarse.points) / coarse.scale
        stage = _FINE_RIGID if bending < _NEARLY_RIGID else _FINE
        every = np.arange(len(source.xyz))
        level, around = (
            self._level(every, source.edges),
            (source.sample_neighbours, source.sample_weights),
        )
        blends = interpolate(coarse.rotations.reshape(-1, 9), *around).reshape(-1, 3, 3)
        shifts = coarse.points - coarse.scale * _rotated(coarse.rotations, self.coarse.points)
        points = interpolate(shifts, *around) + coarse.scale * _rotated(blends, level.points)
        fit = _fit(level, points, Arap.rotations(blends), coarse.scale, every, level.weights)

        reach = max(stage.reach * fit.scale, 0.65 * self.spacing)
        search = _RingSearch(target, match, stage.temperature, reach, fit)
        for _ in range(stage.rounds):
            ring, costs = search.step(fit)
            shares = np.exp(-_SHARPNESS * (costs - costs.min(axis=0)), dtype=float)
            blend = interpolate(search.oriented, ring.T, (shares / shares.sum(axis=0)).T)
            fit = _step(level, stage, fit, search.images, blend[:, :3], unit(blend[:, 3:]))
        return fit

    def places(self, fit: Fit) -> np.ndarray:
        """(n, 3) the fitted points, held to the tangent plane and the cell of their match."""
        goals, facing = self.target.xyz[fit.images], self.target.normals[fit.images]
        slides = fit.points - goals
        slides -= dot(slides, facing)[:, None] * facing
        slides /= np.maximum(length(slides) / self.spacing, 1)[:, None]
        return (goals + slides).astype(np.float32)


class _RingSearch:
    """Each source point's best match, which moves to a neighbour as the fit moves.

    A cost is minus a stage's score: half a squared distance in features, position and normal.
    """

    def __init__(
        self, target: Surface, match: Correspondence, temperature: float, reach: float, fit: Fit
    ) -> None:
        self.oriented = np.hstack([target.xyz, target.normals], dtype=float)
        self._units = np.repeat([1 / reach, _FACING**0.5], 3)
        self._places = (self.oriented * self._units).astype(np.float32)
        self._rings = rings(target)
        self._queries, self._keys = (
            (each * temperature**-0.5).astype(np.float32, copy=False)
            for each in (match.source_features, match.target_features)
        )
        self._halves = dot(self._keys, self._keys) / 2
        self.images = nearest(
            np.hstack([self._queries, self._placed(fit)]), np.hstack([self._keys, self._places])
        )
        self._moved = np.arange(len(self.images))
        shape = self._rings.shape[1], len(self.images)
        self._ring, self._by_features = np.empty(shape, np.int64), np.empty(shape, np.float32)

    def _placed(self, fit: Fit) -> np.ndarray:
        return (np.hstack([fit.points, fit.normals]) * self._units).astype(np.float32)

    def step(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """(9, n) each: the points around each match, and their costs. The cheapest is taken."""
        # The features are most of the work, and their part changes only where a match has moved.
        moved = self._moved
        ring = self._rings[self.images[moved]]
        products = (self._keys.take(ring, axis=0) @ self._queries[moved, :, None])[..., 0]
        self._by_features[:, moved] = np.where(ring >= 0, self._halves[ring] - products, np.inf).T
        self._ring[:, moved] = np.maximum(ring, 0).T
        apart = self._places.take(self._ring, axis=0) - self._placed(fit)
        costs = self._by_features + np.square(apart) @ np.full(6, 0.5, np.float32)
        best = costs.argmin(axis=0)
        self._moved = np.flatnonzero(best)
        self.images = np.take_along_axis(self._ring, best[None], axis=0)[0]
        return self._ring, costs


def _rotated(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", rotations, vectors)


def _nearness(offsets: np.ndarray, reach: float) -> np.ndarray:
    return 1 / (1 + dot(offsets, offsets) / reach**2)


def _fit(
    level: Level,
    points: np.ndarray,
    rotations: np.ndarray,
    scale: float,
    images: np.ndarray,
    trust: np.ndarray,
) -> Fit:
    return Fit(points, rotations, _rotated(rotations, level.normals), scale, images, trust)


def _step(
    level: Level, stage: Stage, fit: Fit, images: np.ndarray, goals: np.ndarray, facing: np.ndarray
) -> Fit:
    agreement = (dot(fit.normals, facing) + 1.1).clip(0.01, 1)  # only opposed normals lose trust
    trust = level.weights * agreement * _nearness(fit.points - goals, 2.3 * stage.reach * fit.scale)
    pulls = Pulls.to_planes(goals, facing, stage.pull * trust, stage.grip)
    points = level.arap.positions(fit.scale * fit.rotations, pulls, fit.points, stage.solver_steps)
    return _fit(level, points, *_turned(level, points, fit.scale, facing, trust), images, trust)


def _turned(
    level: Level,
    points: np.ndarray,
    scale: float,
    facing: np.ndarray,
    trust: np.ndarray,
    smoothing: int = 1,
) -> tuple[np.ndarray, float]:
    """Each node's rotation, and the one scale, that best explain `points`."""
    jacobians = level.arap.jacobians(points) / scale
    to_normal = (_NORMAL_TURN * trust[:, None] * facing)[:, :, None] * level.normals[:, None]
    rotations = Arap.rotations(level.arap.smoothed(jacobians + to_normal, smoothing))
    stretch = (trust @ (jacobians * rotations).reshape(-1, 9)).sum() / trust.sum()
    return rotations, float(
        min(max(scale * max(stretch, 0.5) ** _SCALE_HASTE, _SCALES[0]), _SCALES[1])
    )
