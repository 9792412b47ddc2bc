import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.data.partiality import submesh
from dpfm_core.evaluation.metrics import geodesic_errors, iou
from dpfm_core.formats import write_off
from dpfm_core.geometry.search.geodesic import connected_graph, nearest_seed
from dpfm_runtime import Match, Matcher
from dpfm_runtime.demo import demo_pair
from dpfm_runtime.hints import as_hints, shape_stamp

SCAN, BODY, TRUTH, PARTS = demo_pair()


@pytest.fixture(scope="module")
def matcher():
    return Matcher("human")


def error(match, truth):
    return geodesic_errors(BODY, match.map, truth, 100).mean()


def middle_of(part):
    members = np.flatnonzero(part == PARTS)
    return members[KDTree(BODY.vertices[members]).query(BODY.vertices[members].mean(axis=0))[1]]


def test_three_hints_place_a_patch_that_the_network_misplaces(matcher):
    graph = connected_graph(BODY.vertices, BODY.faces)
    distances = nearest_seed(graph, np.array([middle_of("left foot")]))[0]
    inside = (distances > 0.55) & (distances < 0.7)  # a ring of the left leg
    ring, truth = submesh(BODY.vertices, BODY.faces, inside), np.flatnonzero(inside)
    mirrored = Shape(ring[0] * [-1, 1, 1], ring[1][:, ::-1])  # so it looks like the right leg
    hints = [(at, truth[at]) for at in ring[0].argmax(axis=0)]
    hinted = matcher.match(mirrored, BODY, hints=hints)
    assert error(hinted, truth) < 10 < error(matcher.match(mirrored, BODY), truth) / 2
    assert iou(hinted.target_overlap, inside) > 40
    assert all(hinted.map[source] == target for source, target in hints)


def test_one_hint_overrules_a_left_right_flip(matcher):
    mirrored, truth = Shape(BODY.vertices * [-1, 1, 1], BODY.faces[:, ::-1]), np.arange(7000)
    assert error(matcher.match(mirrored, BODY), truth) > 20
    hinted = matcher.match(mirrored, BODY, hints=[[middle_of("left hand")] * 2])
    assert error(hinted, truth) < 2
    assert hinted.source.vertices == pytest.approx(mirrored.vertices)


def test_the_flags_reach_the_result_and_the_rerun(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_off("scan.off", SCAN)
    write_off("body.off", BODY)
    Path("hints.csv").write_text(f"source,target\n9,{TRUTH.map[9]}\n")
    flags = ["--hints", "hints.csv", "--precise", "-o", "m.npz", "-m", "human"]
    assert main(["match", "scan.off", "body.off", *flags]) == 0
    match = Match.load("m.npz", SCAN, BODY)
    assert match.hints.tolist() == [[9, TRUTH.map[9]]]
    assert error(match, TRUTH.map) < 1.2

    def matched(*more):
        capsys.readouterr()
        assert main(["match", "--pairs", "p.tsv", "-o", ".", "-m", "human", "--json", *more]) == 0
        return json.loads(capsys.readouterr().out)["matched"]

    Path("p.tsv").write_text("scan.off\tbody.off\n")
    Path("m.npz").rename("scan_body.npz")
    assert [matched("--precise"), matched("--precise"), matched()] == [1, 0, 1]

    for name in "scan", "body":
        Path("set/shapes").mkdir(parents=True, exist_ok=True)
        Path(f"{name}.off").rename(f"set/shapes/{name}.off")
    Path("set/maps").mkdir()
    np.savetxt("set/maps/scan_body.map", TRUTH.map, "%d")
    errors = []
    for more in [], ["--precise"]:
        assert main(["eval", "set", "-r", ".", "--json", "--samples", "200", *more]) == 0
        errors.append(json.loads(capsys.readouterr().out)["methods"][0]["overall"]["error"])
    assert errors[1] < 0.85 * errors[0]


@pytest.mark.parametrize(
    "text",
    [
        "3 5\n4 6\n",
        "# picked\r\n4\t6\r\n\r\n3\t5\r\n3\t5",
        "\ufeffname;Target vertex;Source vertex\nnose;5;3\nchin;6;4\n",
        "3.000000000000000000e+00 5.000000000000000000e+00\n4.0 6.0\n",
        "".join(
            ",".join(map(str, [*SCAN.vertices[a], *BODY.vertices[b]])) + "\n"
            for a, b in [(3, 5), (4, 6)]
        ),
    ],
)
def test_hints_are_read_as_people_write_them(tmp_path, text):
    (tmp_path / "h.txt").write_bytes(text.encode())
    assert as_hints(tmp_path / "h.txt", SCAN, BODY).tolist() == [[3, 5], [4, 6]]


@pytest.mark.parametrize(
    ("hints", "cause"),
    [
        ("3 5\n4\n", "line 2"),
        ("3 5.5\n", "line 1"),
        ("", "empty"),
        ("6000 5\n", "not a vertex of scan"),
        ("1e9 0 0 0 0 0\n", "away from scan"),
        ([(3, -1)], "not a vertex of body"),
        ([(3, 5), (3, 6)], "two different"),
        ([(3, 5), (3,)], "pairs of whole numbers"),
        ([(0.5, 1)], "pairs of whole numbers"),
    ],
)
def test_bad_hints_are_named(tmp_path, hints, cause):
    if isinstance(hints, str):
        (tmp_path / "h.txt").write_text(hints)
        hints = tmp_path / "h.txt"
    with pytest.raises(DpfmError, match=cause):
        as_hints(hints, SCAN, BODY)


def test_a_file_that_names_its_shapes_is_held_to_them(tmp_path, caplog):
    def again(shape):  # as another program would save it
        return replace(shape, vertices=shape.vertices.round(3))

    pose = Shape(BODY.vertices[::-1] * 2, name="pose, 2.ply")
    for source, target in (SCAN, BODY), (pose, BODY):
        stamps = f"# source: {shape_stamp(source)},\r\n# target: {shape_stamp(target)},\r\n"
        (file := tmp_path / "hints.csv").write_text(f"source,target\r\n1,2\r\n{stamps}", newline="")
        caplog.clear()
        assert as_hints(file, replace(source, name="renamed"), target).tolist() == [[1, 2]]
        assert not caplog.text
        assert as_hints(file, again(source), again(target)).tolist() == [[1, 2]]
        assert "other coordinates" in caplog.text
        for swapped in (target, source), (again(target), again(source)):
            with pytest.raises(DpfmError, match="swapped"):
                as_hints(file, *swapped)
        with pytest.raises(DpfmError, match="was picked on body, which has 7,000 vertices"):
            as_hints(file, source, Shape(BODY.vertices[:50]))
