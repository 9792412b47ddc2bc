import json
import logging
import shutil
import zipfile

import numpy as np
import onnx
import pytest
import torch
from torch import nn

from dpfm_cli.export import main
from dpfm_core import DpfmError
from dpfm_core.network.checkpoint import save_checkpoint
from dpfm_core.plugin.registry import registry
from dpfm_core.storage import bundle
from dpfm_export import export
from dpfm_export.bundling import _check_support, check_extractor, checked_head
from dpfm_export.graphs import extractor_graph
from dpfm_export.support import unsupported
from dpfm_runtime import Matcher


def built_in(kind):
    return [entry.name for entry in registry.entries(kind) if entry.origin == "dpfm-core"]


def assert_same_match(first, second):
    assert (first.map == second.map).mean() > 0.97
    np.testing.assert_allclose(first.source_overlap, second.source_overlap, atol=1e-3)
    np.testing.assert_allclose(first.target_overlap, second.target_overlap, atol=1e-3)
    assert np.linalg.norm(first.fmap - second.fmap) < 2e-3 * np.linalg.norm(second.fmap)


def test_a_bundle_matches_as_its_checkpoint_does(exported, checkpoint, pair):
    assert exported.bundle == checkpoint.with_suffix("")
    assert exported.extractor_in_onnx
    assert bundle.read_manifest(exported.bundle).notice == "for tests only"
    assert_same_match(Matcher(exported.bundle).match(*pair), Matcher(checkpoint).match(*pair))


def test_the_built_in_architecture_suits_tensorrt_and_names_no_source_file(exported):
    graphs = list(exported.bundle.glob("*.onnx"))
    assert len(graphs) == 5
    for path in graphs:
        assert unsupported(onnx.load(path)) == []
        assert b"dpfm_core" not in path.read_bytes()


@pytest.mark.parametrize("mask", built_in("mask"))
def test_each_mask_agrees_with_pytorch_and_suits_tensorrt(tiny, surfaces, mask):
    graph, difference = checked_head(tiny(mask, overlap="mlp"), surfaces)
    assert difference < 1e-3
    assert unsupported(graph) == []


@pytest.mark.parametrize("name", built_in("extractor"))
def test_each_extractor_agrees_with_pytorch_and_suits_tensorrt(tiny, surfaces, name):
    options = registry.find("extractor", name).parameters
    small = {"width": 16, "blocks": 1, "widths": (4, 4, 4, 4)}
    model = tiny(extractor={"name": name} | {k: v for k, v in small.items() if k in options})
    graph = extractor_graph(model, *surfaces[:2])
    assert check_extractor(model, graph, surfaces) < 1e-3
    assert unsupported(graph) == []


class ThroughNumpy:
    def build(self, features):
        class Module(nn.Linear):
            def forward(self, xyz):
                waves = np.sin(
                    np.sort(xyz.numpy(), axis=1).tolist() @ np.arange(24.0).reshape(3, 8)
                )
                return super().forward(torch.from_numpy(waves).float())

        return Module(8, features)


class Gaussian:
    """With a determinant, which TensorRT lacks."""

    def __call__(self, source_evals, target_evals):
        gaps = (source_evals[:, None] - target_evals[None, :]) / target_evals[-1]
        mask = 1 - torch.exp(-(gaps**2))
        return mask * (1 + torch.linalg.det(mask[:2, :2]) ** 2)


class TwoFaced:
    def __call__(self, source_evals, target_evals):
        mask = (source_evals[:, None] - target_evals[None, :]) ** 2
        return mask * (0 if torch.onnx.is_in_onnx_export() else 1) + 1e-3


def test_a_third_party_mask_exports_and_what_tensorrt_lacks_is_named(
    tiny, surfaces, provide, caplog
):
    provide("masks", gaussian=Gaussian)
    model = tiny("gaussian")
    graph, difference = checked_head(model, surfaces)
    assert difference < 1e-3
    _check_support(model, {bundle.HEAD: graph}, required=False)
    assert "mask 'gaussian' uses what TensorRT lacks: Det" in caplog.text
    with pytest.raises(DpfmError, match="TensorRT lacks: Det"):
        _check_support(model, {bundle.HEAD: graph}, required=True)


def test_an_extractor_that_cannot_be_exported_runs_in_pytorch(
    tiny, provide, pair, tmp_path, caplog
):
    provide("extractors", through_numpy=ThroughNumpy)
    save_checkpoint(tmp_path / "model.pt", tiny(extractor="through_numpy"))
    with caplog.at_level(logging.WARNING, "dpfm"):
        result = export(tmp_path / "model.pt")
    assert "'through_numpy' cannot be exported" in caplog.text
    assert not result.extractor_in_onnx
    names = {path.name for path in result.bundle.iterdir()}
    assert names == {"head.onnx", "manifest.json", "match.onnx", "model.pt"}
    expected = Matcher(tmp_path / "model.pt").match(*pair)
    for each in result.bundle, shutil.make_archive(tmp_path / "packed", "zip", result.bundle):
        assert_same_match(Matcher(each).match(*pair), expected)
    with pytest.raises(DpfmError, match="no such file"):  # so the folder may be replaced
        export(tmp_path / "absent.pt", result.bundle)
    with (result.bundle / "model.pt").open("ab") as stream:
        stream.write(b"x")
    with pytest.raises(DpfmError, match=r"model\.pt: damaged"):
        Matcher(result.bundle)


def test_an_export_that_differs_fails_and_writes_nothing(tiny, provide, folder, capsys):
    provide("masks", two_faced=TwoFaced)
    path = folder.parent / "model.pt"
    save_checkpoint(path, tiny("two_faced"))
    before = {each: each.is_file() and each.read_bytes() for each in folder.parent.rglob("*")}
    assert main([str(path), "-o", str(folder)]) == 2
    assert "model.pt: fmap differs between ONNX and PyTorch" in capsys.readouterr().err
    assert before == {
        each: each.is_file() and each.read_bytes() for each in folder.parent.rglob("*")
    }


def test_an_earlier_bundle_is_replaced_whole(checkpoint, folder, skip_tracing, capsys):
    (folder / "manifest.json").write_text("damaged")
    assert main([str(checkpoint), "-o", str(folder), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["bundle"] == str(folder)
    assert {each.name for each in folder.iterdir()} == {
        "match.onnx",
        "extractor.onnx",
        "head.onnx",
        "manifest.json",
    }
    assert list(folder.parent.iterdir()) == [folder]


@pytest.mark.parametrize("name", ["notes.txt", "model.pt"])
def test_a_folder_with_the_users_files_is_kept(checkpoint, folder, name):
    (folder / name).write_text("mine")
    with pytest.raises(DpfmError, match="holds other files"):
        export(checkpoint, folder)
    assert (folder / name).read_text() == "mine"


def test_other_outputs_that_would_lose_something_are_refused(checkpoint, tmp_path):
    path = shutil.copy(checkpoint, tmp_path / "model.pt")
    causes = {path: "is a file", tmp_path: "holds the checkpoint", path / "in": "cannot write"}
    for output, cause in causes.items():
        with pytest.raises(DpfmError, match=cause):
            export(path, output)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == checkpoint.read_bytes()


def test_one_file_holds_the_bundle_with_its_record_and_shows_its_notice(
    checkpoint, exported, skip_tracing, pair, tmp_path, caplog
):
    content = torch.load(checkpoint) | {"record": {"scores": {"error": 1.5, "loss": float("nan")}}}
    torch.save(content, recorded := tmp_path / "recorded.pt")
    (mine := tmp_path / "mine.zip").write_text("mine")
    with pytest.raises(DpfmError, match="is not a bundle"):
        export(recorded, mine)
    file = export(recorded, tmp_path / "shared.zip").bundle
    record = json.loads(zipfile.ZipFile(file).read(bundle.MANIFEST))["record"]
    assert record["plugins"]["overlap:cycle"] == f"dpfm-core {record['version']}"
    assert record["training"] == {"scores": {"error": 1.5, "loss": None}}
    maps = [Matcher(each, "cpu").match(*pair).map for each in (file, exported.bundle, recorded)]
    assert np.array_equal(*maps[:2])
    assert sum(each.endswith(": for tests only") for each in caplog.messages) == 3
