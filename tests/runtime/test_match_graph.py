"""The built-in models' match graphs against the same steps in NumPy, and `match_many`."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest

from dpfm_core import DpfmError
from dpfm_core.config import GeometryConfig
from dpfm_core.data.examples import blob
from dpfm_core.matching.prepared import Prepared
from dpfm_core.preparation.discretise import discretise
from dpfm_core.toolkit import submesh
from dpfm_export.support import unsupported
from dpfm_runtime import Matcher, models
from dpfm_runtime.demo import animal_pair, demo_pair

BENDING = Path(__file__).parents[1] / "fixtures/release_0_5/bending/bundle"


@pytest.fixture(scope="module")
def matcher():
    return Matcher()


@pytest.fixture(scope="module")
def pairs(matcher):
    (scan, body), (part, animal) = (map(matcher.prepare, f()[:2]) for f in (demo_pair, animal_pair))
    return [(scan, body), (part, animal), (body, scan), (part, body), (animal, part)]


def test_the_graph_finishes_a_pair_as_numpy_does(pairs):
    pipeline, pairs = models.pipeline("human"), pairs[:3]
    for pair, found in zip(pairs, pipeline.predict(pairs), strict=True):
        wanted = pipeline.judge(pair, pipeline.refine(pair, pipeline.from_head(pair)))
        same = found.map == wanted.map
        assert same.mean() > 0.98
        places = [pipeline.places(pair, each) for each in (found, wanted)]
        assert np.abs(np.subtract(*places))[same].mean() < 1e-3
        ours, theirs = found.verdict, wanted.verdict
        assert np.abs(ours.point_confidence - theirs.point_confidence).mean() < 0.01
        assert ours.confidence == pytest.approx(theirs.confidence, abs=0.02)


def test_bend_goes_on_from_the_graph_on_the_host():
    pipeline = models.pipeline(BENDING)
    pair = tuple(map(pipeline.prepare, animal_pair()[:2]))
    starts = pipeline.predict([pair])[0], pipeline.from_head(pair)
    assert [each.refinements_done for each in starts] == [1, 0]
    found, wanted = (pipeline.refine(pair, each).map for each in starts)
    assert (found == wanted).mean() > 0.95


@pytest.mark.parametrize("name", ["general", "human"])
def test_the_built_in_graphs_suit_tensorrt_and_cuda_graphs(name):
    model = onnx.load(models.locate(name) / "match.onnx")
    assert unsupported(model) == []
    assert not {"Shape", "If", "Loop"} & {node.op_type for node in model.graph.node}
    for value in [*model.graph.input, *model.graph.output]:
        first, *rest = value.type.tensor_type.shape.dim
        assert first.dim_param == "batch"
        assert all(each.dim_value for each in rest)


def test_the_graph_is_passed_over_where_it_would_compute_something_else(pairs, tmp_path):
    def predicted(model="human", **options):
        return Matcher(model, **options)._pipeline.predict(pairs[:1])[0]

    assert predicted().verdict is not None
    assert predicted(refinements=["consistency"]).refinements_done == 0
    assert predicted("general").refinements_done == 0  # the second opinion comes first
    edited = shutil.copytree(models.locate("human"), tmp_path / "edited") / "manifest.json"
    manifest = json.loads(edited.read_text())
    manifest["config"]["all_present"] = "both"
    edited.write_text(json.dumps(manifest))
    assert predicted(edited.parent).target_overlap.min() == 1


def test_a_shape_with_fewer_points_than_the_graph_goes_through_the_head(pairs):
    pipeline, shape = models.pipeline("human"), blob(500)
    small = Prepared(shape, discretise(shape, GeometryConfig(resolution=300)))
    found = pipeline.predict([pairs[0], (small, pairs[0][1]), pairs[2]])
    assert [each.verdict is None for each in found] == [False, True, False]


def test_a_small_part_is_bent_into_place_unless_other_refinements_are_chosen():
    _, body, _, parts = demo_pair()
    in_part = np.isin(parts, ["left arm", "left hand"])
    arm, matcher = submesh(body.vertices, body.faces, in_part), Matcher("human")
    found = matcher.match(arm, body).map
    np.testing.assert_array_equal(found, Matcher("human", refinements="bend").match(arm, body).map)
    assert (found != Matcher("human", refinements="none").match(arm, body).map).any()
    assert in_part[found].mean() > 0.9


def test_many_pairs_get_their_own_models_and_matches(matcher, pairs):
    matches = list(matcher.match_many(iter(pairs)))
    assert [each.model for each in matches[:3]] == ["human", "general", "human"]
    for pair, found in zip(pairs, matches, strict=True):
        wanted = matcher.match(*pair)
        assert (found.source, found.target, found.model) == (*(x.shape for x in pair), wanted.model)
        assert (found.map == wanted.map).mean() > 0.98


def test_many_sources_are_read_late_and_a_bad_one_loses_no_earlier_match(matcher, pairs):
    (scan, body), taken = pairs[0], []

    def sources():
        for number in range(1000):
            taken.append(number)
            yield "absent.ply" if number == 2 else scan

    matches = matcher.match_many(sources(), body)
    assert [next(matches).source for _ in range(2)] == [scan.shape] * 2
    with pytest.raises(DpfmError, match=r"absent\.ply"):
        next(matches)
    assert len(taken) < 100


def test_what_is_no_list_of_pairs_is_refused(matcher):
    with pytest.raises(DpfmError, match="not one path"):
        matcher.match_many("scans", "body.obj")
    with pytest.raises(DpfmError, match=r"item 0 is no \(source, target\) pair"):
        next(matcher.match_many(["scan.ply"]))
