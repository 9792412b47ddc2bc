"""`fmap` and `vertex_confidence` describe the map that the user gets, whichever step made it."""

from dataclasses import replace

import numpy as np
import pytest

from dpfm_core import Shape
from dpfm_core.data.examples import blob
from dpfm_core.toolkit import working_surface
from dpfm_runtime import Match, Matcher
from dpfm_runtime.demo import animal_pair, demo_pair
from dpfm_runtime.results.remapping import described_again

_, BODY, _, PARTS = demo_pair()
PART, ANIMAL, _ = animal_pair()


def misfit(match):
    """Between its `fmap` and the least-squares one that carries functions as its map does."""
    source, target = working_surface(match.source), working_surface(match.target)
    size, own = len(match.fmap), source.vertex_of
    carried = target.surface.evecs[target.point_of[match.map[own]], :size]
    carried *= match.source_overlap[own, None]
    roots = np.sqrt(source.surface.mass)[:, None]
    wanted = np.linalg.lstsq(roots * source.surface.evecs[:, :size], roots * carried)[0]
    return np.linalg.norm(match.fmap - wanted) / np.linalg.norm(wanted)


@pytest.fixture(scope="module")
def unrefined():
    return Matcher("general", refinements="none")


def test_the_fmap_is_that_of_the_bent_map(unrefined):
    assert misfit(Matcher("general", refinements="bend").match(PART, ANIMAL)) < 0.1
    assert misfit(unrefined.match(PART, ANIMAL)) > 0.2


def test_the_fmap_is_that_of_the_hinted_map_on_the_unmirrored_source(unrefined):
    mirrored = Shape(BODY.vertices * [-1, 1, 1], BODY.faces[:, ::-1])
    hand = np.flatnonzero(PARTS == "left hand")[0]
    assert misfit(unrefined.match(mirrored, BODY, hints=[(hand, hand)])) < 0.1


def test_the_fmap_is_that_of_the_precise_map_also_after_loading(unrefined, tmp_path):
    pair = blob(1500, 0.3, cut=True), blob(1600)
    (match := unrefined.match(*pair)).save(tmp_path / "m.npz")
    for each in match, Match.load(tmp_path / "m.npz", *pair):
        precise = each.precise("similarity")
        assert misfit(precise) < 0.01
        assert np.abs(precise.vertex_confidence - each.vertex_confidence).max() > 0.001


@pytest.mark.parametrize("at_hand", [True, False], ids=["fresh", "loaded"])
def test_a_vertexs_confidence_follows_its_match(unrefined, at_hand):
    right = unrefined.match(BODY, BODY)
    right = right if at_hand else replace(right, workings=None)
    arm, found = np.isin(PARTS, ["left arm", "left hand"]), right.map.copy()
    found[arm] = np.resize(np.flatnonzero(PARTS == "right leg"), arm.sum())
    wrong = described_again(replace(right, map=found), right)

    def odds(match, rows):
        return np.median(match.vertex_confidence[rows] / (1 - match.vertex_confidence[rows]))

    assert odds(wrong, arm) < (0.05 if at_hand else 0.5) * odds(right, arm)
    assert odds(wrong, ~arm) > 0.7 * odds(right, ~arm)
    mended = described_again(replace(wrong, map=right.map), wrong)
    np.testing.assert_allclose(mended.vertex_confidence, right.vertex_confidence, atol=1e-3)
