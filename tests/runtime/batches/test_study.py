"""A study of small twisted shapes, which share their numbering, so the true map stands in."""

import csv
import json
import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.data.examples import blob
from dpfm_core.formats import read_shape, write_obj, write_off
from dpfm_core.formats.landmarks import NamedPoints, read_specimens, write_landmarks
from dpfm_runtime import Match, Matcher, register_folder
from dpfm_runtime.batches.landmarks import paired_rows
from dpfm_runtime.matcher import recipe_of

NAMES, CORNERS = ["tip", "=side", "back"], blob(400).faces[[30, 300, 600]]


def marks(shape):
    return shape.vertices[CORNERS].mean(axis=1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    def true_map(matcher, source, target, hints, precise, **_):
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


def test_landmarks_are_added_and_changed_without_fitting_again(capsys, monkeypatch):
    study(capsys, "a.off", "shapes")
    mesh, truth = Path("out/fine.off").read_bytes(), marks(read_shape("shapes/fine.off"))
    monkeypatch.delattr(Matcher, "_match")
    monkeypatch.setattr("dpfm_core.fitting.register.register", None)
    for order in [0, 1, 2], [2, 0, 1]:
        write_landmarks("a.fcsv", NamedPoints(NAMES, marks(blob(400))[order]), blob(400))
        assert study(capsys, "a.off", "shapes", "--landmarks", "a.fcsv")["skipped"] == 1
        for path in "out/fine.fcsv", "out/landmarks.csv":
            np.testing.assert_allclose(read_specimens(path)[0].points, truth[order], atol=0.6)
    assert Path("out/fine.off").read_bytes() == mesh
    assert "earlier" not in visible()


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
    pytest.importorskip("torch")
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


QUICK = "a.off", "shapes", "--stiffness", "similarity"


def refusal(capsys, *arguments):
    assert main(["register", *arguments, "-o", "out", "-m", "human"]) == 2
    return capsys.readouterr().err


def visible(folder="out"):
    return sorted(path.name for path in Path(folder).glob("[!.]*"))


def rows(path):
    with Path(path).open(encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize("name", ["fine.fcsv", "fine.off", "index.html", "landmarks.csv"])
def test_the_users_own_files_are_not_replaced(capsys, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert f"{name}: is not from an earlier run" in refusal(capsys, *QUICK, "--landmarks", "a.fcsv")
    assert [(path.name, path.read_text()) for path in Path("out").iterdir()] == [(name, "mine")]


def test_what_is_changed_or_no_longer_holds_is_moved_and_never_reused(capsys):
    write_off("shapes/gone.off", blob(400, 0.1))
    write_off("shapes/torn.off", blob(400, 0.15))
    study(capsys, *QUICK, "--landmarks", "a.fcsv")
    whole = Path("out/fine.off").read_bytes()
    Path("out/fine.off").write_bytes(b"")
    Path("out/gone.fcsv").write_text("corrected")
    assert study(capsys, *QUICK, "--landmarks", "a.fcsv")["registered"] == 2
    assert Path("out/fine.off").read_bytes() == whole
    assert visible("out/earlier") == ["gone.fcsv"]

    Path("shapes/gone.off").unlink()
    Path("shapes/torn.off").write_text("OFF\n9 9 0\n")
    assert refusal(capsys, *QUICK).count("shapes/torn.off".replace("/", os.sep)) == 1
    assert visible() == ["earlier", "fine.off", "index.html", "summary.csv"]
    assert Path("out/earlier/gone.fcsv").read_text() == "corrected"
    assert {"gone-2.fcsv", "torn.off", "landmarks.csv"} < set(visible("out/earlier"))


def test_a_stopped_study_leaves_no_tables_of_the_one_before(capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    study(capsys, *QUICK, "--landmarks", "a.fcsv")
    write_off("shapes/fine.off", blob(400, 0.1))
    monkeypatch.setattr("dpfm_runtime.reports.study.write_study", interrupt)
    assert main(["register", *QUICK, "--landmarks", "a.fcsv", "-o", "out", "-m", "human"]) == 130
    assert visible() == ["fine.fcsv", "fine.off"]


def test_a_changed_buffer_or_texture_is_noticed(capsys):
    def export_gltf(pose):
        mesh = trimesh.Trimesh(blob(400, pose).vertices, blob(400).faces, process=False)
        return trimesh.exchange.gltf.export_gltf(mesh, merge_buffers=True)

    Path("shapes/fine.off").unlink()
    for name, content in export_gltf(0.05).items():
        Path("shapes", name).write_bytes(content)
    write_obj("a.obj", blob(400))
    Path("a.obj").write_text("mtllib a.mtl\nusemtl skin\n" + Path("a.obj").read_text())
    Path("a.mtl").write_text("newmtl skin\nmap_bump skin.png\n")
    Image.new("RGB", (2, 2), "red").save("skin.png")

    def registered():
        return study(capsys, "a.obj", *QUICK[1:])["registered"]

    assert [registered(), registered()] == [1, 0]
    (buffer,) = Path("shapes").glob("*.bin")
    buffer.write_bytes(export_gltf(0.1)[buffer.name])
    assert registered() == 1
    Image.new("RGB", (2, 2), "blue").save("skin.png")
    assert registered() == 1
    Path("out/skin.png").write_bytes(b"")
    assert registered() == 0
    assert Path("out/skin.png").read_bytes() == Path("skin.png").read_bytes()
    assert [name for name in visible() if name.endswith(("png", "mtl"))] == ["a.mtl", "skin.png"]


def test_a_folder_of_release_0_5_is_taken_over_and_loses_nothing(capsys):
    older = ["fine.fcsv", "fine.off", "index.html", "landmarks.csv", "summary.csv"]
    Path("out/.dpfm-study").mkdir(parents=True)
    Path("out/.dpfm-study/fine.json").write_text('{"key": "0", "points": [[0, 0, 0]]}')
    for name in [*older, "notes.txt"]:
        Path("out", name).write_text("older")
    assert [study(capsys, *QUICK)["registered"] for _ in range(2)] == [1, 0]
    assert visible("out/earlier") == older
    assert visible() == ["earlier", "fine.off", "index.html", "notes.txt", "summary.csv"]


def test_every_file_is_registered_or_named(capsys):
    shape = blob(400, 0.1)
    np.savez("shapes/arrays.npz", vertices=shape.vertices, faces=shape.faces)
    with zipfile.ZipFile("shapes/packed.v2.zip", "w") as archive:
        archive.write("b.off")
    np.save("shapes/fine.tone.npy", shape.vertices)
    np.savetxt("shapes/marks.pts", shape.vertices[:20])
    Path("shapes/torn.mat").write_text("MATLAB")
    Path("shapes/rig.fbx").touch()
    Path("shapes/more").mkdir()
    assert main(["register", *QUICK, "-o", "out", "-m", "human", "-q"]) == 0
    said, page = capsys.readouterr().err, Path("out/index.html").read_text(encoding="utf-8")
    assert [row["specimen"] for row in rows("out/summary.csv")] == ["arrays", "fine", "packed.v2"]
    for name in "fine.tone.npy", "marks.pts", "torn.mat", "rig.fbx", "more":
        assert f"left out {name}: " in said
        assert f"<li>{name}: " in page


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_tables_keep_any_name_and_mark_doubtful_rows(capsys):
    long = "x" * 251
    for stem in "007", "=1+1", os.fsdecode(b"odd cr\xe2ne"), long:
        shutil.copy("b.off", f"shapes/{stem}.off")
    Path("shapes/fine.off").rename(os.fsdecode(b"shapes/torn\xe9.off"))
    Path(os.fsdecode(b"shapes/torn\xe9.off")).write_text("OFF\n9 9 0\n")
    assert study(capsys, *QUICK, "--landmarks", "a.fcsv", code=2)["registered"] == 4
    flags = {row["specimen"]: row["doubtful"] for row in rows("out/landmarks.csv")}
    assert flags == {"007": "0", "'=1+1": "0", "odd crâne": "1", long: "0"}
    assert {row["specimen"] for row in rows("out/summary.csv")} == {*flags, "torné"}
    assert read_specimens("out/landmarks.csv")[1].specimen == "=1+1"
    assert study(capsys, *QUICK, "--landmarks", "a.fcsv", code=2)["skipped"] == 4


@pytest.mark.parametrize(
    ("names", "found"),
    [
        ("L5 l4 L3", [2, 1, 0]),
        ("L3 fourth L5", [0, 1, 2]),
        ("x y z", [0, 1, 2]),
        ("L5 fourth L3", None),
        ("b-4 b-3 b-5", None),
        ("L4 L4 L5", None),
    ],
)
def test_order_pairs_landmarks_only_if_no_name_speaks_against_it(caplog, names, found):
    arguments = names.split(), ["L3", "L4", "L5"], "b.csv", "a.csv"
    if found is None:
        with pytest.raises(DpfmError, match="another order"):
            paired_rows(*arguments)
    else:
        assert paired_rows(*arguments) == found
        assert ("paired by order" in caplog.text) == (found == [0, 1, 2])


def test_landmarks_are_paired_by_name_however_an_accent_is_encoded():
    assert paired_rows(["e\u0301paule", "te\u0302te"], ["tête", "épaule"], "b", "a") == [1, 0]


def test_a_failed_archive_is_named_once(capsys):
    Path("shapes/fine.off").unlink()
    with zipfile.ZipFile("shapes/torn.off.zip", "w") as archive:
        archive.writestr("inner.off", "OFF\n9 9 0\n")
    said = refusal(capsys, *QUICK)
    assert (said.count("torn.off.zip"), said.count("inner.off")) == (1, 1)


def test_templates_that_disagree_on_every_shape_are_doubted(capsys):
    second = read_shape("b.off")
    write_landmarks("b.fcsv", NamedPoints(["p", "q", "r"], marks(second)[::-1]), second)
    flags = "--landmarks", "a.fcsv", "--landmarks", "b.fcsv"
    doubts = study(capsys, "a.off", "b.off", *QUICK[1:], *flags)["doubtful"]
    assert doubts == {"fine": ["the templates disagree on 2 of 3 landmarks: tip, back"]}
