"""Two scans of one rigid thing are placed by the local level."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.data.examples import sphere
from dpfm_core.data.partiality import submesh
from dpfm_core.geometry.arrays import length
from dpfm_runtime import Matcher

TURN = Rotation.random(rng=0)


@pytest.fixture(scope="module")
def matcher():
    return Matcher("general")


def rock(count):
    ball, rng = sphere(count), np.random.default_rng(0)
    waves = np.sin(ball.vertices @ rng.normal(0, 5, (3, 30)) + rng.uniform(0, 6, 30))
    return Shape(ball.vertices * (1 + 0.02 * waves.sum(axis=1, keepdims=True)), ball.faces)


def view(count, direction):
    whole = rock(count)
    return submesh(whole.vertices, whole.faces, sphere(count).vertices @ direction > 0)


@pytest.mark.parametrize(("unit", "cloud"), [(1, False), (25.4, False), (1, True)])
def test_views_that_share_half_are_placed_to_the_nearest_vertex(matcher, unit, cloud):
    (points, faces), target = view(9000, [1, 0, 0]), view(8000, [0, 1, 0])
    moved = unit * TURN.apply(points) + 3
    match = matcher.match(moved if cloud else (moved, faces), target)
    inside, outside = points[:, 1] > 0.1, points[:, 1] < -0.1
    assert length(target[0][match.map] - points)[inside].mean() < 0.02  # edges are 0.045 long
    assert (match.source_overlap[inside] > 0.5).mean() > 0.95
    assert (match.source_overlap[outside] < 0.5).mean() > 0.95
    assert match.confidence > 0.9
    assert not match.mirrored


def test_a_shape_with_a_moved_part_is_bent_and_not_placed(matcher):
    whole = rock(4000)
    angles = 0.6 * np.clip(whole.vertices[:, 2] - 0.3, 0, None)
    twisted = Rotation.from_rotvec(np.outer(angles, [1, 0, 0])).apply(whole.vertices)
    motions = [
        matcher.match((TURN.apply(points), whole.faces), whole).workings.correspondence.motion
        for points in (whole.vertices, twisted)
    ]
    assert motions[0] is not None
    assert motions[1] is None


def test_the_network_is_not_asked_about_congruent_shapes(matcher, monkeypatch):
    asked = []
    backend = matcher._pipeline.backend
    encode = backend.encode
    monkeypatch.setattr(backend, "encode", lambda surface: asked.append(1) or encode(surface))
    (points, faces), target = view(4000, [1, 0, 0]), view(3500, [0, 1, 0])
    source = TURN.apply(points), faces
    plain = matcher.match(source, target)
    precise = plain.precise()
    assert not asked
    inside = points[:, 1] > 0.1
    assert length(precise.registration.vertices - points)[inside].mean() < 0.004  # no sliding
    assert precise.vertex_confidence[inside].mean() > 0.9

    vertex = int(points[:, 1].argmax())
    hinted = matcher.match(source, target, hints=[(vertex, plain.map[vertex])], mirror="never")
    assert asked  # hints choose again by the features
    assert (hinted.map == plain.map)[inside].mean() > 0.5
