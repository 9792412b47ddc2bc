"""A fit, put right by the rig: what bones can explain need not be left to a sliding surface.

Lengths are shares of the root of the area.
"""

import numpy as np
from scipy import sparse

from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.search.closest import ClosestPoints
from dpfm_core.rigging.articulation import FIT_ERROR, Articulation, BonePose, Pulling, certainty
from dpfm_core.rigging.frames import Frames
from dpfm_core.rigging.overlay import Overlay
from dpfm_core.rigging.rig import RiggedMesh
from dpfm_core.rigging.samples import SkinSamples, blend_matrix

_REACHES = np.geomspace(0.03, 0.005, 14)  # gaps well over these are outliers, step by step
_FROM_A_FRAME = 8  # the last of those steps
_FRAMES_TRIED = 200
_LEAST_ERROR = 0.001
_TIGHT = 0.02  # the give of a rig on its own character
_OWN_CHARACTER = 0.002  # a gap that remeshing alone may leave
_CLEARLY = 0.7  # of the gap, that other proportions must leave to be believed
_EXPLAINED = 0.006  # the gap at which the bones and the fit count alike


class _ArticulatedIcp:
    def __init__(self, body: Articulation, overlay: Overlay) -> None:
        found, covered = overlay.found, overlay.covered
        target = overlay.receiver.moved(body.to_target.inverse()(overlay.receiver.vertices))
        self._body, self._target, self._normals = body, target, unit(target.vector_areas)
        self._closest = ClosestPoints(target.vertices, target.faces)
        own, others = body.samples, SkinSamples.of(target)
        self._points, self._facing = others.blend @ target.vertices, self._normals[others.faces]
        self._present = own.areas * (own.blend @ (found * 1.0))
        self._covered = others.areas * (others.blend @ (covered * 1.0) + 1e-9)

    def nearest_frame(self) -> BonePose:
        """Of the rest pose and the clips' frames, the one that lies closest to the target."""
        body, frames = self._body, Frames.of(self._body)

        def gap(number: int) -> float:
            points = body.to_target.inverse()(frames.stages[number](frames.points[number]))
            on_target = blend_matrix(self._target, *self._closest(points)) @ self._target.vertices
            return float(length(points - on_target) @ frames.areas)

        best = min(np.argsort(frames.misses)[:_FRAMES_TRIED], key=gap)
        motions, stage, back = frames.motions[best], frames.stages[best], body.to_target.inverse()
        joints = np.einsum("nij,nj->ni", motions[..., :3], body.joints) + motions[..., 3]
        turns = back.rotation @ stage.rotation @ Arap.rotations(motions[..., :3] / body.size)
        scales = np.full(len(joints), back.scale * stage.scale * body.size)
        return BonePose(turns, scales, back(stage(joints)))

    def __call__(self, pose: BonePose, give: float, steps: int = 0) -> tuple[float, BonePose]:
        """The root mean square gap from the target to the skin, and the pose that leaves it."""
        body, own = self._body, self._body.samples
        for reach in _REACHES[-steps:]:
            motions = body.motions(pose)
            posed = body.rest.moved(body.skinning @ motions)
            facing, points = unit(posed.vector_areas), own.blend @ posed.vertices
            ahead, shares = self._closest(points, facing[own.faces], reach)
            goals = blend_matrix(self._target, ahead, shares) @ self._target.vertices
            search = ClosestPoints(posed.vertices, posed.faces)
            back, shares = search(self._points, self._facing, reach)
            rows = sparse.vstack([body.sampled, blend_matrix(posed, back, shares) @ body.skinning])
            ours = facing[np.r_[own.faces, back]]
            theirs = np.vstack([self._normals[ahead], self._facing])
            planes, goals = unit(ours + theirs), np.vstack([goals, self._points])
            goals -= planes * np.median(dot(goals - rows @ motions, planes))  # as of clothes
            gaps = length(goals - rows @ motions)
            weights = np.r_[self._present, self._covered] * dot(ours, theirs).clip(0) / 2
            weights *= certainty(max(2 * np.median(gaps), _LEAST_ERROR))
            weights /= (1 + (gaps / reach) ** 2) ** 2
            strays = length(own.blend @ body.moved - points) / (2 * FIT_ERROR)
            following = body.following((reach / _REACHES[0]) ** 2 / (1 + strays**2))
            pulling = Pulling.to_planes(rows.tocsr(), goals, planes, weights) + following
            pose = body.step(pose, pulling, give=give)
        left = gaps[len(ahead) :].clip(max=_REACHES[0])
        return float(np.sqrt(np.average(left**2, weights=self._covered))), pose


def snug_fit(rig: RiggedMesh, overlay: Overlay) -> np.ndarray:
    """(v, 3) in place of the fitted vertices.

    The rig is posed onto the target, with its own proportions if those will do. The closer it
    comes, the less the fit counts.
    """
    if not len(rig.joints) or not overlay.has_surfaces:
        return overlay.moved
    body = Articulation(rig, overlay.moved)
    icp, start = _ArticulatedIcp(body, overlay), body.fitted()
    tried = icp(start, _TIGHT), icp(icp.nearest_frame(), _TIGHT, _FROM_A_FRAME)
    gap, pose = min(tried, key=lambda each: each[0])
    if gap > _OWN_CHARACTER and (loose := icp(start, 1.0))[0] < _CLEARLY * gap:
        gap, pose = loose
    points, doubt = body.skinning @ body.motions(pose), gap**6 / (gap**6 + _EXPLAINED**6)
    placed = body.to_target(points + doubt * (body.moved - points))
    return np.where(np.isfinite(overlay.moved), placed, np.nan)
