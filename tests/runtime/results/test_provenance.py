"""A stored result is reused only for the shapes, the model and the options that made it."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.data.examples import blob
from dpfm_core.formats import write_off
from dpfm_core.matching.pipeline import Pipeline
from dpfm_runtime import Match, Matcher, models

SHAPE = blob(300)
ORDER = np.random.default_rng(0).permutation(len(SHAPE.vertices))
RENUMBERED = Shape(SHAPE.vertices[ORDER], np.argsort(ORDER)[SHAPE.faces])
STRETCHED = Shape(SHAPE.vertices * [1, 1, 1.01], SHAPE.faces)


@pytest.fixture
def match(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_off("a.off", RENUMBERED)
    write_off("b.off", SHAPE)
    present = np.ones(len(ORDER))
    match = Match(ORDER, present, present, np.eye(2), 0.9, RENUMBERED, SHAPE)
    match.save("m.npz")
    return match


def test_swapped_shapes_of_one_size_are_refused(match, capsys):
    np.savetxt("parts.txt", ORDER, "%d")
    flags = ["--match", "m.npz", "--labels", "parts.txt", "--to", "target"]
    assert main(["transfer", "b.off", "a.off", *flags]) == 2
    assert "swapped" in capsys.readouterr().err
    assert main(["transfer", "a.off", "b.off", *flags]) == 0


@pytest.mark.parametrize("other", [RENUMBERED, STRETCHED])
def test_another_shape_of_the_same_size_is_refused(match, other):
    with pytest.raises(DpfmError, match="another target"):
        Match.load("m.npz", RENUMBERED, other)


def test_any_two_exchanged_vertices_are_noticed(match):
    for pair in np.random.default_rng(1).permutation(len(ORDER))[:40].reshape(-1, 2):
        vertices = SHAPE.vertices.copy()
        vertices[pair] = vertices[pair[::-1]]
        with pytest.raises(DpfmError, match="another target"):
            Match.load("m.npz", RENUMBERED, Shape(vertices, SHAPE.faces))


def test_a_shape_rounded_by_another_format_is_the_same_shape(match):
    rounded = SHAPE.vertices.round(5).astype(np.float32), SHAPE.faces
    assert np.array_equal(Match.load("m.npz", "a.off", rounded).map, ORDER)


def test_a_result_without_fingerprints_opens(match):
    np.savez("old.npz", **{k: v for k, v in np.load("m.npz").items() if k != "provenance"})
    old = Match.load("old.npz", "a.off", "b.off")
    assert np.array_equal(old.map, ORDER)
    assert (old.model, old.doubt) == (None, None)


@pytest.mark.parametrize("damaged", ["{", "{}", 3, [1, 2]])
def test_damaged_fingerprints_are_not_taken_for_none(match, damaged):
    np.savez("bad.npz", **{**np.load("m.npz"), "provenance": damaged})
    with pytest.raises(DpfmError, match=r"bad\.npz: damaged"):
        Match.load("bad.npz", "a.off", "b.off")


def test_the_model_and_the_doubt_are_logged_stored_and_shown(match, monkeypatch, caplog):
    run, doubt = Matcher._match, "<left> may be right"
    monkeypatch.setattr(
        Matcher, "_match", lambda *a, **k: replace(run(*a, **k), confidence=0.2, doubt=doubt)
    )
    Matcher("human").match("a.off", "b.off").save("m.npz")
    assert f"model human: the match is probably wrong (confidence 0.20); {doubt}" in caplog.text
    loaded = Match.load("m.npz", "a.off", "b.off")
    assert (loaded.model, loaded.doubt) == ("human", doubt)
    loaded.save("doubted.html")
    match.save("trusted.html")
    shown = "probably wrong (confidence 0.20); &lt;left&gt; may be right"
    assert shown in Path("doubted.html").read_text(encoding="utf-8")
    assert "probably wrong" not in Path("trusted.html").read_text(encoding="utf-8")


def test_a_list_skips_only_what_these_shapes_and_this_model_made(match, capsys):
    def matched(model):
        assert main(["match", "--pairs", "pairs.tsv", "-o", "out", "-m", model, "--json"]) == 0
        return json.loads(capsys.readouterr().out)["matched"]

    Path("pairs.tsv").write_text("a.off\tb.off\n")
    assert matched("human") == 1
    Path("a.off").touch()
    shutil.copytree(models.locate("human"), "copy")
    assert matched("copy") == 0

    write_off("a.off", STRETCHED)
    os.utime("a.off", (0, 0))
    assert matched("copy") == 1
    manifest = json.loads(Path("copy/manifest.json").read_text())
    manifest["config"]["refinements"] = []
    Path("copy/manifest.json").write_text(json.dumps(manifest))
    assert matched("copy") == 1


def test_an_unexpected_exception_fails_only_its_pair(match, capsys, monkeypatch):
    run = Pipeline.refine

    def failing(pipeline, pair, *rest):
        if pair[0].shape.name.endswith("a.off"):
            raise np.linalg.LinAlgError("did not converge")
        return run(pipeline, pair, *rest)

    monkeypatch.setattr(Pipeline, "refine", failing)
    Path("pairs.tsv").write_text("a.off\tb.off\nb.off\ta.off\n")
    assert main(["match", "--pairs", "pairs.tsv", "-o", "out", "-m", "human"]) == 2
    assert "unexpected LinAlgError: did not converge" in capsys.readouterr().err
    assert [path.name for path in Path("out").glob("*.npz")] == ["b_a.npz"]


def test_eval_refuses_the_results_of_other_shapes(match, capsys):
    write_off("set/shapes/a.off", RENUMBERED)
    write_off("set/shapes/b.off", SHAPE)
    Path("set/maps").mkdir()
    np.savetxt("set/maps/a_b.map", ORDER, "%d")
    match.save("out/a_b.npz")
    assert main(["eval", "set", "-r", "out"]) == 0
    write_off("set/shapes/a.off", STRETCHED)
    assert main(["eval", "set", "-r", "out"]) == 2
    assert "another source" in capsys.readouterr().err
