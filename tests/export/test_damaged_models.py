"""Bundles and checkpoints that are damaged, changed or too new."""

import json
import os

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

from dpfm_core import DpfmError
from dpfm_core.storage.graph_file import input_shapes, standard_operators
from dpfm_export import export
from dpfm_runtime import Matcher


def refusal(model):
    with pytest.raises(DpfmError) as caught:
        Matcher(model, "cpu")
    assert "\n" not in str(caught.value)
    assert str(model) in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("name", ["extractor.onnx", "head.onnx", "manifest.json"])
def test_a_file_cut_short_missing_or_linked_from_outside(folder, name):
    path = folder / name
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2])
    assert f"{name}: damaged" in refusal(folder)
    path.unlink()
    assert name in refusal(folder)
    (folder.parent / name).write_bytes(content)
    path.symlink_to(folder.parent / name)
    assert "leads out of the bundle" in refusal(folder)


def test_a_pipe_or_a_loop_of_links_in_place_of_a_graph(folder):
    (folder / "head.onnx").unlink()
    os.mkfifo(folder / "head.onnx")
    assert "not an ordinary file" in refusal(folder)
    (folder / "head.onnx").unlink()
    (folder / "head.onnx").symlink_to("head.onnx")
    assert "cannot read" in refusal(folder)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2, "new_field": 1}, "upgrade dpfm-core"),
        ({"format_version": "1"}, "no valid format version"),
        ({"sha256": {}}, "changed since the export"),
        ({"extractor": "pickle"}, "extractor"),
        ({"config": {"features": -1}}, "features"),
    ],
)
def test_a_changed_manifest(folder, changes, cause):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    assert cause in refusal(folder)


def in_file(tensor, location):
    tensor.ClearField("raw_data")
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=location)
    return tensor


def test_weights_in_another_file_are_not_read(folder, replace_member, monkeypatch):
    graph = onnx.load(folder / "head.onnx")
    weights = max(graph.graph.initializer, key=lambda each: len(each.raw_data))
    (folder.parent / "outside.bin").write_bytes(weights.raw_data)
    monkeypatch.chdir(folder.parent)  # where a runtime looks, for a graph given as bytes
    in_file(weights, "outside.bin")
    replace_member("head.onnx", graph.SerializeToString())
    assert "keeps weights in another file" in refusal(folder)


def test_every_place_that_can_hold_a_tensor_is_inspected():
    tensor = in_file(numpy_helper.from_array(np.ones(1, np.float32), "w"), "outside.bin")
    sparse = onnx.SparseTensorProto(values=tensor)
    inner = onnx.GraphProto(initializer=[tensor])
    graphs = [inner, onnx.GraphProto(sparse_initializer=[sparse])]
    for value in [tensor, [tensor], sparse, [sparse], inner, [inner]]:
        graphs.append(onnx.GraphProto(node=[helper.make_node("Constant", [], ["y"], value=value)]))
    for graph in graphs:
        with pytest.raises(DpfmError, match="another file"):
            standard_operators(onnx.ModelProto(graph=graph).SerializeToString(), "g")


def test_operators_beyond_plain_onnx_are_refused(folder, replace_member):
    original = (folder / "head.onnx").read_bytes()
    graph = onnx.load_from_string(original)
    node = next(each for each in graph.graph.node if each.op_type == "Relu")
    node.op_type, node.domain = "Gelu", "com.microsoft"  # onnxruntime would run this one
    replace_member("head.onnx", graph.SerializeToString())
    assert "operators of 'com.microsoft'" in refusal(folder)
    graph = onnx.load_from_string(original)
    graph.functions.add(name="Relu")
    replace_member("head.onnx", graph.SerializeToString())
    assert "operators of its own" in refusal(folder)


def test_the_wrong_graph_or_no_graph_under_a_right_checksum(folder, replace_member):
    replace_member("head.onnx", (folder / "extractor.onnx").read_bytes())
    assert "unknown input" in refusal(folder)
    for content in [b"", b"not a graph", b"\x3a\xff\xff\xff\x7f"]:
        replace_member("head.onnx", content)
        assert "head.onnx" in refusal(folder)


def test_the_reader_agrees_with_the_onnx_package(exported):
    for path in exported.bundle.glob("*.onnx"):
        graph = onnx.load(path).graph
        assert standard_operators(path.read_bytes(), path) == {n.op_type for n in graph.node}
        assert input_shapes(path.read_bytes(), path) == {
            each.name: [axis.dim_value or None for axis in each.type.tensor_type.shape.dim]
            for each in graph.input
        }


def test_the_reader_raises_only_our_error_on_noise():
    from dpfm_core.gpu.search import GRAPH

    rng, refused = np.random.default_rng(0), 0
    for _ in range(500):
        content = np.frombuffer(GRAPH.read_bytes(), np.uint8).copy()
        content[rng.integers(len(content), size=3)] = rng.integers(256, size=3)
        try:
            standard_operators(content.tobytes(), "g")
            input_shapes(content.tobytes(), "g")
        except DpfmError:
            refused += 1
    assert 0 < refused < 500


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_bad_checkpoints_are_refused_by_export_and_matcher(checkpoint, tmp_path):
    good = torch.load(checkpoint, weights_only=True)
    name, first = next(iter(good["weights"].items()))
    path = tmp_path / "bad.pt"
    cases = [
        (None, "damaged"),
        ([1, 2], "not a checkpoint"),
        (good | {"format_version": 2}, "upgrade dpfm-core"),
        (good | {"notice": MakesAFolder(tmp_path / "ran")}, "holds code"),
        (good | {"weights": good["weights"] | {name: first[:1]}}, "do not fit"),
        (good | {"weights": good["weights"] | {name: first * np.nan}}, "not finite"),
    ]
    for content, cause in cases:
        if content is None:
            path.write_bytes(checkpoint.read_bytes()[:5000])
        else:
            torch.save(content, path)
        assert cause in refusal(path)
        with pytest.raises(DpfmError, match=cause):
            export(path)
    assert list(tmp_path.iterdir()) == [path]
