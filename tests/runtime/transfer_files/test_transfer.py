"""Match and `dpfm transfer` on two overlapping strips of one flat grid, where truth is plain."""

import csv
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.formats import read_vertex_attributes, write_obj, write_off, write_ply
from dpfm_core.formats.shapes import read_mesh
from dpfm_core.matching.transfer import invert_map
from dpfm_runtime.results.match import OUTPUT_SUFFIXES, Match, check_output
from dpfm_runtime.transfer_files import VertexData, read_vertex_data, write_vertex_data


def grid(xs, ys, name="shape"):
    points = np.array([[x, y, 0.0] for x in xs for y in ys])
    at = np.arange(len(points)).reshape(len(xs), len(ys))
    a, b, c, d = at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]
    return Shape(points, np.stack([a, b, c, a, c, d], -1).reshape(-1, 3), name)


def nearest(points, among):
    return np.linalg.norm(points[:, None] - among, axis=2).argmin(axis=1)


@pytest.fixture
def match(tmp_path, monkeypatch):
    """A coarse source over x = -4..4 and a fine target over x = 0..7, saved in the folder."""
    monkeypatch.chdir(tmp_path)
    source, target = grid(range(-4, 5, 2), [0, 2], "a.off"), grid(range(8), range(3), "b.off")
    overlaps = (source.vertices[:, 0] >= 0) * 0.9, (target.vertices[:, 0] <= 4) * 0.9
    match = Match(
        nearest(source.vertices, target.vertices), *overlaps, np.eye(2), 0.8, source, target
    )
    write_off("a.off", source)
    write_off("b.off", target)
    match.save("m.npz")
    return match


def transfer(*arguments):
    return main(["transfer", "a.off", "b.off", "--match", "m.npz", *arguments])


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def test_saved_match_reads_back(match):
    match.save("again.NPZ")
    loaded = Match.load("again.NPZ", "a.off", "b.off")
    with np.load("again.NPZ") as stored:
        assert stored["format_version"] == 1
        for name in ["map", "source_overlap", "target_overlap", "fmap", "confidence"]:
            assert np.array_equal(stored[name], getattr(match, name))
            assert np.array_equal(getattr(loaded, name), getattr(match, name))
    assert "'a.off' (10 vertices, 60% in the overlap)" in repr(loaded)


def test_map_file_marks_an_even_chance_as_outside(match):
    match.source_overlap[4] = 0.5
    match.save("m.map")
    assert np.loadtxt("m.map").tolist() == [-1] * 5 + [2, 6, 8, 12, 14]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "upgrade"),
        ({"map": np.full(10, 24)}, "does not hold vertices"),
        ({"map": np.full(10, -1)}, "does not hold vertices"),
        ({"map": np.array([{}] * 10)}, "damaged"),
        ({"target_overlap": np.ones(5)}, "10 and 5 vertices"),
        ({"confidence": np.ones(2)}, "wrong shapes"),
    ],
)
def test_unfit_match_file_is_refused(match, change, cause):
    with np.load("m.npz") as stored:
        np.savez("bad.npz", **{**stored, **change})
    with pytest.raises(DpfmError, match=f"bad.npz.*{cause}"):
        Match.load("bad.npz", match.source, match.target)


def test_swapped_shapes_and_cut_files_are_named(match):
    with pytest.raises(DpfmError, match="order they were matched"):
        Match.load("m.npz", "b.off", "a.off")
    Path("cut.npz").write_bytes(Path("m.npz").read_bytes()[:300])
    with pytest.raises(DpfmError, match=r"cut\.npz"):
        Match.load("cut.npz", "a.off", "b.off")


def test_outputs_are_checked(match):
    write_ply("a.ply", match.source)
    before = Path("a.ply").read_bytes()
    with pytest.raises(DpfmError, match="overwrite an input"):
        replace(match, source=replace(match.source, name="a.ply")).save("./a.ply")
    assert Path("a.ply").read_bytes() == before
    with pytest.raises(DpfmError, match=", ".join(OUTPUT_SUFFIXES)):
        check_output("m.xls")
    with pytest.raises(DpfmError, match="cannot write"):
        check_output("a.off/m.npz")


def test_importing_match_loads_no_picture_code():
    code = "import sys, dpfm_runtime; print({'PIL', 'dpfm_runtime.pictures'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_values_go_both_ways(match):
    source, target = match.source.vertices, match.target.vertices
    on_source, on_target = match.transfer(target), match.transfer(source)
    assert np.array_equal(on_source.mask.all(axis=1), source[:, 0] < 0)
    assert np.array_equal(on_source[4:], source[4:])
    assert np.array_equal(on_target.mask.all(axis=1), target[:, 0] > 4)
    assert np.abs(on_target - target).max() == 1  # half the source's spacing


def test_masks_are_carried_and_the_input_is_left_alone(match):
    labels = np.ma.masked_equal(np.arange(24), 6)
    assert match.transfer(labels).tolist() == [None] * 4 + [0, 2, None, 8, 12, 14]
    assert labels.count() == 23


def test_direction_is_never_guessed(match):
    with pytest.raises(DpfmError, match=r"7 rows.*a\.off has 10 and b\.off has 24"):
        match.transfer(range(7))
    with pytest.raises(DpfmError, match="24 rows"):
        match.transfer(range(24), to="target")
    with pytest.raises(DpfmError, match="both shapes have 10"):
        replace(match, target=match.source).transfer(range(10))


def test_landmarks_go_both_ways(match):
    assert match.transfer_landmarks([0, 6], to="target").tolist() == [None, 6]
    assert match.transfer_landmarks([14, 23], to="source").tolist() == [9, None]
    for wrong in [[-1], [10], [1.5]]:
        with pytest.raises(DpfmError, match=r"a\.off"):
            match.transfer_landmarks(wrong, to="target")


@pytest.mark.parametrize("seed", range(5))
def test_a_permutation_inverts_exactly(seed):
    shape = grid(range(6), range(5))
    order = np.random.default_rng(seed).permutation(30)
    inverse = invert_map(Shape(shape.vertices[order]), shape, order, np.ones(30))
    assert np.array_equal(inverse, np.argsort(order))


@pytest.mark.parametrize("soup", [False, True])
def test_inverse_does_not_jump_between_close_sheets(soup):
    sheet = grid(range(6), range(2))
    points = np.vstack([sheet.vertices, sheet.vertices + np.array([0, 0, 0.01]), [[9, 0, 0]]])
    faces = np.vstack([sheet.faces, sheet.faces + 12])
    rows = np.r_[faces.ravel(), 24] if soup else np.arange(25)
    target = Shape(points[rows], np.arange(faces.size).reshape(-1, 3) if soup else faces)
    ends = nearest(points[[0, 23]], target.vertices)
    inverse = invert_map(Shape(points[[0, 23]]), target, ends, np.ones(2))
    assert np.array_equal(inverse, rows >= 12)


def test_inverse_passes_over_a_stray():
    source = Shape(np.array([[90.0, 0, 0], [0, 0, 0], [1, 0, 0], [2, 0, 0], [-1, 0, 0]]))
    assert invert_map(source, Shape(np.zeros((1, 3))), np.zeros(5, int), np.ones(5)) == [2]


def test_command_finds_the_direction_and_names_its_output(match, capsys):
    np.savetxt("x.txt", match.target.vertices[:, 0])
    assert transfer("--labels", "x.txt", "--json") == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["to"], result["in_overlap"]) == ("source", 6)
    rows = rows_of("b_to_a_labels.csv")
    assert [row["label"] for row in rows] == [""] * 4 + list("002244")
    assert "".join(row["in_overlap"] for row in rows) == "0000111111"
    assert transfer("--labels", "x.txt", "-o", "o.txt", "-o", "o.ply") == 0
    assert np.loadtxt("o.txt").tolist() == [-1] * 4 + [0, 0, 2, 2, 4, 4]
    assert np.array_equal(read_vertex_attributes("o.ply")["label"], np.loadtxt("o.txt"))


def test_text_stays_text_in_a_spreadsheet(match):
    labels = ["x"] * 4 + ["=1+1", "@a", "007", "-x", "3/4", "tête"]
    Path("l.txt").write_text("\n".join(labels), encoding="utf-8")
    assert transfer("--labels", "l.txt", "-o", "o.csv", "-o", "o.ply") == 0
    written = [rows_of("o.csv")[vertex]["label"] for vertex in match.map[4:]]
    assert written == ["'=1+1", "'@a", "'007", "'-x", "'3/4", "tête"]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text("=+'\",;# a1é", min_size=1).filter(lambda s: s == s.strip()), max_size=6))
def test_written_labels_read_back(tmp_path_factory, labels):
    values = np.ma.array(["arm", "leg", *labels], object, mask=[0, 1] + [0] * len(labels))[:, None]
    path = tmp_path_factory.getbasetemp() / "labels.csv"
    write_vertex_data(path, VertexData("labels", ["label"], values), None, ~values.mask[:, 0])
    assert read_vertex_data(path, "labels").values.tolist() == values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        b"arm\nleft leg\ntoe",
        '\ufeffarm \r\n\r\n"left leg"\r\ntoe\r\n'.encode(),
        "Label\narm\nleft leg\ntoe\n".encode("utf-16"),
        b"# made by hand\nParts;\nlabel;Vertex_ID\ntoe;3\narm;1\nleft leg;2\n;\n",
    ],
)
def test_label_files_as_people_save_them(tmp_path, content):
    (tmp_path / "l.csv").write_bytes(content)
    labels = read_vertex_data(tmp_path / "l.csv", "labels").values
    assert labels.ravel().tolist() == ["arm", "left leg", "toe"]


def test_the_heading_settles_the_separator(tmp_path):
    (tmp_path / "l.csv").write_text("vertex,label\n0,a;b\n1,c\td\n")
    assert read_vertex_data(tmp_path / "l.csv", "labels").values.tolist() == [["a;b"], ["c\td"]]


def test_values_colours_and_uv(match):
    points = match.target.vertices
    np.save("v.npy", points[:, :2] / 4)
    write_ply("c.ply", match.target, (points * 30).astype(np.uint8))
    write_obj("t.obj", match.target, points[:, :2] / 8)
    expected = match.source.vertices[4:]

    assert transfer("--values", "v.npy", "-o", "v.txt", "-o", "v.csv", "-o", "v.ply") == 0
    assert np.isnan(np.loadtxt("v.txt")[:4]).all()
    assert np.array_equal(np.loadtxt("v.txt")[4:], expected[:, :2] / 4)
    for again in ["v.csv", "v.ply"]:
        values = read_vertex_data(again, "values").values
        assert np.array_equal(values.filled(np.nan), np.loadtxt("v.txt"), equal_nan=True)

    assert transfer("--colours", "c.ply", "-o", "o.ply") == 0
    colours = trimesh.load("o.ply", process=False).visual.vertex_colors[:, :3]
    assert np.array_equal(colours, np.vstack([np.full((4, 3), 190), expected * 30]))

    assert transfer("--uv", "t.obj", "-o", "o.obj", "-o", "uv.ply") == 0
    assert np.array_equal(read_vertex_attributes("o.obj")["uv"][4:], expected[:, :2] / 8)
    assert np.array_equal(trimesh.load("uv.ply", process=False).visual.uv[4:], expected[:, :2] / 8)
    assert Path("o.obj").read_text().partition("g outside")[2].count("f ") == 4


@pytest.mark.parametrize(
    ("content", "base"),
    [
        ("left ear 14\ntoe 23\n", 0),
        ("vertex,name\n15,left ear\n24,toe\n", 1),
        ("name;x;y;z\nleft ear;4,1;2;0\ntoe;7;1,9;0\n", 0),
    ],
)
def test_landmark_files(match, content, base):
    Path("p.csv").write_text(content)
    options = ["--to", "source", "--base", str(base), "-o", "o.csv", "-o", "o.txt"]
    assert transfer("--landmarks", "p.csv", *options) == 0
    assert [list(row.values()) for row in rows_of("o.csv")] == [
        ["left ear", str(9 + base), "4.0", "2.0", "0.0", "1", ""],
        ["toe", "", "", "", "", "0", ""],
    ]
    assert np.loadtxt("o.txt").tolist() == [9 + base, -1]


@pytest.mark.parametrize(
    ("content", "arguments", "cause"),
    [
        ("1\n2\n", "--labels d.txt", "2 rows"),
        ("", "--labels d.txt", "empty"),
        ("0,arm\n1,leg\n", "--labels d.txt", "several columns"),
        ("0 arm\n1 leg\n2 leg\n", "--labels d.txt", "a vertex and a label"),
        ("vertex,label\n0,a\n0,b\n", "--labels d.txt", "every vertex once"),
        ("1\n" * 10, "--labels d.txt -o d.txt", "overwrite an input"),
        ("1\n" * 10, "--labels d.txt -o d.obj", "can be written as"),
        ("1 2\n" * 10, "--colours d.txt", "2 columns"),
        ("", "--colours a.off", "no per-vertex colours"),
        ("1\n", "--landmarks d.txt", "add --to"),
        ("1\n10\n", "--landmarks d.txt --to target", "line 2: '10' is not a vertex"),
        ("name,vertex\nnose,1\nend\n", "--landmarks d.txt --to target", "line 3: has fewer"),
        ("part\n" + "1\n" * 10, "--labels d.txt", "first row is a heading"),
        ("1.000\n", "--landmarks d.txt --to target", "is not a vertex"),
        ("400 0 0\n", "--landmarks d.txt --to target", "units"),
    ],
)
def test_mistakes_get_one_line(match, capsys, content, arguments, cause):
    Path("d.txt").write_text(content)
    assert transfer(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert sorted(path.name for path in Path().iterdir()) == ["a.off", "b.off", "d.txt", "m.npz"]


def test_slicer_markups_go_in_and_out(match):
    controls = [
        {"label": "toe", "position": [-7, -2, 0]},
        {"label": "ear", "position": [-4, -2, 0]},
    ]
    markup = {"type": "Fiducial", "coordinateSystem": "RAS", "controlPoints": controls}
    Path("b.mrk.json").write_text(json.dumps({"markups": [markup]}))
    assert transfer("--landmarks", "b.mrk.json", "--to", "source", "-o", "a.mrk.json") == 0
    toe, ear = json.loads(Path("a.mrk.json").read_text())["markups"][0]["controlPoints"]
    assert (toe["label"], toe["positionStatus"]) == ("toe", "missing")
    assert (ear["label"], ear["position"]) == ("ear", [4, 2, 0])


@pytest.mark.parametrize("suffix", [".vtp", ".glb"])
def test_labels_and_uv_go_into_other_meshes(match, suffix):
    np.savetxt("x.txt", match.target.vertices[:, 0])
    np.savetxt("uv.txt", match.target.vertices[:, :2] / 8)
    assert transfer("--labels", "x.txt", "-o", f"l{suffix}") == 0
    assert transfer("--uv", "uv.txt", "-o", f"u{suffix}") == 0
    assert read_vertex_attributes(f"l{suffix}")["label"].tolist() == [-1] * 4 + [0, 0, 2, 2, 4, 4]
    uv = read_vertex_attributes(f"u{suffix}")["uv"]
    assert np.array_equal(uv[4:], match.source.vertices[4:, :2] / 8)


def test_tensors_are_carried_like_arrays(match):
    torch = pytest.importorskip("torch")

    heights = torch.tensor(match.target.vertices[:, 1], requires_grad=True).bfloat16()
    assert match.transfer(heights).tolist() == [None] * 4 + [0, 2] * 3
    expected = match.transfer_landmarks([1, 5], to="target").tolist()
    assert match.transfer_landmarks(torch.tensor([1, 5]), to="target").tolist() == expected


@pytest.mark.parametrize("title", ["", "Thickness\n"])
def test_row_numbers_are_no_values(tmp_path, title):
    (tmp_path / "a.csv").write_text(title + '"","x"\n"1",0.5\n"2",1.25\n')
    assert read_vertex_data(tmp_path / "a.csv", "values").values.tolist() == [[0.5], [1.25]]


def test_a_mesh_of_text_labels_comes_with_their_numbers(tmp_path, caplog):
    labels = np.ma.array([["leg"], ["arm"], ["leg"], ["toe"]], dtype=object, mask=[0, 0, 0, 1])
    data, shape = VertexData("labels", ["label"], labels), grid([0, 1], [0, 1])
    write_vertex_data(tmp_path / "a.ply", data, shape, np.ones(4, bool))
    assert read_vertex_attributes(tmp_path / "a.ply")["label"].tolist() == [1, 0, 1, -1]
    assert caplog.text.endswith("0 is 'arm', 1 is 'leg'\n")


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".glb", ".vtp"])
def test_carried_uv_keeps_its_seams_and_states_its_axes(tmp_path, caplog, suffix):
    shape, path = grid([0, 1], [0, 1]), tmp_path / f"a{suffix}"
    uv = shape.vertices[:, :2] / 4
    corner_uv = uv[shape.faces] + [[[0, 0]], [[0.5, 0]]]
    data = VertexData("uv", ["u", "v"], np.ma.array(uv), corner_uv)
    write_vertex_data(path, data, shape, np.ones(4, bool))
    if suffix == ".vtp":
        assert "leaves out its UV seams" in caplog.text
    else:
        assert np.array_equal(read_mesh(path).corner_uv, corner_uv.reshape(-1, 2))
        assert b"SPACE=LPS" in path.read_bytes()
