"""Registration from made-up maps, so that the truth is known and no model runs."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.data.examples import blob, sphere
from dpfm_core.formats import read_shape, read_vertex_attributes, write_off
from dpfm_core.formats.landmarks import NamedPoints, read_landmarks, write_landmarks
from dpfm_core.formats.shapes import read_mesh
from dpfm_runtime import Match

TURN = Rotation.random(rng=3).as_matrix()
SOURCE = blob(900)
SPACING = 0.17  # between the source's vertices


def placed(points, scale=40.0):
    return scale * points @ TURN.T + [500, -20, 7]


def bent(shape):
    """The vertices, with the longest lobe bent by up to 50 degrees."""
    pivot = np.array([0.1, 0.3, -1])
    angles = 0.9 * np.clip(-0.8 - shape.vertices[:, 2], 0, 1.5) / 1.5
    return Rotation.from_rotvec(angles[:, None] * [1, 0, 0]).apply(shape.vertices - pivot) + pivot


POSED, TARGET = bent(SOURCE), Shape(placed(bent(blob(1500))), blob(1500).faces, "target")


def rough_match(source, target, truth, scale=40.0, wrong=0.1):
    """Each vertex lands about a spacing from `truth`, and a share of them anywhere."""
    rng = np.random.default_rng(0)
    found = KDTree(target.vertices).query(
        truth + rng.normal(0, 0.6 * SPACING * scale, truth.shape)
    )[1]
    found = np.where(
        rng.random(len(found)) < wrong, rng.integers(len(target.vertices), size=len(found)), found
    )
    on_source = KDTree(target.vertices).query(truth)[0] < SPACING * scale
    on_target = KDTree(truth).query(target.vertices)[0] < 1.5 * SPACING * scale
    return Match(found, on_source * 1.0, on_target * 1.0, np.eye(2), 0.9, source, target)


def miss(points, truth, scale=40.0):
    """In spacings."""
    return np.linalg.norm(points - truth, axis=1).mean() / (SPACING * scale)


@pytest.fixture(scope="module")
def precise():
    return rough_match(SOURCE, TARGET, placed(POSED)).precise()


def test_a_bent_shape_is_fitted_despite_wrong_matches(precise):
    fitted = precise.register()
    assert miss(fitted.vertices, placed(POSED)) < 0.5
    assert fitted.has_counterpart.all()
    assert fitted.confidence == pytest.approx(0.9)
    truth = trimesh.Trimesh(placed(POSED), SOURCE.faces, process=False)
    mesh = trimesh.Trimesh(fitted.vertices, SOURCE.faces, process=False)
    assert (mesh.face_normals * truth.face_normals).sum(axis=1).min() > 0
    assert (mesh.area_faces / truth.area_faces).min() > 0.4
    surface = trimesh.Trimesh(TARGET.vertices, TARGET.faces, process=False)
    gaps = trimesh.proximity.closest_point_naive(surface, fitted.vertices[::30])[1]
    np.testing.assert_allclose(fitted.distances[::30], gaps, atol=0.1)  # of a spacing of 6.8
    assert fitted.residual < 0.03 * SPACING * 40


def test_the_precise_map_is_a_triangle_and_weights(precise):
    corners = TARGET.faces[precise.triangle]
    points = np.einsum("nj,njc->nc", precise.barycentric, TARGET.vertices[corners])
    assert miss(points, precise.registration.vertices) < 0.03
    assert (corners == precise.map[:, None]).any(axis=1).all()
    np.testing.assert_allclose(precise.barycentric.sum(axis=1), 1)


@pytest.mark.parametrize(("stiffness", "scale"), [("rigid", 1.0), ("similarity", 40.0)])
def test_a_fragment_is_placed_without_deforming(stiffness, scale):
    part, whole = blob(900, cut=True), blob(3000)
    truth, target = placed(part.vertices, scale), Shape(placed(whole.vertices, scale), whole.faces)
    fitted = rough_match(part, target, truth, scale).register(stiffness).vertices
    assert miss(fitted, truth, scale) < 0.05
    ratios = np.linalg.norm(np.diff(fitted, axis=0), axis=1) / np.linalg.norm(
        np.diff(part.vertices, axis=0), axis=1
    )
    np.testing.assert_allclose(ratios, 1 if stiffness == "rigid" else ratios[0])


@pytest.mark.parametrize("flip", [1, -1])
def test_a_similarity_has_its_matrix(flip, precise):
    source = Shape(SOURCE.vertices * [1, flip, 1], SOURCE.faces[:, ::flip])
    target = Shape(placed(SOURCE.vertices), SOURCE.faces)
    fitted = rough_match(source, target, target.vertices).register("similarity")
    expected = np.block([[40 * TURN * [1, flip, 1], placed(np.zeros((1, 3))).T], [0, 0, 0, 1]])
    np.testing.assert_allclose(fitted.matrix, expected, atol=0.1)
    np.testing.assert_allclose(fitted.warp(source.vertices), fitted.vertices)
    assert precise.registration.matrix is None


def test_points_inside_stay_inside_both_ways(precise):
    inner = Shape(0.6 * SOURCE.vertices[::50], SOURCE.faces[:0])
    carried = precise.transfer_points(inner.vertices, to="target")
    assert miss(carried.data, placed(bent(inner))) < 0.4
    np.testing.assert_allclose(carried.data, precise.registration.warp(inner.vertices))
    assert miss(precise.transfer_points(carried, to="source").data, inner.vertices, 1) < 0.2
    with pytest.raises(DpfmError, match="rows of x, y and z"):
        precise.registration.warp([1, 2, 3])


def test_a_fit_marks_its_flaws(precise):
    fitted = precise.registration
    assert not (fitted.folded | fitted.crossing).any()
    vertices = fitted.vertices.copy()
    vertices[450] += 4 * (vertices.mean(axis=0) - vertices[450])  # out through the far side
    spiked = replace(fitted, vertices=vertices)
    assert spiked.crossing[(SOURCE.faces == 450).any(axis=1)].all()
    assert spiked.crossing.sum() < 30
    moved = np.linalg.norm(vertices[450] - fitted.vertices[450])
    assert spiked.largest_distance == pytest.approx(moved, rel=0.01)


@pytest.mark.parametrize(
    ("ignore", "cause"),
    [
        ([900], "not a vertex"),
        ([0.5], "vertex numbers"),
        (np.ones(899, bool), "899 rows"),
        (np.ones(900, bool), "none is left"),
    ],
)
def test_a_bad_list_to_ignore_is_refused(precise, ignore, cause):
    with pytest.raises(DpfmError, match=cause):
        precise.register(ignore=ignore)


def test_a_looser_fit_lies_closer(precise):
    residuals = [
        precise.register(each).residual for each in ("similarity", "stiff", "medium", "loose")
    ]
    assert residuals == sorted(residuals, reverse=True)
    with pytest.raises(DpfmError, match=r"rigid.*loose"):
        precise.register("soft")


@pytest.mark.parametrize("cloud", [False, True])
def test_a_template_completes_a_partial_scan(cloud):
    part = blob(2000, cut=True)
    scan = Shape(placed(bent(part)), part.faces[:0] if cloud else part.faces)
    match = rough_match(SOURCE, scan, placed(POSED)).precise()
    height, fitted = sphere(900).vertices[:, 1], match.registration
    assert fitted.has_counterpart[height > -0.35].mean() > 0.98
    assert not fitted.has_counterpart[height < -0.55].any()
    assert np.isnan(fitted.distances[height < -0.55]).all()
    assert miss(fitted.vertices[height < -0.55], placed(POSED)[height < -0.55]) < 1
    assert ((match.triangle < 0) == cloud).all()


def test_seams_strays_and_turned_faces_keep_the_users_numbering():
    def soup(shape):
        vertices = np.vstack([shape.vertices[shape.faces[:, ::-1]].reshape(-1, 3), [np.nan] * 3])
        return Shape(vertices, np.arange(len(vertices) - 1).reshape(-1, 3))

    rough = rough_match(SOURCE, TARGET, placed(POSED))
    own, theirs = SOURCE.faces[:, ::-1].ravel(), TARGET.faces[:, ::-1].ravel()
    found = np.unique(theirs, return_index=True)[1][np.append(rough.map[own], 0)]
    overlaps = (np.append(np.ones(len(each)), 0) for each in (own, theirs))
    match = Match(found, *overlaps, np.eye(2), 0.9, soup(SOURCE), soup(TARGET)).precise()
    fitted = match.registration.vertices
    assert len(np.unique(fitted[:-1], axis=0)) == len(SOURCE.vertices)
    assert np.isnan(fitted[-1]).all()
    assert not match.registration.has_counterpart[-1]
    corners = match.target.vertices[match.target.faces[match.triangle]]
    assert miss(np.einsum("nj,njc->nc", match.barycentric, corners)[:-1], placed(POSED)[own]) < 0.5


def test_a_low_polygon_template_bends_too():
    coarse, truth = blob(150), placed(bent(blob(150)))
    assert miss(rough_match(coarse, TARGET, truth, wrong=0).register().vertices, truth) < 0.8


def test_a_mirror_image_is_fitted_as_one_and_says_so(caplog):
    mirrored = Shape(SOURCE.vertices * [1, -1, 1], SOURCE.faces[:, ::-1])
    fitted = rough_match(mirrored, TARGET, placed(POSED)).register()
    assert fitted.mirrored
    assert "mirror image" in caplog.text
    assert miss(fitted.vertices, placed(POSED)) < 0.5


def test_a_snug_fit_hides_no_wrong_map(caplog):
    rough = rough_match(SOURCE, TARGET, placed(POSED))
    assert replace(rough, confidence=0.2).precise().confidence == 0.2
    ball, present = sphere(900), np.ones(900)
    cigar = Shape(ball.vertices * [8, 1, 1], ball.faces)
    forced = Match(np.arange(900), present, present, np.eye(2), 0.9, SOURCE, cigar)
    assert forced.precise("loose").confidence < 0.5
    assert "tearing" in caplog.text


@pytest.mark.parametrize("stiffness", ["rigid", "medium"])
def test_a_map_that_says_nothing_gives_a_finite_fit_and_no_confidence(stiffness):
    small, absent = sphere(6), np.zeros(6)
    match = Match(np.zeros(6, int), absent, np.zeros(1500), np.eye(2), 0.9, small, TARGET)
    fitted = match.register(stiffness)
    assert np.isfinite(fitted.vertices).all()
    assert fitted.confidence < 0.5


def test_a_hint_pins_the_fit():
    ball = sphere(600)  # nothing but the hint says where it should go
    present, goal = np.ones(600), KDTree(ball.vertices).query(ball.vertices[300] + [0, 0, 0.3])[1]
    match = Match(np.arange(600), present, present, np.eye(2), 0.9, ball, ball)
    fitted = replace(match, hints=np.array([[300, goal]])).register()
    assert np.linalg.norm(fitted.vertices[300] - ball.vertices[goal]) < 0.02


def test_values_are_interpolated_both_ways_and_labels_are_not(precise):
    on_source = precise.transfer(TARGET.vertices)
    assert miss(on_source, precise.registration.vertices) < 0.03
    assert miss(precise.transfer(precise.registration.vertices), TARGET.vertices) < 0.06
    assert set(precise.transfer(np.arange(1500) % 2 * 10).tolist()) == {0, 10}
    patchy = np.ma.masked_where(np.arange(1500) % 2, np.ones(1500))
    patchy.data[1::2] = 99
    np.testing.assert_allclose(precise.transfer(patchy).compressed(), 1)


def test_points_go_between_the_vertices_and_back(precise):
    points = np.vstack([SOURCE.vertices[SOURCE.faces[::40]].mean(axis=1), [np.nan] * 3])
    carried = precise.transfer_points(points, to="target")
    assert carried.mask.any(axis=1).tolist() == [False] * (len(points) - 1) + [True]
    assert miss(carried.data[:-1], placed(POSED)[SOURCE.faces[::40]].mean(axis=1)) < 0.5
    assert miss(precise.transfer_points(carried, to="source").data[:-1], points[:-1], 1) < 0.06
    with pytest.raises(DpfmError, match="precise"):
        replace(precise, registration=None).transfer_points(points, to="target")


def test_a_precise_match_reads_back_and_checks_its_triangles(precise, tmp_path):
    precise.save(path := tmp_path / "m.npz")
    loaded = Match.load(path, SOURCE, TARGET)
    assert loaded.register() is loaded.registration
    assert np.array_equal(loaded.registration.distances, precise.registration.distances)
    assert np.array_equal(loaded.transfer(SOURCE.vertices), precise.transfer(SOURCE.vertices))
    with pytest.raises(DpfmError, match="other triangles"):
        Match.load(path, SOURCE, Shape(TARGET.vertices, TARGET.faces[::-1]))
    np.savez(path, **{**np.load(path), "corners": precise.registration.on_target.corners + 1500})
    with pytest.raises(DpfmError, match="damaged"):
        Match.load(path, SOURCE, TARGET)


def tube(around, along):
    """Vertices, quads, and each corner's UV, which has a seam down one side."""
    i, j = np.divmod(np.arange(around * along), along)
    angle = 2 * np.pi * i / around
    vertices = np.column_stack([np.cos(angle), 0.6 * np.sin(angle), 3 * j / (along - 1)])
    starts = np.column_stack([i, j])[j < along - 1]
    grid = starts[:, None] + [[0, 0], [1, 0], [1, 1], [0, 1]]
    return vertices, grid[..., 0] % around * along + grid[..., 1], grid / [around, along - 1]


@pytest.fixture
def tubes(tmp_path, monkeypatch):
    """a.obj has quads, UVs and a material; b.off is the same surface, finer and elsewhere."""
    monkeypatch.chdir(tmp_path)
    vertices, quads, uv = tube(24, 12)
    lines = ["mtllib a.mtl", "usemtl skin", *(f"v {x} {y} {z}" for x, y, z in vertices)]
    lines += [f"vt {u} {v}" for u, v in uv.reshape(-1, 2)]
    for number, quad in enumerate(quads):
        lines.append("f " + " ".join(f"{v + 1}/{4 * number + k + 1}" for k, v in enumerate(quad)))
    Path("a.obj").write_text("\n".join(lines) + "\n")
    Path("a.mtl").write_text("newmtl skin\nKd 1 0 0\n")
    fine, quads, _ = tube(37, 20)
    write_off("b.off", Shape(placed(fine), quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)))
    source, target = read_shape("a.obj"), read_shape("b.off")
    found = KDTree(fine).query(vertices)[1]
    Match(found, np.ones(288), np.ones(740), np.eye(2), 0.9, source, target).save("m.npz")
    return source, target


def test_the_command_keeps_quads_uvs_and_materials(tubes):
    assert (
        main(["register", "a.obj", "b.off", "--match", "m.npz", "-o", "f.obj", "-o", "f.ply"]) == 0
    )
    before, after = (Path(name).read_text().splitlines() for name in ("a.obj", "f.obj"))
    assert [x for x in after if x[:2] not in ("v ", "# ")] == [x for x in before if x[:2] != "v "]
    assert miss(read_shape("f.obj").vertices, placed(tubes[0].vertices)) < 0.2
    assert read_vertex_attributes("f.ply")["has_counterpart"].mean() > 0.9


def test_the_command_ignores_reports_and_draws(tubes, capsys):
    Path("skip.txt").write_text("1\n30\n")
    flags = ["--stiffness", "similarity", "--ignore", "skip.txt", "--base", "1", "--json"]
    outputs = ["-o", "f.ply", "-o", "f.png", "-o", "f.npz"]
    assert main(["register", "a.obj", "b.off", "--match", "m.npz", *flags, *outputs]) == 0
    said = json.loads(capsys.readouterr().out)
    moved = trimesh.transform_points(tubes[0].vertices, said["matrix"])
    np.testing.assert_allclose(moved, read_shape("f.ply").vertices, atol=1e-3)
    assert said["folded_triangles"] == said["crossing_triangles"] == 0
    assert said["residual"] < said["largest_distance"] < 1
    assert not read_vertex_attributes("f.ply")["has_counterpart"][[0, 29]].any()
    assert np.flatnonzero(Match.load("f.npz", *tubes).registration.ignored).tolist() == [0, 29]
    picture = np.array(Image.open("f.png"))[:600]
    fit, target, both = ((panel < 250).any(axis=2) for panel in np.split(picture, 3, axis=1))
    assert (fit & target).sum() > 0.95 * both.sum() > 1000  # in one place, unlike a map's picture


def test_uvs_do_not_stretch_across_a_seam(tubes):
    flags = ["--match", "m.npz", "--uv", "a.obj", "--precise", "-o", "uv.obj"]
    assert main(["transfer", "a.obj", "b.off", *flags]) == 0
    widths = np.ptp(read_mesh("uv.obj").corner_uv.reshape(-1, 3, 2)[..., 0], axis=1)
    np.testing.assert_allclose(widths, 1 / 37, rtol=0.25)


def test_slicer_markups_go_between_the_vertices(tubes):
    source, target = tubes
    points = source.vertices[source.faces[[100, 7, 300]]].mean(axis=1)
    write_landmarks("a.mrk.json", NamedPoints(["c", "a", "b"], points), source)
    flags = ["--landmarks", "a.mrk.json", "--to", "target", "--precise", "-o", "b.mrk.json"]
    assert main(["transfer", "a.obj", "b.off", "--match", "m.npz", *flags]) == 0
    carried = read_landmarks("b.mrk.json", target)
    assert list(carried.names) == ["c", "a", "b"]
    assert miss(carried.points, placed(points)) < 0.2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a.obj", "b.off", "-o", "a.obj"], "overwrite an input"),
        (["a.obj", "b.off", "-o", "a.doc"], "can be written as"),
        (["b.off", "a.obj", "--match", "m.npz"], "order they were matched"),
        (["a.obj", "a.obj", "b.off"], "not a folder"),
        (["a.obj", "."], "-o DIR"),
        (["a.obj", ".", "-o", "."], "holds the shapes"),
        (["a.obj", "b.off", ".", "-o", "out"], "once for each template"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(tubes, capsys, arguments, cause):
    before = set(Path().iterdir())
    assert main(["register", *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert set(Path().iterdir()) == before
