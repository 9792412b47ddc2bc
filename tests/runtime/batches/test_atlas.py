"""Atlases of small shapes that vary in two known ways. They share their numbering, so the true map
stands in for the network."""

import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.atlas.model import Atlas, atlas_of
from dpfm_core.data.examples import blob
from dpfm_core.data.partiality import part_of
from dpfm_core.formats import read_shape, read_vertex_attributes, write_ply
from dpfm_core.formats.landmarks import NamedPoints, read_specimens, write_landmarks
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_runtime import Match, Matcher, build_atlas
from dpfm_runtime.batches.typical import most_typical
from dpfm_runtime.matcher import recipe_of

BASE, MARKED = blob(300), [20, 150, 280]
BUMP = np.exp(-8 * ((BASE.vertices - BASE.vertices[150]) ** 2).sum(axis=1))
SWELLING = 0.12 * BUMP[:, None] * Mesh(BASE.vertices, BASE.faces).normals
# By name: the swelling and the size. The mean has neither.
WHOLE = {"a": (-1.5, 1.0), "b": (-0.5, 1.2), "left": (0.5, 0.8), "d": (1.5, 1.0)}
PART = BASE.vertices[:, 2] < np.quantile(BASE.vertices[:, 2], 0.7)


def specimen(name):
    swelling, size = WHOLE.get(name, (4, 1000 if name == "microns" else 1))
    turn = np.linalg.qr(np.random.default_rng(len(name) + ord(name[0])).normal(size=(3, 3)))[0]
    turn *= np.linalg.det(turn) * (-1 if name == "left" else 1)
    faces = BASE.faces[:, ::-1] if name == "left" else BASE.faces
    shape = Shape(size * (BASE.vertices + swelling * SWELLING) @ turn + 5, faces)
    return part_of(shape, PART) if name == "broken" else shape


def true_map(matcher, source, target, hints, *_, mirror="auto", aligned=False):
    source, target = (matcher.prepare(side).shape for side in (source, target))
    present = PART if "broken" in target.name else np.ones(300, bool)
    arrays = nearest(BASE.vertices, BASE.vertices[present]), present * 1.0, np.ones(present.sum())
    is_wrong = "odd" in target.name or ("left" in target.name and mirror != "always")
    confidence = 0.3 if is_wrong and hints is None else 0.95
    CALLS.append((Path(target.name).stem, aligned, mirror, hints and Path(hints).name))
    return Match(*arrays, np.eye(2), confidence, source, target, recipe=recipe_of(matcher))


CALLS = []


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Matcher, "_match", true_map)
        patch.setattr("dpfm_runtime.batches.atlas._ROUNDS", 1)
        patch.setattr("dpfm_runtime.pictures.image.render_fit", lambda *_: Image.new("RGB", (1, 1)))
        patch.setattr("dpfm_runtime.batches.registrar.view_of", lambda *_: {})
        patch.chdir(tmp_path_factory.mktemp("atlas"))
        for name in *WHOLE, "broken", "odd", "microns":
            write_ply(f"shapes/{name}.ply", specimen(name))
        Path("shapes/torn.ply").write_text("ply")
        marks = NamedPoints(["p", "q", "r"], specimen("d").vertices[MARKED])
        write_landmarks("d.fcsv", marks, specimen("d"))
        Path("groups.csv").write_text("specimen,group\na,f t\nb.ply,f  t\nleft,<b>\nd,<b>\n")
        with ThreadPoolExecutor(1) as pool:
            options = {"template": "shapes/d.ply", "model": "general", "executor": pool}
            outcomes = build_atlas("shapes", "out", groups="groups.csv", **options)
        assert [each.target.stem for each in outcomes if each.problem] == ["torn"]
        yield


def rows(path):
    with Path(path).open(encoding="utf-8-sig") as stream:
        return {row["specimen"]: row for row in csv.DictReader(stream)}


def laid_on(points, goals):
    return fit_similarity(points, goals, np.ones(len(points)))(points)


def test_the_mean_is_the_true_one_whatever_else_is_in_the_folder(built):
    mean = laid_on(read_shape("out/mean.ply").vertices, BASE.vertices)
    feet = SurfacePoints.closest(BASE, mean).blend(BASE.vertices)
    assert np.linalg.norm(mean - feet, axis=1).max() < 0.025  # the template is 0.18 off
    table = rows("out/scores.csv")
    assert [name for name, row in table.items() if row["mirrored"] == "1"] == ["left"]
    reasons = {"broken": "a fragment", "odd": "wrong", "microns": "unit", "torn": "failed"}
    assert {name for name, row in table.items() if row["excluded"]} == set(reasons)
    for name, reason in reasons.items():
        assert reason in table[name]["excluded"]
        assert f"Without {name}: " in Path("out/index.html").read_text("utf-8")


def test_scores_sizes_and_groups_are_those_that_were_planted(built):
    table, (swellings, sizes) = rows("out/scores.csv"), np.array([*WHOLE.values()]).T
    found = {key: [float(table[name][key]) for name in WHOLE] for key in ("mode1", "centroid_size")}
    assert abs(np.corrcoef(found["mode1"], swellings)[0, 1]) > 0.99
    np.testing.assert_allclose(
        np.divide(found["centroid_size"], found["centroid_size"][0]), sizes, 0.03
    )
    with np.load("out/atlas.npz") as atlas:
        rebuilt = atlas["vertices"] + np.tensordot(atlas["scores"], atlas["modes"], 1)
        for name, points in zip(atlas["names"], rebuilt, strict=True):
            np.testing.assert_allclose(
                read_shape(f"out/aligned/{name}.ply").vertices, points, atol=1e-5
            )
    outward = read_vertex_attributes("out/difference.ply")["outward"]
    assert outward[150] == pytest.approx(2 * 0.12, rel=0.2)
    assert np.abs(outward[BUMP < 0.01]).max() < 0.04
    assert "<b>" not in Path("out/index.html").read_text("utf-8").partition("<script")[0]


def test_landmarks_and_size_are_added_without_fitting_again(built, capsys):
    CALLS.clear()
    flags = "--template", "shapes/d.ply", "--landmarks", "d.fcsv", "--with-size", "-m", "general"
    shutil.copytree("out", "again")
    assert main(["atlas", "shapes", "-o", "again", *flags, "--json"]) == 2
    assert (json.loads(capsys.readouterr().out)["used"], CALLS) == (4, [])
    table = rows("again/scores.csv")
    scores = [float(table[name]["mode1"]) for name in WHOLE]
    assert abs(np.corrcoef(scores, [size for _, size in WHOLE.values()])[0, 1]) > 0.99
    sets = read_specimens("again/landmarks.tps")
    assert {each.specimen for each in sets} == set(WHOLE)
    for each in sets:
        truth = specimen(each.specimen).vertices[MARKED] * [
            -1 if each.specimen == "left" else 1,
            1,
            1,
        ]
        np.testing.assert_allclose(each.points, truth, atol=0.08)


def test_hints_and_the_frame_reach_every_round(built):
    CALLS.clear()
    for name in "a", "b", "odd":
        write_ply(f"few/{name}.ply", specimen(name))
    Path("few/hints").mkdir()
    Path("few/hints/odd.csv").write_text("20,20")
    flags = "--template", "shapes/d.ply", "--hints", "few/hints", "--aligned", "-m", "general"
    assert main(["atlas", "few", "-o", "hinted", *flags]) == 0
    assert rows("hinted/scores.csv")["odd"]["excluded"] == ""
    hints = {"a": None, "b": None, "odd": "odd.csv"}
    assert sorted(CALLS) == sorted(2 * [(name, True, "auto", hints[name]) for name in hints])


def test_landmarks_on_the_mean_stay_where_they_were_when_it_moves(built):
    def placed():
        build_atlas("growing", "grown", landmarks="tip.csv", model="general", threads=1)
        return read_specimens("grown/landmarks.tps")[0].points

    for name in "a", "b", "d":
        write_ply(f"growing/{name}.ply", specimen(name))
    build_atlas("growing", "grown", model="general", threads=1)
    tip = read_shape("grown/mean.ply").vertices[150]
    Path("tip.csv").write_text("tip," + ",".join(map(str, tip)))
    write_ply("growing/e.ply", specimen("b"))
    first = placed()
    assert np.linalg.norm(read_shape("grown/mean.ply").vertices[150] - tip) > 0.02
    np.testing.assert_array_equal(placed(), first)

    mean = read_shape("grown/mean.ply")
    write_ply("grown/mean.ply", Shape(mean.vertices[::-1], 299 - mean.faces))  # from another start
    Path("tip.csv").write_text("name,vertex\ntip,149")
    with pytest.raises(DpfmError, match="new shapes have outdated"):
        placed()


def test_the_first_template_is_neither_extreme_nor_a_cloud():
    measures = [[0, 0], [9, 9], "a cloud", [1, 1], [2, 1], [-5, 2]]
    assert most_typical("abcdef", measures) == "d"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"landmarks": "d.fcsv"}, "give the --template"),
        ({"groups": "d.fcsv"}, "over two columns"),
        ({"hints": "groups.csv"}, "hints are a folder"),
        ({"template": "shapes/torn.ply"}, "torn.ply"),
    ],
)
def test_a_mistake_is_found_before_any_work(built, options, cause):
    with pytest.raises(DpfmError, match=cause):
        build_atlas("shapes", "never", **options)
    assert not Path("never").exists()


@pytest.mark.parametrize(("size", "side"), [(1, 1), (1000, -1)])
def test_an_atlas_completes_a_fragment_in_any_unit_and_on_either_side(tmp_path, size, side):
    """The missing top swells as the seen side does, which only the model can know."""
    top = BASE.vertices[:, 2].argmax()
    far = np.exp(-4 * ((BASE.vertices - BASE.vertices[top]) ** 2).sum(axis=1))
    mode = SWELLING + 0.12 * far[:, None] * Mesh(BASE.vertices, BASE.faces).normals
    scores = np.linspace(-2, 2, 9)[:, None]
    sizes = np.full(9, np.sqrt(BASE.vertices.var(axis=0).sum()))
    parts = mode[None], scores.var(axis=0), np.arange(9).astype(str), scores, sizes, False, 0.004
    Atlas(BASE.vertices, BASE.faces, *parts).save(path := tmp_path / "atlas.npz")
    truth = (BASE.vertices + 2 * mode) * [side * size, size, size] + 3
    part = part_of(Shape(truth, BASE.faces[:, ::side]), PART)
    arrays = nearest(truth, part.vertices), PART * 1.0, np.ones(PART.sum()), np.eye(2)
    match = Match(*arrays, 0.9, read_shape(path), part).precise()
    match.registration.save(tmp_path / "whole.ply")
    misses = np.linalg.norm(read_shape(tmp_path / "whole.ply").vertices - truth, axis=1) / size
    assert misses[top] < 0.06  # the mean is 0.24 off there
    assert match.mirrored == (side < 0)
    deviations = read_vertex_attributes(tmp_path / "whole.ply")["standard_deviation"] / size
    assert 0.1 > deviations[top] > 2 * np.median(deviations[PART])
    match.save(tmp_path / "match.npz")
    again = Match.load(tmp_path / "match.npz", path, part).registration
    np.testing.assert_array_equal(again.deviations, match.registration.deviations)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "is newer"),
        ({"variances": [-1.0]}, "damaged"),
        ({"sizes": 1}, "damaged"),
    ],
)
def test_a_newer_or_damaged_atlas_is_refused(built, change, cause):
    with np.load("out/atlas.npz") as stored:
        np.savez("changed.npz", **dict(stored) | change)
    with pytest.raises(DpfmError, match=cause):
        atlas_of(read_shape("changed.npz"))
