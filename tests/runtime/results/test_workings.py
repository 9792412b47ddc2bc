"""What a match keeps of its making, and what it lets go."""

import gc
import pickle
import weakref
from dataclasses import replace

import numpy as np
import pytest

from dpfm_core.data.examples import blob
from dpfm_runtime import Matcher
from dpfm_runtime.results.workings import workings_of

PAIR = blob(500, 0.1), blob(600)


def posing(source, target, match):
    return replace(match, pose="pose")


def shifting_in_place(source, target, match):
    match.map[:] = np.roll(match.map, 1)
    return match


def matched(*steps, **options):
    matcher = Matcher("human", refinements=[])
    matcher._pipeline._refinements = [(step.__name__, step) for step in steps]
    return matcher.match(*PAIR, **options)


def pose(match):
    return workings_of(match).correspondence.pose


@pytest.fixture(scope="module")
def match():
    return matched(posing, lambda source, target, match: replace(match, tie=0.1))


def test_a_pose_lasts_until_the_map_changes(match):
    assert pose(match) == pose(replace(match, confidence=0.1)) == "pose"
    assert pose(matched(posing, shifting_in_place)) is None
    assert pose(matched(posing, hints=[(0, 300)])) is None
    assert pose(replace(match, map=match.map[::-1])) is None
    assert workings_of(replace(match, target=blob(600, 0.3))) is None


def test_a_pickled_match_holds_only_its_own_arrays_and_shapes(match):
    content = pickle.dumps(match)
    assert len(content) < 200_000  # the features alone are a megabyte
    np.testing.assert_array_equal(pickle.loads(content).map, match.map)


def test_matches_share_their_template_and_do_not_keep_the_model_alive():
    matcher = Matcher("general")
    first, second = matcher.match_many([PAIR[0]] * 2, PAIR[1])
    backend = weakref.ref(matcher._pipeline.backend)
    del matcher
    gc.collect()
    assert backend() is None
    assert workings_of(first).target is workings_of(second).target
