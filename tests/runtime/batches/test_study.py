"""A study of small twisted shapes, which share their numbering, so the true map stands in."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

from dpfm_cli.main import main
from dpfm_core import Shape
from dpfm_core.data.examples import blob
from dpfm_core.formats import read_shape, write_off
from dpfm_core.formats.landmarks import NamedPoints, read_specimens, write_landmarks
from dpfm_runtime import Match, Matcher, register_folder
from dpfm_runtime.matcher import recipe_of

NAMES, CORNERS = ["tip", "=side", "back"], blob(400).faces[[30, 300, 600]]


def marks(shape):
    return shape.vertices[CORNERS].mean(axis=1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    def true_map(matcher, source, target, hints, precise):
        source, target = (matcher.prepare(side).shape for side in (source, target))
        confidence, present = 0.3 if "odd" in target.name else 0.95, np.ones(400)
        arrays = np.arange(400), present, present, np.eye(2)
        match = Match(*arrays, confidence, source, target, recipe=recipe_of(matcher))
        return match.precise() if precise else match

    monkeypatch.setattr(Matcher, "_match", true_map)
    monkeypatch.chdir(tmp_path)
    for name, pose in ("a", 0), ("b", 0.02), ("c", 0.04):
        write_off(f"{name}.off", shape := blob(400, pose))
        write_landmarks(f"{name}.fcsv", NamedPoints(NAMES, marks(shape)), shape)
    write_off("shapes/fine.off", Shape(10 * blob(400, 0.05).vertices, blob(400).faces))


def study(capsys, *arguments, code=0):
    assert main(["register", *arguments, "-o", "out", "-m", "human", "--json"]) == code
    return json.loads(capsys.readouterr().out)


def test_a_study_goes_past_a_bad_file_shows_doubts_first_and_resumes(capsys):
    write_off("shapes/odd&.off", blob(400, -0.1))
    Path("shapes/torn.off").write_text("OFF\n9 9 0\n")
    arguments = "a.off", "shapes", "--landmarks", "a.fcsv"
    result = study(capsys, *arguments, code=2)
    assert (result["registered"], list(result["doubtful"])) == (2, ["odd&"])
    page = Path("out/index.html").read_text(encoding="utf-8")
    assert re.findall("<h3>(.*?)</h3>", page) == ["torn", "odd&amp;", "fine"]
    assert np.array_equal(read_shape("out/fine.off").faces, blob(400).faces)
    table = {each.specimen: each for each in read_specimens("out/landmarks.csv")}
    assert list(table) == ["fine", "odd&"]
    for found in table["fine"], *read_specimens("out/fine.fcsv"):
        assert list(found.names) == NAMES
        np.testing.assert_allclose(found.points, marks(read_shape("shapes/fine.off")), atol=0.6)

    whole = Path("out/landmarks.csv").read_bytes()
    Path("shapes/torn.off").unlink()
    Path("out/fine.fcsv").unlink()
    assert study(capsys, *arguments).items() >= {"registered": 1, "skipped": 1}.items()
    assert Path("out/landmarks.csv").read_bytes() == whole
    write_off("shapes/odd&.off", blob(400, -0.2))
    assert study(capsys, *arguments).items() >= {"registered": 1, "skipped": 1}.items()
    assert study(capsys, *arguments, "--stiffness", "similarity")["skipped"] == 0


def test_several_templates_outvote_a_misplaced_landmark(capsys):
    first, second = read_shape("a.off"), read_shape("b.off")
    misplaced = np.vstack([first.vertices[200], marks(first)[1:]])
    write_landmarks("a.fcsv", NamedPoints(NAMES, misplaced), first)
    write_landmarks("b.fcsv", NamedPoints(NAMES[::-1], marks(second)[::-1]), second)
    flags = [word for name in "abc" for word in ("--landmarks", f"{name}.fcsv")]
    study(capsys, "a.off", "b.off", "c.off", "shapes", *flags)
    (found,) = read_specimens("out/fine.fcsv")
    np.testing.assert_allclose(found.points, marks(read_shape("shapes/fine.off")), atol=0.6)
    with Path("out/spread.csv").open() as stream:
        spreads = [float(row["spread"]) for row in csv.DictReader(stream)]
    apart = 10 * np.linalg.norm(misplaced[0] - marks(first)[0])
    assert spreads[0] == pytest.approx(apart / np.sqrt(3), rel=0.25)
    assert max(spreads[1:]) < 0.5


def test_shapes_of_one_name_do_not_overwrite_each_other_or_the_tables(capsys):
    Path("shapes/fine.off").rename("shapes/summary.off")
    write_landmarks("a.csv", NamedPoints(NAMES, marks(blob(400))), blob(400))
    study(capsys, "a.off", "shapes", "--landmarks", "a.csv", "--stiffness", "similarity")
    assert Path("out/summary.csv").read_text().startswith("specimen,confidence")
    assert list(read_specimens("out/summary.off.csv")[0].names) == NAMES


def test_a_study_is_done_again_when_the_data_beside_a_shape_changes():
    from dpfm_core.nn import Network

    extractor = {"name": "diffusionnet", "width": 8, "blocks": 1, "vertex_data": {"tone": 1}}
    geometry = {"resolution": 100, "eigenpairs": 8}
    Network({"model": {"geometry": geometry, "extractor": extractor, "fmap": {"size": 4}}}).save(
        "model.pt"
    )

    def skipped():
        (outcome,) = register_folder("a.off", "shapes", "out", stiffness="rigid", model="model.pt")
        assert outcome.problem is None
        return outcome.skipped

    np.save("a.tone.npy", np.zeros(400))
    np.save("shapes/fine.tone.npy", np.zeros(400))
    assert [skipped(), skipped()] == [False, True]
    for name in "a", "shapes/fine":
        np.save(f"{name}.tone.npy", np.ones(400))
        assert not skipped()
