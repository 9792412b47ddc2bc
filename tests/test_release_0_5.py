"""What release 0.5.0 stored opens whole, and its models match as well as they did.

Everything in fixtures/release_0_5 was written by that release; see `write.py` there.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from onnxruntime import InferenceSession

from dpfm_core.data.examples import blob
from dpfm_core.network.checkpoint import load_model
from dpfm_core.toolkit import nearest
from dpfm_runtime import Match, Matcher

FOLDER = Path(__file__).parent / "fixtures/release_0_5"
PAIR = FOLDER / "part.off", FOLDER / "whole.off"
WHOLE = blob(400).vertices
TRUTH = nearest(blob(420, cut=True).vertices, WHOLE)
HELD_BY_THE_REGISTRATION = {
    "fitted": lambda fit: fit.vertices,
    "mirrored": lambda fit: fit.mirrored,
    "corners": lambda fit: fit.on_target.corners,
    "inverse_triangle": lambda fit: fit.on_source.triangles,
    "inverse_corners": lambda fit: fit.on_source.corners,
    "inverse_barycentric": lambda fit: fit.on_source.weights,
}


def error(found):
    return np.linalg.norm(WHOLE[found] - WHOLE[TRUTH], axis=1).mean()


@pytest.mark.parametrize("form", ["bundle", "model.pt"])
def test_a_model_that_names_bend_matches_as_well_as_it_did(form):
    match = Matcher(FOLDER / "bending" / form, cache=False).match(*PAIR)
    before = Match.load(FOLDER / "bending/plain.npz", *PAIR)
    assert error(match.map) < error(before.map) + 0.03  # the vertices are 0.2 apart
    assert match.confidence == pytest.approx(before.confidence, abs=0.1)
    for side in ("source_overlap", "target_overlap"):
        assert np.mean((getattr(match, side) > 0.5) == (getattr(before, side) > 0.5)) > 0.9
    unbent = Matcher(FOLDER / "bending" / form, cache=False, refinements="consistency")
    assert error(unbent.match(*PAIR).map) > 1


@pytest.mark.parametrize("form", ["bundle", "model.pt"])
def test_a_calibrated_model_gives_the_match_it_gave(form):
    match = Matcher(FOLDER / "finishing" / form, cache=False).match(*PAIR)
    before = Match.load(FOLDER / "finishing/plain.npz", *PAIR)
    assert np.mean(match.map == before.map) > 0.95  # ties fall differently on other CPUs
    assert match.confidence == pytest.approx(before.confidence, abs=0.02)
    assert np.abs(match.vertex_confidence - before.vertex_confidence).mean() < 0.02
    np.testing.assert_allclose(np.abs(match.fmap), np.abs(before.fmap), atol=0.01)


@pytest.mark.parametrize("name", ["bending", "finishing"])
def test_a_stored_match_graph_is_still_run(name, monkeypatch):
    matcher, asked, run = Matcher(FOLDER / name / "bundle", "cpu"), set(), InferenceSession.run
    monkeypatch.setattr(InferenceSession, "run", lambda *a: asked.update(a[1]) or run(*a))
    matcher.match(*PAIR)
    assert "map" in asked


@pytest.mark.parametrize("name", ["bending", "finishing"])
def test_stored_settings_are_written_again_as_they_were(name):
    stored = torch.load(FOLDER / name / "model.pt")["config"]
    again = load_model(FOLDER / name / "model.pt").config.model_dump(mode="json")
    for key, value in stored.items():  # a plugin may have gained options
        assert again[key] == (again[key] | value if isinstance(value, dict) else value)


@pytest.mark.parametrize("name", ["plain", "hinted", "precise"])
def test_a_result_opens_whole_and_is_saved_whole_again(name, tmp_path):
    path = FOLDER / f"finishing/{name}.npz"
    Match.load(path, *PAIR).save(tmp_path / "again.npz")
    for match in Match.load(path, *PAIR), Match.load(tmp_path / "again.npz", *PAIR):
        with np.load(path) as stored:
            for member in set(stored) - {"format_version", "provenance"}:
                read = HELD_BY_THE_REGISTRATION.get(member)
                found = read(match.registration) if read else getattr(match, member)
                np.testing.assert_array_equal(found, stored[member], member)
            origin = json.loads(stored["provenance"].item())
        assert (match.model, match.doubt) == (origin["model"], origin["doubt"])


def test_a_stored_result_goes_on_to_a_registration():
    stored = Match.load(FOLDER / "bending/plain.npz", *PAIR)
    assert error(stored.precise().map) < error(stored.map) + 0.03
