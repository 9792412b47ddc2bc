"""Refinements chosen when matching, in place of the model's own."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dpfm_cli.main import main
from dpfm_core import DpfmError
from dpfm_runtime import Matcher
from dpfm_runtime.matcher import recipe_of

FOLDER = Path(__file__).parents[2] / "fixtures/format1"
BUNDLE, PAIR = FOLDER / "tutorial/bundle", (FOLDER / "part.off", FOLDER / "shapes/pose0.off")
ZOOM = {"name": "zoomout", "step": 3}


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ([], []),
        ("none", []),
        (["fmap", ZOOM], ["fmap", ZOOM]),
        ("fmap,{name: zoomout, step: 3}", ["fmap", ZOOM]),
        (" [zoomout]", ["zoomout"]),
    ],
)
def test_it_matches_as_a_bundle_exported_with_them_would(tmp_path, given, meant):
    other = shutil.copytree(BUNDLE, tmp_path / "bundle")
    manifest = json.loads((other / "manifest.json").read_text())
    manifest["config"]["refinements"] = meant
    (other / "manifest.json").write_text(json.dumps(manifest))
    found = Matcher(BUNDLE, refinements=given).match(*PAIR).map
    np.testing.assert_array_equal(found, Matcher(other).match(*PAIR).map)
    assert (found != Matcher(BUNDLE).match(*PAIR).map).any()


def test_they_apply_to_auto():
    found = Matcher(refinements="none").match(*PAIR)
    assert found.workings.config.refinements == ()
    assert found.workings.correspondence.places is None


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("zoom", "unknown refinement 'zoom'; choose from: bend"),
        ("{name: zoomout, step: 0}", "option step"),
        ("{name: zoomout", "refinements {name: zoomout"),
        ("[a]: b", "refinements"),
        ([{"step": 3}], "refinements: name"),
        (ZOOM, "expected a list"),
    ],
)
def test_a_mistake_is_explained(given, message):
    with pytest.raises(DpfmError, match=message):
        Matcher(BUNDLE, refinements=given)


def test_a_batch_is_matched_again_only_for_other_refinements(tmp_path, capsys):
    (tmp_path / "pairs.tsv").write_text(f"{PAIR[0]}\t{PAIR[1]}\n")

    def matched(*flags):
        command = ["match", "--pairs", tmp_path / "pairs.tsv", "-m", BUNDLE, "-o", tmp_path]
        assert main([*map(str, command), "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)["matched"]

    lists = "none", "zoomout", "{name: zoomout, step: 10}", "{name: zoomout, step: 3}"
    assert [matched(), *(matched("--refinements", each) for each in lists)] == [1, 1, 1, 0, 1]
    assert recipe_of(Matcher(BUNDLE)).options == {}  # so results of earlier releases are kept


def test_eval_scores_them_and_finished_results_refuse_them(tmp_path, capsys):
    def error(*flags):
        command = ["eval", FOLDER / "shapes", "-m", BUNDLE, "--max-pairs=1", "--json", *flags]
        assert main(list(map(str, command))) == 0
        return json.loads(capsys.readouterr().out)["methods"][0]["overall"]["error"]

    assert error() == error("--refinements=consistency") != error("--refinements=zoomout")
    for command in ["eval", FOLDER / "shapes", "-r"], ["transfer", *PAIR, "--labels=a", "--match"]:
        assert main([*map(str, command), str(tmp_path), "--refinements=none"]) == 2
        assert "finished" in capsys.readouterr().err
