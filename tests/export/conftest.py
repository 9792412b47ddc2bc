"""One tiny export, shared by the tests of this folder."""

import json
import shutil

import pytest
import torch

from dpfm_core.config import ModelConfig
from dpfm_core.data.examples import blob
from dpfm_core.network.checkpoint import save_checkpoint
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.registry import registry
from dpfm_core.storage import bundle
from dpfm_export import export
from dpfm_export.bundling import trial_surfaces
from dpfm_export.matching import Trial

TINY = {
    "geometry": {"resolution": 100, "eigenpairs": 16},
    "extractor": {"name": "diffusionnet", "width": 16, "blocks": 1},
    "features": 16,
    "refiner": None,
    "overlap": None,
    "fmap": {"size": 6},
}


@pytest.fixture(scope="session")
def tiny():
    """tiny(**settings) is a seeded, untrained model."""

    def make(mask="resolvent", **settings):
        values = TINY | {"fmap": TINY["fmap"] | {"mask": mask}} | settings
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return Dpfm(ModelConfig.model_validate(values)).eval()

    return make


@pytest.fixture(scope="session")
def surfaces(tiny):
    return trial_surfaces(tiny())


@pytest.fixture(scope="session")
def pair():
    """As arrays, in other sizes than any export has seen."""
    return [(each.vertices, each.faces) for each in (blob(420, 0.3, cut=True), blob(333))]


@pytest.fixture(scope="session")
def checkpoint(tiny, tmp_path_factory):
    """It has every part that the built-in model has."""
    extractor = {"input": "descriptors", "blocks": 3, "normalise": True, "frames": 2}
    model = tiny(
        extractor=TINY["extractor"] | extractor,
        refiner={"width": 16, "heads": 2},
        overlap="cycle",
        fmap={"size": 6, "mask_weight": 0.05, "features": "overlap", "estimate_scale": True},
    )
    path = tmp_path_factory.mktemp("tiny") / "model.pt"
    save_checkpoint(path, model, notice="for tests only")
    return path


@pytest.fixture(scope="session")
def exported(checkpoint):
    return export(checkpoint, fp16=True)


@pytest.fixture
def folder(exported, tmp_path):
    """A copy of the bundle, to damage."""
    return shutil.copytree(exported.bundle, tmp_path / "bundle")


@pytest.fixture
def replace_member(folder):
    """Change a file and its checksum too, as the maker of a bundle can."""

    def replace(name, content):
        (folder / name).write_bytes(content)
        manifest = json.loads((folder / bundle.MANIFEST).read_text())
        manifest["sha256"][name] = bundle.digest(content)
        (folder / bundle.MANIFEST).write_text(json.dumps(manifest))

    return replace


@pytest.fixture
def skip_tracing(exported, monkeypatch):
    """Further exports of the shared checkpoint reuse its graphs."""
    import onnx

    graphs = {name: onnx.load(exported.bundle / name) for name in bundle.HALF}
    monkeypatch.setattr("dpfm_export.bundling.checked_graphs", lambda *_: (dict(graphs), 0.0))
    monkeypatch.setattr(Trial, "graph", lambda _: onnx.load(exported.bundle / bundle.MATCH))


@pytest.fixture
def provide():
    """provide("masks", name=Class) registers a third party's plugins for one test."""
    from dpfm_core import hookimpl, register

    def add(kind, **classes):
        hook = hookimpl(lambda self: classes)
        register(type("Outsider", (), {f"dpfm_{kind}": hook})(), "outsider")

    yield add
    registry.unregister("outsider")
