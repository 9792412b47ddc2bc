"""The frames of a rig's clips, compared with a fit; and from that, where the clips are played."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core.geometry.arrays import dot
from dpfm_core.geometry.similarity import Similarity, fit_similarity
from dpfm_core.rigging.articulation import Articulation
from dpfm_core.rigging.rig import stacked

UP = np.array([0.0, 1.0, 0.0])  # glTF's
_FRAME_RATE = 30
_MOST_FRAMES, _MOST_MOTIONS = 1500, 200_000  # the second counts every node
_EVERY = 10  # of the samples
# Shares of the root of the area:
_RIGID, _NOISE = 1e-5, 0.002
_ALIKE = 0.02  # a frame that is this near to the fit has its pose
_SHIFT, _GROWTH, _LEAN = 0.15, 0.1, np.radians(25)  # that a pose alone may give a body


@dataclass(frozen=True, eq=False)
class Frames:
    """The first is the rest pose."""

    motions: np.ndarray  # (p, nodes, 3, 4) from the `Articulation`'s frame to the rig's file
    points: np.ndarray  # (p, s, 3) some samples, in the rig's file
    goals: np.ndarray  # (s, 3) the same in the fit, in its coordinates
    areas: np.ndarray  # (s,) with a sum of 1
    stages: list[Similarity]  # that best take each frame to the fit
    misses: np.ndarray  # (p,) what those leave
    unmoved_misses: np.ndarray  # (p,)

    @classmethod
    def of(cls, body: Articulation) -> "Frames":
        skeleton, clips = body.rig.skeleton, [each for each in body.rig.clips if each.moves_nodes]
        most = min(_MOST_FRAMES, _MOST_MOTIONS / len(skeleton.names))
        rate = min(_FRAME_RATE, most / (sum(each.duration for each in clips) + 1e-9))
        in_file = np.vstack([np.column_stack([body.size * np.eye(3), body.centre]), [0, 0, 0, 1]])
        motions = [np.tile(in_file[:3], (len(skeleton.names), 1, 1))]
        for clip in clips[:: 1 + int(len(clips) / most)]:
            times = np.linspace(0, clip.duration, int(rate * clip.duration) + 1)
            motions.extend(skeleton.motions(skeleton.during(clip, times)) @ in_file)
        rows, areas = body.sampled[::_EVERY], body.samples.areas[::_EVERY]
        points, areas = np.array([rows @ stacked(each) for each in motions]), areas / areas.sum()
        goals = body.to_target(body.samples.blend[::_EVERY] @ body.moved)
        stages = [fit_similarity(each, goals, areas) for each in points]
        staged = np.array([stage(each) for stage, each in zip(stages, points, strict=True)])
        misses, unmoved = (
            np.sqrt(dot(gaps, gaps) @ areas) / body.to_target.scale
            for gaps in (staged - goals, points - goals)
        )
        return cls(np.array(motions), points, goals, areas, stages, misses, unmoved)


def stage_of(body: Articulation) -> tuple[Similarity, bool]:
    """From the rig's coordinates to the fit's, and whether it takes the rig's ground to the fit's
    rather than its middle. It is the identity if both seem to be in the same coordinates."""
    frames, same = Frames.of(body), Similarity.unturned(1.0)
    misses, as_near = frames.misses, 1.5 * frames.misses.min() + _NOISE
    if misses[0] < _RIGID:
        return frames.stages[0], False
    if frames.unmoved_misses.min() < as_near:
        return same, True
    if misses.min() < _ALIKE:
        return frames.stages[0 if misses[0] < as_near else misses.argmin()], False
    rest, goals = frames.points[0], frames.goals
    rotation, scale = frames.stages[0].rotation, body.to_target.scale / body.size
    near = np.linalg.norm(frames.areas @ (goals - rest)) < _SHIFT * body.size
    if near and Rotation.from_matrix(rotation).magnitude() < _LEAN and abs(scale - 1) < _GROWTH:
        return same, True
    for up in np.eye(3)[1:]:  # scans have y or z up
        if up @ rotation @ UP > np.cos(_LEAN):
            rotation = Rotation.align_vectors(up, rotation @ UP)[0].as_matrix() @ rotation
    turned, up = scale * rest @ rotation.T, rotation @ UP
    shift = frames.areas @ (goals - turned)
    shift += up * ((goals @ up).min() - ((turned + shift) @ up).min())
    return Similarity(rotation, scale, shift), True
