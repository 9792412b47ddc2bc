"""Which models get a match graph, and what the export does when a plugin's graph form is wrong."""

from dataclasses import dataclass, replace

import numpy as np
import onnx
import pytest
import torch

from dpfm_core import DpfmError, toolkit
from dpfm_core.nn import relative_scale
from dpfm_core.storage import bundle
from dpfm_export.bundling import checked_match_graph
from dpfm_runtime import Matcher


@dataclass(frozen=True)
class Shift:
    mistake: int = 0

    def __call__(self, source, target, match):
        return replace(match, map=np.maximum(match.map - 1, 0))

    def graph(self, source, target, match):
        shifted = match.map - 1 - self.mistake
        return match._replace(map=torch.where(shifted > 0, shifted, 0))


def test_the_graph_stops_at_the_first_refinement_without_a_form(tiny, provide):
    provide("refinements", shift=Shift)
    graph, trial = checked_match_graph(tiny(refinements=["shift", "zoomout", "shift"]))
    assert [each.name for each in trial.whole.config.refinements] == ["shift"]
    assert "source_refined" in [each.name for each in graph.graph.output]


def test_a_form_that_disagrees_with_numpy_costs_only_the_graph(tiny, provide, caplog):
    provide("refinements", shift=Shift)
    assert checked_match_graph(tiny(refinements=[{"name": "shift", "mistake": 1}])) is None
    assert "of its map differs from NumPy's" in caplog.text


def test_full_resolution_has_no_graph_since_it_compares_all_points_with_all(tiny):
    assert checked_match_graph(tiny(geometry={"resolution": None, "eigenpairs": 16})) is None


def test_a_graph_whose_map_is_out_of_range_gets_one_error(folder, replace_member, pair):
    model = onnx.load(folder / bundle.MATCH)
    for node in model.graph.node:
        for names in node.input, node.output:
            names[:] = ["true_map" if name == "map" else name for name in names]
    model.graph.node.append(onnx.helper.make_node("Neg", ["true_map"], ["map"]))
    replace_member(bundle.MATCH, model.SerializeToString())
    with pytest.raises(DpfmError, match="its outputs are no match"):
        Matcher(folder).match(*pair)


@pytest.mark.parametrize("scale", [0, 0.05, 0.4, 1, 3, 20])
def test_the_scale_on_tensors_is_numpys(scale):
    rng = np.random.default_rng(1)
    source, weights = rng.random((40, 40), "f"), rng.random(40, "f")
    target = source * scale * rng.lognormal(0, 0.3, source.shape).astype("f")
    found = relative_scale(*map(torch.as_tensor, (source, target, weights)))
    assert found.item() == pytest.approx(toolkit.relative_scale(source, target, weights), 1e-5)
