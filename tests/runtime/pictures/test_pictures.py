import base64
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from dolls import doll, doll_match, moved
from PIL import Image

from dpfm_core import Shape
from dpfm_core.data.partiality import submesh
from dpfm_runtime.demo import demo_pair
from dpfm_runtime.pictures import image, raster
from dpfm_runtime.pictures.image import render_match
from dpfm_runtime.pictures.landmarks import ShownLandmarks
from dpfm_runtime.pictures.packing import packed_view, thinned
from dpfm_runtime.pictures.page import match_page
from dpfm_runtime.pictures.scene import Marks, alone, stage


@pytest.fixture(scope="module")
def match():
    return doll_match()


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(image, "_PANEL", 120)


def arguments(match):
    return match.source, match.target, match.map, match.source_overlap, match.target_overlap


def panels(match):
    pixels = np.asarray(render_match(*arguments(match)), float)
    return np.hsplit(pixels[: pixels.shape[1] // 2], 2)


@pytest.mark.parametrize("seed", range(4))
def test_z_buffer_agrees_with_testing_every_pixel(seed, monkeypatch):
    monkeypatch.setattr(raster, "_BATCH", 17)
    corners = np.random.default_rng(seed).uniform(-5, 25, (30, 3, 3))
    pixels = np.array([[x, y, 1] for y in range(16) for x in range(20)]).T
    weights = np.linalg.solve(np.dstack([corners[..., :2], np.ones((30, 3))]).mT, pixels)
    depth = np.where((weights >= 0).all(axis=1), (corners[..., 2:] * weights).sum(axis=1), np.inf)
    expected = np.where(np.isfinite(depth.min(axis=0)), depth.argmin(axis=0), -1)
    found = raster.nearest_faces(corners.reshape(-1, 3), np.arange(90).reshape(-1, 3), 20, 16)
    assert np.array_equal(found.ravel(), expected)


@pytest.mark.parametrize("seed", range(6))
def test_a_body_is_shown_upright_from_the_front(match, seed):
    pair = moved(match.source, seed, 1e-4), moved(match.target, seed + 9, 1e3, 5e6)
    source, target = stage(*pair, *arguments(match)[2:])
    upright = doll().vertices
    assert all(np.corrcoef(target.points[:, i], upright[:, i])[0, 1] > 0.9 for i in range(3))
    assert np.allclose(source.points, target.points[match.map], atol=1e-6)


def test_png_has_like_colours_and_grey_legs(match, tmp_path):
    match.save(tmp_path / "m.PNG")
    with Image.open(tmp_path / "m.PNG") as picture:
        left, right = np.hsplit(np.asarray(picture, float)[:640], 2)
    assert np.abs(left - right).mean() < 0.1
    drawn, colourful = right.min(axis=2) < 230, np.ptp(right, axis=2) > 20
    assert colourful[:300][drawn[:300]].mean() > 0.95
    assert drawn[450:].any()
    assert not colourful[450:].any()


def test_an_overlap_on_the_back_is_turned_to_the_viewer(match):
    back = (doll().vertices[:, 2] < -0.01) * 1.0
    _, target = stage(match.source, match.target, match.map, back[match.map], back)
    assert target.points[target.inside, 2].mean() > target.points[~target.inside, 2].mean()


@pytest.mark.parametrize("kind", ["soup", "winding", "far vertex", "far origin", "cloud"])
def test_untidy_shapes_look_like_the_tidy_one(match, small, kind):
    points, faces = match.source.vertices, match.source.faces.copy()
    rows = np.arange(len(points))
    if kind == "soup":
        rows, faces = faces.ravel(), np.arange(faces.size).reshape(-1, 3)
    elif kind == "winding":
        faces[::2] = faces[::2, ::-1]
    elif kind == "far origin":
        points = points + 5e6
    else:
        rows = np.r_[rows, 0]
    points = points[rows]
    if kind in ("far vertex", "cloud"):
        points[-1] = 1e9
    source = Shape(points) if kind == "cloud" else Shape(points, faces)
    changed = replace(
        match, source=source, map=match.map[rows], source_overlap=match.source_overlap[rows]
    )
    left, right = panels(changed)
    assert np.abs(left - right).mean() < (6 if kind == "cloud" else 0.1)
    assert np.abs(255 - right).mean() > 12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("overlap", [0.0, 1.0])
@pytest.mark.parametrize(
    "shape",
    [
        Shape(np.ones((1, 3))),
        Shape(np.ones((4, 3)), np.array([[0, 1, 2]])),
        Shape(np.outer(range(4), [1.0, 0, 0]), np.array([[0, 1, 2]])),
        Shape(np.eye(3), np.array([[0, 1, 2]])),
    ],
)
def test_degenerate_shapes_still_give_pictures(small, shape, overlap):
    count = len(shape.vertices)
    pair = shape, shape, np.arange(count), np.full(count, overlap), np.full(count, overlap)
    assert render_match(*pair).width == 240
    assert f"{overlap:.0%} in the overlap" in match_page(packed_view(*pair))


def test_ply_holds_both_shapes_in_their_own_order(match, tmp_path):
    match.save(tmp_path / "m.ply")
    mesh = trimesh.load(tmp_path / "m.ply", process=False)
    (left, right), colours = np.split(mesh.vertices, 2), np.split(mesh.visual.vertex_colors, 2)
    assert left[:, 0].max() < right[:, 0].min()
    assert np.array_equal(np.split(mesh.faces, 2)[0], match.source.faces)
    assert np.array_equal(colours[0], colours[1][match.map])
    assert np.array_equal(np.ptp(colours[1][:, :3], axis=1) > 0, match.target_overlap > 0)


def test_a_thinned_page_keeps_the_users_vertex_numbers(match):
    view = packed_view(*arguments(match), vertex_limit=300)
    page, source = match_page(view), view["sides"][0]["arrays"]
    vertices, partners, faces = (
        np.frombuffer(base64.b64decode(source[name][2]), source[name][0])
        for name in ["vertices", "partners", "faces"]
    )
    assert 150 < len(vertices) <= 300
    assert faces.max() < len(vertices)
    assert np.array_equal(partners, np.where(match.source_overlap, match.map, -1)[vertices])
    assert "private/" not in page


def test_thinning_keeps_the_two_sides_of_a_thin_wall_apart():
    ball = trimesh.creation.icosphere(4)
    count = len(ball.vertices)
    points = np.vstack([ball.vertices, 0.99 * ball.vertices])
    shell = Shape(points, np.vstack([ball.faces, ball.faces[:, ::-1] + count]))
    kept, faces = thinned(alone(shell), 1500)
    is_inner = kept[faces] >= count
    assert len(kept) <= 1500
    assert (is_inner == is_inner[:, :1]).all()


def test_a_studys_picture_has_only_the_landmarks_in_front(match):
    fit, upright = match.register("rigid"), doll().vertices
    chest, back = (np.linalg.norm(upright - [0, 0.3, z], axis=1).argmin() for z in (0.12, -0.12))

    def ink(vertex, state):
        point = match.target.vertices[[vertex]]
        picture = image.render_fit(fit, match.map, ShownLandmarks(["a"], point, point, [state]))
        red, green, blue = np.asarray(picture, int)[:, 280:].reshape(-1, 3).T
        return bool((red + green + blue < 60).any()), bool((red - blue > 240).any())

    assert ink(chest, "") == (True, False)
    assert ink(chest, "doubtful") == (False, True)
    assert ink(back, "") == (False, False)


def test_points_without_a_position_are_not_drawn(match):
    cloud = Shape(np.where(np.arange(len(match.map))[:, None] % 3, match.source.vertices, np.nan))
    left, _ = stage(cloud, *arguments(match)[1:])
    assert np.array_equal(left.shown, np.isfinite(cloud.vertices[:, 0]))
    assert np.isfinite(left.points).all()
    assert replace(match, source=cloud).transfer(match.map, to="target").count() > 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("parts", [None, ["torso", "head"], ["left leg", "left foot"]])
def test_a_person_or_a_part_of_one_is_upright(parts, seed):
    _, body, _, labels = demo_pair()  # z is up
    kept = np.isin(labels, parts or labels)
    shape = moved(Shape(*submesh(body.vertices, body.faces, kept)), seed, 50.0)
    every = np.ones(kept.sum())
    _, figure = stage(shape, shape, np.arange(len(every)), every, every)
    assert (
        np.corrcoef(figure.points[figure.shown, 1], body.vertices[kept][figure.shown, 2])[0, 1]
        > 0.8
    )


def test_doubtful_vertices_are_dark_and_counted(match):
    head = doll().vertices[match.map, 1] > 0.65
    plain, _ = stage(*arguments(match))
    marked, _ = stage(*arguments(match), Marks(np.where(head, 0.1, 0.9)))
    assert marked.colours[head].max() < 60
    np.testing.assert_array_equal(marked.colours[~head], plain.colours[~head])
    assert f"{head[marked.inside].mean():.0%} of that doubtful" in marked.summary


def test_a_wall_that_was_set_aside_is_faint_and_hides_nothing(match, small):
    wall = np.random.default_rng(0).uniform(-0.8, 0.8, (3000, 3)) * [1, 1, 0] + [0, 0, 0.4]
    body = doll()
    scene = Shape(np.vstack([body.vertices, wall]), body.faces)
    rows = np.arange(len(scene.vertices))
    aside, every = rows >= len(body.vertices), np.ones(len(body.vertices))
    marks = Marks(source_aside=aside)
    picture = render_match(scene, body, np.where(aside, 0, rows), ~aside * 1.0, every, marks)
    left, right = np.hsplit(np.asarray(picture, float)[:120], 2)
    subject = right.max(axis=2) < 215
    assert np.abs(left - right)[subject].mean() < 2
    assert 222 <= left[right.min(axis=2) == 255].min() < 240
