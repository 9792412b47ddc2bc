"""Landmark files as their own programs write them, on a shape whose vertices are known."""

import csv
import json
import logging
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from dpfm_core import DpfmError, Shape
from dpfm_core.formats import read_shape
from dpfm_core.formats.landmarks import (
    LANDMARK_SUFFIXES,
    NamedPoints,
    read_landmarks,
    read_specimens,
    write_landmarks,
    write_specimens,
)

POINTS = np.array([[1.5, 2, 3], [4, 5.25, 6], [7, 8, -9.5], [3, 9, 1]])
SHAPE = Shape(POINTS, name="skull.ply")
FCSV = "# Markups fiducial file version = 5.6\n# CoordinateSystem = {}\n# columns = " + (
    "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
)


def markups(system, sign):
    controls = [
        {"id": "7", "label": "nose", "position": [7 * sign, 8 * sign, -9.5]},
        {"id": "8", "label": "gone", "position": "", "positionStatus": "undefined"},
        {"id": "9", "label": "ear", "position": [1.5 * sign, 2 * sign, 3]},
    ]
    return json.dumps({"markups": [{"type": "Curve", **system, "controlPoints": controls}]})


NAMED, UNNAMED, NUMBERED = ["nose", "gone", "ear"], [""] * 3, ["1", "2", "3"]
# Each holds vertex 2, a missing landmark and vertex 0.
SAMPLES = {
    "lps.mrk.json": (markups({"coordinateSystem": "LPS"}, 1), NAMED),
    "ras.mrk.json": (markups({"coordinateSystem": "RAS"}, -1), NAMED),
    "unstated.json": (markups({}, 1), NAMED),
    "lps.fcsv": (
        FCSV.format("LPS") + "a,7,8,-9.5,0,0,0,1,1,1,0,nose,,,2,0\n"
        'b,0,0,0,0,0,0,1,1,1,0,gone,"x, y",,0,0\nc,1.5,2,3,0,0,0,1,1,1,0,ear,,,2,0\n',
        NAMED,
    ),
    "ras.fcsv": (
        FCSV.format("0") + "a,-7,-8,-9.5,0,0,0,1,1,1,0,nose,,\n"
        "b,,,,0,0,0,1,1,1,0,gone,,\nc,-1.5,-2,3,0,0,0,1,1,1,0,ear,,\n",
        NAMED,
    ),
    "slicer3.fcsv": ("nose,-7,-8,-9.5,1,1\ngone,,,,1,1\near,-1.5,-2,3,1,1\n", NAMED),
    "slicer.csv": ("label,r,a,s,defined\nnose,-7,-8,-9.5,1\ngone,0,0,0,0\near,-1.5,-2,3,1", NAMED),
    "slicer.tsv": ("label\tl\tp\ts\nnose\t7\t8\t-9.5\ngone\t\t\t\near\t1.5\t2\t3\n", NAMED),
    "meshlab.pp": (
        '<!DOCTYPE PickedPoints>\n<PickedPoints>\n<point z="-9.5" x="7" y="8" name="nose"/>\n'
        '<point x="0" y="0" z="0" active="0" name="gone"/>\n'
        '<point x="1.5" y="2" z="3" active="1" name="ear"/>\n</PickedPoints>\n',
        NAMED,
    ),
    "editor.pts": ("Version 1.0\n3\nnose 7e0 8 -9.5\ngone 9999 9999 9999\near 1.5 2 3\n", NAMED),
    "scaled.tps": ("LM3=3\n14 16 -19\nNA NA NA\n3 4 6\nID=x\nSCALE=0.5\n", UNNAMED),
    "study.tps": (
        "LM3=1\n0 0 0\nID=0\nIMAGE=jaw.ply\n\n"
        "lm3=2\n7 8 -9.5\n-1 -1 -1\nCURVES=1\nPOINTS=1\n1.5 2 3\nID=1\nIMAGE=C:\\a\\Skull.ply\n",
        UNNAMED,
    ),
    "world.particles": ("7 8 -9.5 \nnan nan nan \n1.5 2 3 \n", UNNAMED),
    "scalismo.json": (
        '[{"id": "nose", "coordinates": [7, 8, -9.5], "uncertainty": {}},'
        '{"id": "gone", "coordinates": null}, {"id": "ear", "coordinates": [1.5, 2, 3]}]',
        NAMED,
    ),
    "numbered.csv": ("1,7,8,-9.5\n2,,,\n3,1.5,2,3\n", NUMBERED),
    "id_vertex.csv": ("id,vertex\n1,2\n2,NA\n3,0\nTotal,2\n", NUMBERED),
    "r.csv": ('"","x","y","z"\n"nose",7,8,-9.5\n"gone",NA,NA,NA\n"ear",1.5,2,3\n', NAMED),
    "units.csv": (
        "Skull 4\nNo.;Name;Z [mm];X (mm);y_mm;error\n1;nose;-9,5;7;8;0,1\n2;gone;;;;\n"
        "3;ear;3;1,5;2;0,2\n",
        NAMED,
    ),
    "spaced.txt": ("name x (mm) y (mm) z (mm)\nnose 7 8 -9.5\ngone NA NA NA\near 1.5 2 3", NAMED),
    "long.csv": (
        "specimen,name,x,y,z\njaw,tip,0,0,0\nskull,nose,7,8,-9.5\nskull,gone,,,\n"
        "skull,ear,1.5,2,3\n",
        NAMED,
    ),
}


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
