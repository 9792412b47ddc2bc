import numpy as np
import onnx
import pytest
from onnx import TensorProto

from dpfm_core import DpfmError
from dpfm_core.network.checkpoint import load_model
from dpfm_core.storage import bundle
from dpfm_export import export
from dpfm_export.graphs import head_feed
from dpfm_export.verify import as_arrays, run_on_cpu


def test_the_rounding_is_real_and_small(exported):
    assert 10 * exported.difference < exported.fp16_difference < 2e-2


@pytest.mark.parametrize("name", list(bundle.HALF))
def test_half_graphs_agree_with_float32_on_the_cpu(exported, checkpoint, surfaces, name):
    model = load_model(checkpoint)
    feed = as_arrays(model.extractor_inputs(surfaces[2]) | head_feed(model, *surfaces[2:]))
    exact, half = (onnx.load(exported.bundle / each) for each in (name, bundle.HALF[name]))
    onnx.checker.check_model(half, full_check=True)
    assert (exact.graph.input, exact.graph.output) == (half.graph.input, half.graph.output)
    outputs = [each.name for each in exact.graph.output]
    wanted, found = (run_on_cpu(graph, feed, outputs) for graph in (exact, half))
    for each in outputs:
        assert np.linalg.norm(found[each] - wanted[each]) < 2e-2 * np.linalg.norm(wanted[each])


def test_the_solve_and_all_between_it_and_the_features_stay_float32(exported):
    graph = onnx.shape_inference.infer_shapes(onnx.load(exported.bundle / "head.fp16.onnx")).graph
    types = {each.name: each.type.tensor_type.elem_type for each in graph.value_info}
    makers = {name: node for node in graph.node for name in node.output}
    seen, pending = set(), ["fmap"]
    while pending:
        name = pending.pop()
        if name in makers and name not in seen and not name.endswith(("_refined", "_overlap")):
            seen.add(name)
            if makers[name].op_type != "Sigmoid":  # the predicted overlap, under any name
                pending += makers[name].input
    assert sum(makers[name].op_type == "MatMul" for name in seen) >= 4
    assert any(name.startswith("solve/") for name in seen)
    assert {types[name] for name in seen - {"fmap"}} == {TensorProto.FLOAT}
    assert TensorProto.FLOAT16 in types.values()


def test_a_model_that_overflows_in_half_precision_is_refused(
    checkpoint, tmp_path, skip_tracing, monkeypatch
):
    from dpfm_export import gpu

    halve = gpu.to_half

    def overflowing(graph, *feeds):
        half = halve(graph, *feeds)
        weights = next(each for each in half.graph.initializer if each.name.endswith("last.weight"))
        large = onnx.numpy_helper.to_array(weights) * np.float32(1e7)
        weights.CopyFrom(onnx.numpy_helper.from_array(large, weights.name))
        return half

    monkeypatch.setattr(gpu, "to_half", overflowing)
    with pytest.raises(DpfmError, match=r"between float16 and PyTorch .* without --fp16"):
        export(checkpoint, tmp_path / "bundle", fp16=True)
    assert not list(tmp_path.iterdir())
