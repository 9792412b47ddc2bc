"""The colour extractor, dustbin overlap head and smoothness loss of examples/, to a bundle."""

import importlib
import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from dpfm_cli.main import main
from dpfm_core import register, toolkit, train
from dpfm_core.data.examples import sphere
from dpfm_core.plugin.protocols import ShapePrediction
from dpfm_core.plugin.registry import registry
from dpfm_export import check_plugin, export

EXAMPLES = Path(__file__).parents[2] / "examples"
IDEAS = "colour", "dustbin", "smoothness"


@pytest.fixture
def ideas(fresh_registry, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    modules = {name: importlib.import_module(f"dpfm_example.{name}") for name in IDEAS}
    for name, module in modules.items():
        register(module, name)
    yield SimpleNamespace(**modules)
    for name in [name for name in sys.modules if name.startswith("dpfm_example")]:
        del sys.modules[name]


def test_each_takes_under_a_hundred_lines():
    for name in IDEAS:
        assert (EXAMPLES / f"dpfm_example/{name}.py").read_text("utf-8").count("\n") < 100


def test_smoothness_is_twice_the_area_for_an_isometry(ideas):
    surface = toolkit.working_surface(sphere(2000), resolution=200, eigenpairs=4).surface
    features, mass = torch.eye(200), torch.as_tensor(surface.mass)
    side = ShapePrediction(features, features, None, None, None, mass, surface)
    energy = ideas.smoothness.Smoothness(0.01)(SimpleNamespace(source=side, target=side), None)
    assert energy == pytest.approx(2, rel=0.05)
    assert check_plugin("loss", "smoothness")


def test_colour_tells_apart_what_shape_cannot(ideas, tmp_path, monkeypatch, capsys):
    def dpfm(line):
        capsys.readouterr()
        assert main([*line.split(), "--json", "--quiet"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    register(sys.modules["dpfm_example"], "tutorial")
    for seed, (name, count) in enumerate({"train": 10, "test": 4}.items()):
        monkeypatch.setattr(sys, "argv", ["", f"{name}-balls", str(seed)])
        runpy.run_path(EXAMPLES / "make_painted.py")
        dpfm(f"make-pairs {name}-balls -o {name} --kind cuts --count {count}")
    for name, extractor in {"colour": "colour", "plain": "smooth_mlp"}.items():
        changes = {"model.extractor": extractor, "steps": 40}
        train("train", name, config=EXAMPLES / "colour.yaml", overrides=changes, quiet=True)
    assert export("colour/model.pt", "bundle").extractor_in_onnx
    plain = dpfm("eval test -m plain/model.pt")

    for name in IDEAS:
        registry.unregister(name)  # the bundle needs none of them
    colour = dpfm("eval test -m bundle")
    errors = [each["methods"][0]["overall"]["error"] for each in (colour, plain)]
    assert errors[0] < errors[1] / 3
