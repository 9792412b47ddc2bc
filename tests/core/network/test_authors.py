"""The authors' released weights, against values computed with their own code."""

import numpy as np
import pytest
import torch

from dpfm_cli import export, main
from dpfm_core import DpfmError
from dpfm_core.data.datasets import open_dataset
from dpfm_core.evaluation.metrics import score_pair
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.network.authors import model_config
from dpfm_core.network.checkpoint import load_model
from dpfm_core.preparation.discretise import discretise


@pytest.fixture(scope="module")
def cat(shared):
    dataset = open_dataset(shared / "data/cat")
    (pair,) = dataset.pairs()
    return *map(dataset.shape, pair), dataset.truth(*pair)


@pytest.fixture(scope="module")
def weights(shared):
    return shared / "data/reference/shrec_cuts.pth"


def test_the_network_reproduces_their_values(shared, cat, weights):
    expected = np.load(shared / "data/reference/cat_expected.npz")
    model = load_model(weights, "shrec16_cuts")
    everywhere = {"attention_ratio": 1, "attention_limit": 10_000}
    made = [
        discretise(shape, model.config.geometry.model_copy(update=everywhere)) for shape in cat[:2]
    ]
    surfaces = [each.at_scale(each.scale) for each in made]
    with torch.no_grad():
        prediction = model(*surfaces)
    found = {"abs_fmap": prediction.fmap.abs()}
    for name, surface in zip(("source", "target"), surfaces, strict=True):
        side = getattr(prediction, name)
        found[f"{name}_evals"] = surface.evals
        found[f"{name}_features"], found[f"{name}_refined"] = (
            side.features[::20],
            side.refined[::20],
        )
        found[f"{name}_overlap"] = side.overlap_logits.sigmoid()
    differences = {
        name: np.linalg.norm(np.asarray(value) - expected[name]) / np.linalg.norm(expected[name])
        for name, value in found.items()
    }
    embedded = prediction.target.evecs @ prediction.fmap.T
    equal = np.mean(nearest(prediction.source.evecs.numpy(), embedded.numpy()) == expected["map"])
    print(differences, equal)
    assert max(differences.values()) < 1e-3
    assert equal >= 0.98


def test_export_then_match_the_cat(cat, weights, tmp_path, monkeypatch):
    source, target, truth = cat
    monkeypatch.chdir(tmp_path)
    assert export.main([str(weights), "--config", "shrec16_cuts", "-o", "cuts"]) == 0
    outputs = ["-o", "cat.npz", "-o", "cat.map"]
    assert main.main(["match", source.name, target.name, "-m", "cuts", *outputs]) == 0
    match = np.load("cat.npz")
    score = score_pair(source, target, truth, match["map"], target_overlap=match["target_overlap"])
    assert score.error <= 2.2
    assert score.target_iou >= 90
    np.testing.assert_array_equal(np.loadtxt("cat.map"), match["map"])  # the source is all present


def test_their_checkpoint_needs_its_settings(weights):
    with pytest.raises(DpfmError, match="--config"):
        load_model(weights)


def test_their_yaml_gives_the_preset(tmp_path):
    path = tmp_path / "holes.yaml"
    path.write_text(
        "dataset: {name: shrec16}\n"
        "fmap: {n_fmap: 30, k_eig: 128, n_feat: 128, C_in: 3, lambda_: 100, resolvant_gamma: 0.5,"
        " robust: True}\n"
        "attention: {num_head: 4, gnn_dim: 128, ref_n_layers: 1, cross_sampling_ratio: 0.3,"
        " attention_type: normal}\n"
    )
    assert model_config(path) == model_config("shrec16_holes")
    path.write_text("fmap: {n_fmap: 30}")
    with pytest.raises(DpfmError, match=r"holes\.yaml: not one of the authors'"):
        model_config(path)
