"""What release 0.2.0 stored, and the plugins written for it, work untouched.

Everything in fixtures/format1 was written by that release; see `write.py` there.
"""

import importlib
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from dpfm_cli.main import main
from dpfm_core import register, train
from dpfm_core.network.checkpoint import load_model
from dpfm_core.plugin.registry import registry
from dpfm_export import export
from dpfm_runtime import Match, Matcher

FOLDER = Path(__file__).parent / "fixtures/format1"
PAIR = FOLDER / "part.off", FOLDER / "shapes/pose0.off"


@pytest.fixture
def old_plugins(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER / "plugins")
    module = importlib.import_module("dpfm_example")
    assert FOLDER in Path(module.__file__).parents
    register(module, "example")
    yield
    registry.unregister("example")
    for name in [name for name in sys.modules if name.startswith("dpfm_example")]:
        del sys.modules[name]


def assert_matches_as_it_did(model, name):
    match = Matcher(model, cache=False).match(*PAIR)
    with np.load(FOLDER / name / "result.npz") as stored:
        assert np.mean(match.map == stored["map"]) > 0.97  # ties fall differently on other CPUs
        for side in ("source_overlap", "target_overlap"):
            np.testing.assert_allclose(getattr(match, side), stored[side], atol=0.01)
        np.testing.assert_allclose(np.abs(match.fmap), np.abs(stored["fmap"]), atol=0.01)


@pytest.mark.parametrize("model", ["builtin/bundle", "builtin/model.pt", "builtin/last.pt"])
def test_a_stored_model_gives_the_map_it_gave(model):
    assert_matches_as_it_did(FOLDER / model, "builtin")


def test_a_bundle_runs_without_the_plugins_that_it_was_made_with():
    assert_matches_as_it_did(FOLDER / "tutorial/bundle", "tutorial")


def test_a_checkpoint_with_plugins_runs_and_exports(old_plugins, tmp_path):
    assert_matches_as_it_did(FOLDER / "tutorial/model.pt", "tutorial")
    export(FOLDER / "tutorial/model.pt", tmp_path / "bundle")
    assert_matches_as_it_did(tmp_path / "bundle", "tutorial")


def test_the_plugins_train(old_plugins, tmp_path):
    before, after = (
        train(
            FOLDER / "shapes",
            tmp_path / str(steps),
            config=FOLDER / "tutorial.yaml",
            overrides={"steps": steps},
        )
        for steps in (0, 25)
    )
    assert after.validation["error"] < before.validation["error"]


def test_a_result_opens_whole_and_carries_labels(tmp_path):
    path = FOLDER / "builtin/result.npz"
    match = Match.load(path, *PAIR)
    with np.load(path) as stored:
        for name in set(stored) - {"format_version"}:
            np.testing.assert_array_equal(getattr(match, name), stored[name], name)
    labels, carried = tmp_path / "labels.txt", tmp_path / "carried.txt"
    np.savetxt(labels, np.arange(200), "%d")
    options = ["--match", path, "--labels", labels, "--to", "source", "-o", carried]
    assert main(list(map(str, ["transfer", *PAIR, *options]))) == 0
    inside = match.source_overlap > 0.5
    assert inside.any()
    np.testing.assert_array_equal(np.loadtxt(carried)[inside], match.map[inside])


def test_a_run_resumes_with_its_weights_and_optimisers(tmp_path, monkeypatch):
    for name in ("model.pt", "last.pt"):
        shutil.copy(FOLDER / "builtin" / name, tmp_path)
    monkeypatch.chdir(FOLDER)  # the run names its data by a relative path
    assert train("shapes", tmp_path, config="builtin.yaml", overrides={"steps": 41}).step == 41
    old, new = (torch.load(each / "last.pt") for each in (FOLDER / "builtin", tmp_path))
    assert new["optimisers"][0]["state"][0]["step"] == 41
    moves = [(new["weights"][name] - value).abs().max() for name, value in old["weights"].items()]
    assert 0 < max(moves) < 0.01


@pytest.mark.parametrize("name", ["builtin", "tutorial"])
def test_stored_settings_are_written_again_as_they_were(name, old_plugins):
    stored = torch.load(FOLDER / name / "model.pt")["config"]
    again = load_model(FOLDER / name / "model.pt").config.model_dump(mode="json")
    for key, value in stored.items():  # a plugin may have gained options
        assert again[key] == (again[key] | value if isinstance(value, dict) else value)


def test_a_bundle_never_looks_for_its_refiner_or_overlap_head(tmp_path):
    bundle = shutil.copytree(FOLDER / "builtin/bundle", tmp_path / "bundle")
    manifest = json.loads((bundle / "manifest.json").read_text())
    manifest["config"] |= {"refiner": "absent", "overlap": {"name": "absent", "depth": 2}}
    (bundle / "manifest.json").write_text(json.dumps(manifest))
    assert_matches_as_it_did(bundle, "builtin")
