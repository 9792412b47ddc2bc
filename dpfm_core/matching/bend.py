"""The `bend` refinement: the fitter at working resolution, from several starts.

Features and geodesic distances cannot tell a shape from its symmetric twin. A bend can: it never
mirrors, and a wrong placement leaves gaps, opposed normals or strain.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from dpfm_core.fitting import schedules
from dpfm_core.fitting.features import AnyMatch, NearbyMatch
from dpfm_core.fitting.placements import rigid_placements
from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import MapPull
from dpfm_core.fitting.seams import parted
from dpfm_core.fitting.solve import solve
from dpfm_core.fitting.starts import Start, pose_from_map, scale_of
from dpfm_core.geometry.arrays import dot, edge_vectors, length
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.lift import rings
from dpfm_core.matching.opinions import agreed
from dpfm_core.matching.overlap import revised_by_pose
from dpfm_core.plugin.hookspecs import hookimpl
from dpfm_core.plugin.protocols import Correspondence

# Lengths are on a source of unit area, and are multiplied by a fit's scale on the target.
_DIFFERENT = 0.12  # mean distance between two fits that makes them rivals
_AMPLE_OVERLAP = 0.7  # of the source
_TIE_GAP = 0.35  # sampling alone sets the energies of exact twins about half of this apart
_SNUG = 0.02  # mean distance from the target of a placement that fits as it is
_NEARLY_RIGID = 0.035  # mean distance of a fit from the nearest similarity
_USUAL_POINTS, _USUAL_SAMPLES = 1000, 250  # that the schedules are written for
_DETAIL = 6.0  # a match's score for a unit of the local features' cosine
_LEAST_TRUST = 0.02  # of a point that the network puts outside the overlap
# Of the logarithms of the normals' and the edges' misfit, and of the features' cosine; the gap's
# has 1. Fitted to rank candidates on generated shapes and the validation sets.
_FACING_ENERGY, _STRAIN_ENERGY, _FEATURE_ENERGY = 0.35, 0.4, 1.0
_LEAST_GAP, _LEAST_MISFIT = 8e-4, 1e-2  # what sampling alone leaves must not decide a tie


@dataclass(frozen=True)
class Bend:
    """Bends the source onto the target from several starts, which undoes flips and adds detail."""

    placements: Annotated[int, Field(ge=0, le=16)] = 2  # rigid starts, beside those from maps

    def __call__(self, source: Surface, target: Surface, match: Correspondence) -> Correspondence:
        trials = _Trials(source, target, match)
        # An earlier refinement can overrule features that were right, so both maps get a try.
        maps = [match.map[trials.samples], trials.cosines.argmax(axis=1)]
        from_maps = [trials.from_map(each) for each in maps[: 1 + (maps[0] != maps[1]).any()]]
        # A small overlap fits rigidly in many places, so a placement must then win clearly.
        handicap = max(
            1 - np.average(match.source_overlap, weights=source.mass) / _AMPLE_OVERLAP, 0
        )
        in_doubt = match.opinions is not None and not agreed(source, target, match)
        # People bend, so a rigid start that beats two agreeing maps has left a fused arm on a hip.
        count = self.placements * (3 if in_doubt else match.adviser is None)
        placements = rigid_placements(
            trials.coarse, trials.targets, trials.cosines, trials.trust, count
        )
        starts = [
            *(Start(each, handicap) for each in placements),
            *filter(trials.suits, match.starts),
        ]
        tried = [*from_maps, *map(trials.from_start, starts)]
        tried = [replace(each, energy=each.energy - each.favour(starts)) for each in tried]
        best = min(tried, key=lambda trial: trial.energy)
        lead = min((t.energy - best.energy for t in tried if t.differs(best)), default=np.inf)
        overruled = all(trial.differs(best) for trial in from_maps)
        pose, images = trials.refined(best.pose)
        source_overlap, target_overlap = revised_by_pose(
            source, target, match, pose, overruled=overruled
        )
        return replace(
            match,
            map=images,
            places=_places(trials.targets[0], pose, images),
            source_overlap=source_overlap,
            target_overlap=target_overlap,
            tie=float(np.exp(-((lead / _TIE_GAP) ** 2))),
            pose=pose,
        )


@hookimpl
def dpfm_refinements() -> dict[str, type]:
    return {"bend": Bend}


@dataclass(frozen=True, eq=False)
class _Trial:
    pose: Pose
    energy: float  # lower is better
    start: Start | None  # None for a map

    def differs(self, best: "_Trial") -> bool:
        apart = np.average(length(self.pose.points - best.pose.points), weights=best.pose.support)
        return bool(apart > _DIFFERENT * best.pose.scale)

    def favour(self, starts: list[Start]) -> float:
        """That of the starts where most of it has stayed, whichever it came from."""
        pose, favours = self.pose, [0.0]
        for start in (each for each in starts if each.favour):
            moved = length(pose.points - start.placement(pose.nodes.points)) / pose.scale
            if np.average(moved < _DIFFERENT, weights=pose.support) > 0.5 or self.start is start:
                favours.append(start.favour)
        return max(favours)


class _Trials:
    """Each start is tried on the attention samples; the best is then refined on all points."""

    def __init__(self, source: Surface, target: Surface, match: Correspondence) -> None:
        self._source, self._target, self._match = source, target, match
        self._every, self.coarse = kept(source, Nodes.of_surface)
        # A pull can shape no more detail than the points have, so it keeps its strength on each.
        self._give = len(source.xyz) / _USUAL_POINTS / source.mass.sum()
        self._coarse_give = len(source.samples) / _USUAL_SAMPLES / source.mass.sum()
        self.targets = kept(target, Nodes.of_surface)
        self._around = source.sample_neighbours, source.sample_weights
        onto = self.targets[0]
        mapped = MapPull(
            onto.points[match.map], onto.normals[match.map], match.source_overlap + _LEAST_TRUST
        )
        if (
            opened := parted(
                self._every,
                mapped.places,
                scale_of(self._every, mapped),
                match.source_overlap > 0.5,
            )
        ) is not None:
            self._every, self.coarse = opened, opened.coarsened(len(source.samples))
            self._around = self.coarse.around(opened)
        self.samples = self.coarse.vertices
        self.cosines = match.source_features[self.samples] @ match.target_features.T
        self._every_trust = match.source_overlap.astype(float) + _LEAST_TRUST
        self.trust = self._every_trust[self.samples]
        self._shares = self.trust * self.coarse.mass / (self.trust @ self.coarse.mass)

    def from_map(self, images: np.ndarray) -> _Trial:
        target, stage = self.targets[0], schedules.TAKE_POSE.giving(self._coarse_give)
        mapped = MapPull(target.points[images], target.normals[images], self.trust)
        scale = scale_of(self.coarse, mapped)
        pose = pose_from_map(self.coarse, mapped, scale, stage.first.map_pull, stage.solver_steps)
        return self._tried(solve(pose, stage, [mapped]), schedules.TRY, None)

    def suits(self, start: Start) -> bool:
        return self._first_gap(start) < start.farthest

    def _first_gap(self, start: Start) -> float:
        pose = Pose.rigid(self.coarse, start.placement)
        return self._gap(pose, self.targets[0].closest(pose.points, pose.normals, 0))

    def from_start(self, start: Start) -> _Trial:
        pose, snug = Pose.rigid(self.coarse, start.placement), self._first_gap(start) < _SNUG
        return self._tried(pose, schedules.TRY_SNUG if snug else schedules.TRY, start)

    def _tried(self, pose: Pose, stage: schedules.Stage, start: Start | None) -> _Trial:
        matches = AnyMatch(self.targets[0], self.cosines, self.trust, stage)
        pose = solve(pose, stage.giving(self._coarse_give), [matches])
        return _Trial(
            pose, self._energy(pose, matches.images) + (start.handicap if start else 0), start
        )

    def _gap(self, pose: Pose, images: np.ndarray) -> float:
        target = self.targets[0]
        offsets = pose.points - target.points[images]
        beside = np.maximum(length(offsets) - target.radius, 0)
        return float(
            self._shares @ np.hypot(dot(offsets, target.normals[images]), beside) / pose.scale
        )

    def _energy(self, pose: Pose, images: np.ndarray) -> float:
        (a, b), shares = self.coarse.edges.T, self._shares
        rest = edge_vectors(self.coarse.points, a, b)
        turned = np.einsum("eij,ej->ei", pose.rotations[a] + pose.rotations[b], rest) / 2
        misses = length(edge_vectors(pose.points, a, b) / pose.scale - turned)
        strains = misses / (length(rest) + _LEAST_GAP)
        strain = np.average(strains, weights=np.minimum(shares[a], shares[b]))
        misfit = shares @ (1 - dot(pose.normals, self.targets[0].normals[images]))
        return float(
            np.log(max(self._gap(pose, images), _LEAST_GAP) + _LEAST_GAP)
            + _FACING_ENERGY * np.log(misfit + _LEAST_MISFIT)
            + _STRAIN_ENERGY * np.log(strain + _LEAST_MISFIT)
            - _FEATURE_ENERGY * shares @ self.cosines[np.arange(len(images)), images]
        )

    def refined(self, coarse: Pose) -> tuple[Pose, np.ndarray]:
        """The pose of all points, and their matches."""
        match, rest = self._match, self.coarse.points
        motion = fit_similarity(rest, coarse.points, self._shares)
        bending = self._shares @ length(motion(rest) - coarse.points) / coarse.scale
        stage = schedules.REFINE_RIGID if bending < _NEARLY_RIGID else schedules.REFINE
        pose = coarse.passed_to(self._every, self._around)
        features = match.source_features, match.target_features
        if match.details is not None:  # a ridge or a cusp holds a point that would slide
            weight = (stage.temperature * _DETAIL) ** 0.5
            own, other = (weight * each for each in match.details(coarse.scale))
            features = np.hstack([features[0], own]), np.hstack([features[1], other])
        matches = NearbyMatch(
            self.targets[0], kept(self._target, rings), features, self._every_trust, stage, pose
        )
        return solve(pose, stage.giving(self._give), [matches]), matches.images


def _places(target: Nodes, pose: Pose, images: np.ndarray) -> np.ndarray:
    """(n, 3) the fitted points, held to the tangent plane and the cell of their match."""
    centres, facing = target.points[images], target.normals[images]
    slides = pose.points - centres
    slides -= dot(slides, facing)[:, None] * facing
    slides /= np.maximum(length(slides) / np.sqrt(target.mass.mean()), 1)[:, None]
    return (centres + slides).astype(np.float32)
