import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from dpfm_cli.main import main
from dpfm_core.data.examples import blob
from dpfm_core.formats import write_off
from dpfm_core.training import adapt
from dpfm_core.training.api import checkpoint_of
from dpfm_core.training.self_labels import SelfMatches, candidate_pairs, routes_along
from dpfm_runtime import Matcher


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shapes")
    for number in range(3):
        write_off(folder / f"{number}.off", blob(700 + 100 * number, 0.1 * number, cut=number == 2))
    (folder / "broken.off").write_text("OFF\n3 1 0\n")
    return folder


def same_weights(path):
    ours, start = (torch.load(each)["weights"] for each in (path, checkpoint_of("general")))
    return all(torch.equal(ours[name], start[name]) for name in start)


def test_adapt_writes_a_checkpoint_and_a_bundle_past_a_bad_file(folder, tmp_path, capsys):
    output = tmp_path / "mine"
    assert main(["adapt", str(folder), "-o", str(output), "--minutes", "0.15", "--json"]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert "broken.off" in printed.err
    assert result["shapes"] == 3
    assert result["improved"] == (result["after"] <= result["before"])
    assert same_weights(tmp_path / "mine.pt") != result["improved"]
    shape = blob(700)
    found = Matcher(output).match(shape, shape).map
    assert np.linalg.norm(shape.vertices[found] - shape.vertices, axis=1).mean() < 0.1


def test_weights_that_do_worse_are_not_kept(folder, tmp_path, monkeypatch):
    def other_weights(deadline, run, *_):
        run.mkdir()
        stored = torch.load(checkpoint_of("general"))
        stored["weights"] = {name: 2 * each for name, each in stored["weights"].items()}
        torch.save(stored, run / "model.pt")
        return 1

    errors = iter([1.0, 1.1])
    monkeypatch.setattr(SelfMatches, "round_trip_error", lambda *_: next(errors))
    monkeypatch.setattr(adapt, "_train_until", other_weights)
    result = adapt.adapt(folder, tmp_path / "m.pt", start="general", minutes=0.01, quiet=True)
    assert not result.improved
    assert same_weights(tmp_path / "m.pt")


def test_every_pair_is_tried_once_and_whole_shapes_are_the_first_targets():
    made = [SimpleNamespace(surface=SimpleNamespace(boundary=np.array([b]))) for b in (3, 0, 5, 2)]
    pairs = list(candidate_pairs(made, np.random.default_rng(0)))
    assert pairs[:3] == [(0, 1), (2, 1), (3, 1)]
    assert len(pairs) == len(set(map(frozenset, pairs))) == 6


def test_round_trips_stay_among_shapes_of_one_kind():
    rng = np.random.default_rng(0)
    assert routes_along([(0, 1), (2, 1), (3, 4)], 9, rng) == [(0, 1, 2)]
    assert routes_along([(3, 4)], 9, rng) == [(3, 4)]


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--minutes", "0"], "above 0"), (["-m", "nothing.pt"], "no such file")]
)
def test_a_mistake_gets_one_line(folder, tmp_path, capsys, flags, cause):
    assert main(["adapt", str(folder), "-o", str(tmp_path / "m"), *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_checkpoint_that_adapting_did_not_write_is_kept(folder, tmp_path, capsys):
    (tmp_path / "m").mkdir()
    torch.save({"notice": None, "progress": {}}, tmp_path / "m.pt")
    assert main(["adapt", str(folder), "-o", str(tmp_path / "m")]) == 2
    assert "is not from an earlier" in capsys.readouterr().err
    torch.save({"notice": None}, tmp_path / "m.pt")
    assert adapt.may_replace(tmp_path / "m.pt", tmp_path / "m")
