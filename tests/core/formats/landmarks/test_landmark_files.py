"""Landmark files as their own programs write them, on a shape whose vertices are known."""

import csv
import json
import logging
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from landmark_samples import NUMBERED, POINTS, SAMPLES, SHAPE, markups

from dpfm_core import DpfmError
from dpfm_core.formats import read_shape
from dpfm_core.formats.landmarks import (
    LANDMARK_SUFFIXES,
    NamedPoints,
    read_landmarks,
    read_specimens,
    write_landmarks,
    write_specimens,
)


def read(folder, name, text, shape=SHAPE):
    (folder / name).write_text(text, encoding="utf-8")
    return read_landmarks(folder / name, shape)


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_gives_names_and_points_in_order(tmp_path, name):
    text, names = SAMPLES[name]
    landmarks = read(tmp_path, name, text)
    assert list(landmarks.names) == names
    assert landmarks.vertices.tolist() == [2, -1, 0]
    assert np.array_equal(landmarks.points, [POINTS[2], [np.nan] * 3, POINTS[0]], equal_nan=True)


@pytest.mark.parametrize("suffix", LANDMARK_SUFFIXES)
def test_written_landmarks_read_back(tmp_path, suffix):
    names = ['tête,"<&>', "gone", "=1+1", "007"]
    points = POINTS + 1 / 300
    points[1] = np.nan
    write_landmarks(tmp_path / f"l{suffix}", NamedPoints(names, points), SHAPE)
    again = read_landmarks(tmp_path / f"l{suffix}", SHAPE)
    rows = [0, 2, 3] if suffix == ".json" else [0, 1, 2, 3]
    assert again.vertices.tolist() == [[0, -1, 2, 3][row] for row in rows]
    if suffix != ".txt":
        assert np.array_equal(again.points, points[rows], equal_nan=True)
    if suffix not in (".txt", ".tps", ".particles"):
        assert list(again.names) == [names[row] for row in rows]
    if suffix in (".csv", ".tsv", ".fcsv"):
        assert "'=1+1" in (tmp_path / f"l{suffix}").read_text(encoding="utf-8")
    if suffix == ".pp":
        assert [
            each.get("name") for each in ElementTree.parse(tmp_path / "l.pp").getroot()
        ] == names


def test_a_shape_saved_in_ras_turns_slicer_points_both_ways(tmp_path):
    rows = "".join(f"v {-x} {-y} {z}\n" for x, y, z in POINTS)
    (tmp_path / "ras.obj").write_text("# 3D Slicer output. SPACE=RAS\n" + rows)
    shape = read_shape(tmp_path / "ras.obj")
    landmarks = read(tmp_path, "a.mrk.json", SAMPLES["lps.mrk.json"][0], shape)
    assert landmarks.points[0].tolist() == [-7, -8, -9.5]
    write_landmarks(tmp_path / "b.mrk.json", landmarks, shape)
    (markup,) = json.loads((tmp_path / "b.mrk.json").read_text())["markups"]
    assert (markup["type"], markup["coordinateSystem"]) == ("Curve", "LPS")
    assert [each["id"] for each in markup["controlPoints"]] == ["7", "8", "9"]
    assert markup["controlPoints"][0]["position"] == [7, 8, -9.5]


def test_numbers_as_names_and_slicer_columns_survive_in_a_table(tmp_path):
    for name, column, cells in [
        ("id_vertex.csv", "name", NUMBERED),
        ("units.csv", "id", NUMBERED),
        ("slicer.csv", "l", ["7.0", "0", "1.5"]),
    ]:
        write_landmarks(tmp_path / "o.csv", read(tmp_path, name, SAMPLES[name][0]), SHAPE)
        with (tmp_path / "o.csv").open() as stream:
            assert [row[column] for row in csv.DictReader(stream)] == cells


@pytest.mark.parametrize("suffix", [".csv", ".tps"])
def test_many_specimens_in_one_file(tmp_path, suffix):
    first = NamedPoints(list("abcd"), POINTS, specimen="skull")
    write_specimens(tmp_path / f"all{suffix}", [replace(first.moved(-POINTS), specimen="b"), first])
    assert [each.specimen for each in read_specimens(tmp_path / f"all{suffix}")] == ["b", "skull"]
    assert np.array_equal(read_landmarks(tmp_path / f"all{suffix}", SHAPE).points, POINTS)


@pytest.mark.parametrize("stem", ["cra\u0302ne", "CR\udcc2NE"], ids=["macOS", "Latin-1"])
def test_a_specimen_is_found_however_its_file_name_is_encoded(tmp_path, stem):
    (path := tmp_path / "all.csv").write_text("specimen,vertex\njaw,0\ncrâne,2\n", "utf-8")
    assert read_landmarks(path, replace(SHAPE, name=f"{stem}.ply")).vertices.tolist() == [2]


@pytest.mark.parametrize(("suffix", "separator"), [(".csv", ","), (".tsv", "\t")])
def test_names_stay_fit_for_joins_and_only_a_formula_is_marked(tmp_path, suffix, separator):
    names = ["007", "1.2", "=a", "'3"]
    write_landmarks(path := tmp_path / f"a{suffix}", NamedPoints(names, POINTS), SHAPE)
    rows = list(csv.reader(path.read_text().splitlines(), delimiter=separator))
    assert [row[0] for row in rows[1:4]] == ["007", "1.2", "'=a"]
    assert list(read_landmarks(path, SHAPE).names) == names


def test_tps_is_scaled_only_if_every_specimen_has_a_scale(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "dpfm"):
        found = read(tmp_path, "a.tps", "LM3=1\n3 9 1\nID=skull\nSCALE=2\nLM3=1\n1 1 1\nID=b\n")
    assert found.points.tolist() == [[3, 9, 1]]
    assert "none is scaled" in caplog.text


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.mrk.json", markups({"coordinateSystem": "RAS"}, 1), "x and y negated"),
        ("a.mrk.json", markups({"coordinateSystem": "IJK"}, 1), "neither LPS nor RAS"),
        ("a.mrk.json", '{"markups": []}', "no landmarks"),
        ("a.mrk.json", markups({}, 1).replace("undefined", "maybe"), "point 2: 'maybe' does not"),
        ("a.csv", "id,x,y,z\n1,3,9,1,0.5\n2,7,8,-9.5,0.5\n", "more cells than the heading"),
        ("a.csv", '"","V1","V2"\n"1",3.1,9.1\n"2",3.2,9.1\n"3",3.3,9.1\n', "no z"),
        ("a.csv", "NA,9,1\n7,8,-9.5\n", "not three numbers"),
        ("a.json", "[{", "not JSON"),
        ("a.pp", '<!DOCTYPE a [<!ENTITY b "c">]><PickedPoints>&b;</PickedPoints>', "entity"),
        ("a.pts", "Version 1.0\n2\nS000 3 9 1\n", "claims 2"),
        ("a.tps", "LM=1\n3 9\n", "only 3D"),
        ("a.tps", "LM3=1\n3 9 1\nID=a\nLM3=1\n3 9 1\nID=b\n", "2 specimens .'a', 'b'"),
        ("a.csv", "x (mm),y (cm),z (mm)\n3,9,1\n", "different units"),
        ("a.csv", "x,y,z\n3,9,1\n,,\n3,9,1\n", "line 3: is empty"),
        ("a.csv", "1,3,9,\n2,3,9,\n3,3,9,\n", "no z"),
        ("a.csv", "x,y,z\n3,,1\n", "not three numbers"),
        ("a.csv", "3,9,1,1\n7,8,-9.5,2\n", "add a heading"),
    ],
)
def test_unclear_files_are_refused(tmp_path, name, text, cause):
    with pytest.raises(DpfmError, match=cause):
        read(tmp_path, name, text)


@pytest.mark.parametrize(
    ("status", "vertex"),
    [("Defined", 3), ("DEFINED ", 3), (None, 3), ("", 3), ("Missing", -1), ("preview", -1)],
)
def test_a_position_status_is_read_by_its_meaning(tmp_path, status, vertex):
    controls = [{"position": [3, 9, 1], "positionStatus": status}]
    text = json.dumps({"markups": [{"controlPoints": controls}]})
    assert read(tmp_path, "a.mrk.json", text).vertices.tolist() == [vertex]


def test_slicers_formats_have_full_rows_for_r(tmp_path):
    """Morpho parts an .fcsv at every comma and drops empty cells, and stacks the JSON's arrays."""
    points = np.array([POINTS[0], [np.nan] * 3, POINTS[2]])
    landmarks = NamedPoints(["a", "b\r", "c"], points, ids=["1,a", "2", "3"])
    write_landmarks(tmp_path / "a.fcsv", landmarks, SHAPE)
    rows = (tmp_path / "a.fcsv").read_text().splitlines()[3:]
    cells = [float(cell) for row in rows for cell in row.split(",")[1:4] if cell]
    assert np.array_equal(cells, points.ravel(), equal_nan=True)
    write_landmarks(tmp_path / "a.mrk.json", landmarks, SHAPE)
    controls = json.loads((tmp_path / "a.mrk.json").read_text())["markups"][0]["controlPoints"]
    assert [(len(each["position"]), len(each["orientation"])) for each in controls] == [(3, 9)] * 3


def test_a_title_that_could_be_a_missing_landmark_is_named(tmp_path, caplog):
    assert read(tmp_path, "a.csv", "Skull 4,,,\near,3,9,1\n").vertices.tolist() == [-1, 3]
    assert "took 'Skull 4' for a missing landmark" in caplog.text


def test_names_that_a_format_cannot_hold_are_not_lost_silently(tmp_path, caplog):
    write_landmarks(tmp_path / "a.tps", NamedPoints(list("1234"), POINTS), SHAPE)
    write_landmarks(tmp_path / "a.pp", NamedPoints(list("abcd"), POINTS), SHAPE)
    assert not caplog.text
    write_landmarks(tmp_path / "a.tps", NamedPoints(list("abcd"), POINTS), SHAPE)
    assert "leaves out the landmarks' names" in caplog.text
