"""The steps of a match around a made-up network, so that the truth and the mistake are known."""

from dataclasses import replace

import numpy as np
import pytest

from dpfm_core import DpfmError, Shape
from dpfm_core.config import ModelConfig
from dpfm_core.data.examples import blob, sphere
from dpfm_core.geometry.arrays import length, unit
from dpfm_core.matching.feeds import HeadOutput
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import mirror_image
from dpfm_core.preparation.discretise import discretise
from dpfm_core.toolkit import nearest, submesh

BALL = sphere(3000)
CAP = Shape(*submesh(BALL.vertices, BALL.faces, BALL.vertices[:, 2] > 0.5))
GEOMETRY = {"resolution": 400, "eigenpairs": 8, "centre": False}


class Sliding:
    """On a ball, it takes each direction for the one that `turn` makes of it."""

    match_graph = None
    nearest = staticmethod(nearest)

    def __init__(self, turn=(1, 1, 1), overlap=0.8):
        self.turn, self.overlap = np.float32(turn), overlap

    def encode(self, surface):
        return unit(surface.xyz)

    def head(self, source, target):
        source = source * self.turn
        reached = np.where((target @ source.T).max(axis=1) > 0.99, 0.8, 0.2).astype(np.float32)
        present = np.full(len(source), self.overlap, np.float32)
        return HeadOutput(source, target, present, reached, np.eye(4))


def started(network, source=CAP, **settings):
    settings |= {"geometry": GEOMETRY, "fmap": {"size": 4}, "point_map": "features"}
    steps = Pipeline(ModelConfig(**settings), network, find_subject=False)
    pair = steps.prepare(source), steps.prepare(BALL)
    return steps, pair, steps.predict([pair])[0]


def true_hints(*directions):
    own = nearest(unit(np.array(directions, float)), CAP.vertices)
    return np.column_stack([own, nearest(CAP.vertices[own], BALL.vertices)])


def error(steps, pair, match):
    return length(BALL.vertices[steps.lift(pair, match)] - pair[0].shape.vertices).mean()


HINTS = true_hints([1, 0, 0.8], [-0.5, 0.9, 0.8], [-0.5, -0.9, 0.8])


def test_hints_move_a_misplaced_part_and_its_overlap():
    steps, pair, match = started(Sliding([1, -1, -1]))
    steered = steps.steer(pair, replace(match, tie=1.0), HINTS)
    assert error(steps, pair, match) > 1
    assert error(steps, pair, steered) < 0.35
    heights = unit(pair[1].discretised.surface.xyz)[:, 2]
    assert (steered.target_overlap[heights > 0.7] > 0.5).mean() > 0.9
    assert (steered.target_overlap[heights < 0] < 0.5).all()
    assert steps.judge(pair, steered).verdict.doubt is None
    cosines = (steered.source_features * steered.target_features[steered.map]).sum(axis=1)
    assert cosines.min() > 0  # or the lift would draw each match back


def test_the_steered_fmap_carries_a_function_as_the_truth_does():
    steps, pair, match = started(Sliding([1, -1, -1]))
    fmap, (source, target) = steps.steer(pair, match, HINTS).fmap, steps.surfaces(pair)
    coefficients = target.evecs[:, :4].T @ (target.mass * unit(target.xyz)[:, 1])
    carried = source.evecs[:, :4] @ fmap @ coefficients
    assert np.corrcoef(carried, unit(source.xyz)[:, 1])[0, 1] > 0.9


@pytest.mark.parametrize("count", [1, 3])
def test_hints_leave_a_right_map_alone_although_the_part_has_another_scale(count):
    steps, pair, match = started(Sliding())
    steered = steps.steer(pair, match, HINTS[:count])
    assert (steered.map == match.map).mean() > 0.98
    np.testing.assert_array_equal(steered.target_overlap, match.target_overlap)


def test_a_step_that_moves_a_match_moves_its_place():
    steps, pair, match = started(Sliding([1, -1, -1]))
    placed = replace(match, places=pair[1].discretised.surface.xyz[match.map])
    assert error(steps, pair, steps.steer(pair, placed, HINTS)) < 0.2


@pytest.mark.parametrize(("present", "least"), [("source", [1, 0.2]), ("both", [1, 1])])
def test_a_side_can_be_declared_present(present, least):
    match = started(Sliding(), all_present=present)[2]
    assert [match.source_overlap.min(), match.target_overlap.min()] == pytest.approx(least)


def test_an_output_that_is_not_finite_gets_one_error():
    with pytest.raises(DpfmError, match="not finite"):
        started(Sliding(overlap=np.nan))


@pytest.mark.parametrize(("height", "small"), [(0.85, True), (0.3, False)])
def test_only_a_small_part_gets_its_own_refinements(height, small):
    part = Shape(*submesh(BALL.vertices, BALL.faces, BALL.vertices[:, 2] > height))
    steps, pair, match = started(Sliding(), part, small_part_refinements=["zoomout"])
    match = replace(match, target_overlap=(match.target_overlap > 0.5) * 1.0)
    assert (steps.refine(pair, match).fmap is not match.fmap) == small


@pytest.mark.parametrize("resolution", [300, None])
def test_a_mirror_image_is_what_preparing_the_mirrored_shape_gives(resolution):
    config = ModelConfig(geometry={"resolution": resolution, "eigenpairs": 32})
    mirror = mirror_image(Pipeline(config, Sliding()).prepare(blob(900, cut=True)))
    wanted = discretise(mirror.shape, config.geometry)
    for name in ("xyz", "normals", "descriptors"):
        found = getattr(mirror.discretised.surface, name)
        np.testing.assert_allclose(found, getattr(wanted.surface, name), atol=2e-3)
    np.testing.assert_allclose(mirror.discretised.vertices, wanted.vertices, atol=1e-5)
