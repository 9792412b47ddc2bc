"""From a raw capture to a match, with the built-in model."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.formats import read_shape, write_off
from dpfm_runtime import Match, Matcher
from dpfm_runtime.demo import demo_pair
from dpfm_runtime.pictures.colours import FAINT


@pytest.fixture(scope="module")
def body():
    return demo_pair()[1]


@pytest.fixture(scope="module")
def on_a_floor(body):
    vertices = body.vertices
    up = np.linalg.eigh(np.cov(vertices.T))[1][:, ::-1].T
    heights = vertices @ up[0]
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) @ up[1:] * np.ptp(heights) / 2
    floor = vertices[heights.argmin()] + corners
    faces = np.array([[0, 1, 2], [0, 2, 3]]) + len(vertices)
    return Shape(np.vstack([vertices, floor]), np.vstack([body.faces, faces]))


def test_a_floor_is_outside_the_overlap_and_changes_nothing_else(body, on_a_floor):
    matcher, count = Matcher(), len(body.vertices)
    plain = matcher.match(body, body)
    for _ in ("computed", "cached"):
        match = matcher.match(on_a_floor, on_a_floor)
        np.testing.assert_array_equal(match.map[:count], plain.map)
        assert match.map.max() < count
        assert not match.source_overlap[count:].any()
        assert not match.target_overlap[count:].any()


def test_the_flag_turns_the_search_off_whatever_is_cached(on_a_floor, tmp_path):
    path, result = str(tmp_path / "floor.off"), str(tmp_path / "result.npz")
    write_off(path, on_a_floor)
    for flags, inside in (([], False), (["--no-find-subject"], True)):
        assert main(["match", path, path, "-o", result, *flags]) == 0
        assert Match.load(result, path, path).source_overlap[-4:].any() == inside


@pytest.mark.parametrize(
    ("raw", "count"),
    [("body_floor_60cm", 7000), ("cloud_10_strays", 30_000), ("depth_flying_pixels", 3600)],
)
def test_a_capture_matches_as_it_does_without_its_surroundings(shared, raw, count):
    folder, matcher = shared / "data/reports", Matcher()
    capture, target = read_shape(folder / f"{raw}.ply"), matcher.prepare(folder / "body.ply")
    alone = Shape(capture.vertices[:count], capture.faces[(capture.faces < count).all(axis=1)])
    found, expected = matcher.match(capture, target), matcher.match(alone, target)
    misses = target.shape.vertices[found.map[:count]] - target.shape.vertices[expected.map]
    assert np.linalg.norm(misses, axis=1).mean() < 0.03  # metres
    assert np.mean(found.source_overlap[count:] == 0) > 0.85  # the rest almost touch the body


def test_what_was_set_aside_is_stored_and_drawn_faint(body, on_a_floor, tmp_path):
    match = Matcher().match(on_a_floor, body)
    match.save(tmp_path / "m.npz")
    stored = Match.load(tmp_path / "m.npz", on_a_floor, body)
    assert np.flatnonzero(stored.source_aside).tolist() == [
        len(body.vertices) + i for i in range(4)
    ]
    assert not stored.target_aside.any()
    np.testing.assert_array_equal(stored.vertex_confidence, match.vertex_confidence)
    assert not stored.vertex_confidence[-4:].any()
    stored.save(tmp_path / "m.ply")
    colours = trimesh.load(tmp_path / "m.ply", process=False).visual.vertex_colors[:, :3]
    faint = (colours == FAINT).all(axis=1)
    np.testing.assert_array_equal(np.flatnonzero(faint), np.flatnonzero(stored.source_aside))


@pytest.mark.parametrize("damage", [np.ones(3), np.full(7000, np.nan), np.ones(7000, int)])
def test_a_damaged_vertex_confidence_is_refused(body, damage, tmp_path):
    every = np.ones(len(body.vertices))
    match = Match(np.arange(len(every)), every, every, np.eye(2), 1.0, body, body)
    replace(match, vertex_confidence=damage).save(tmp_path / "m.npz")
    with pytest.raises(DpfmError, match="vertex_confidence"):
        Match.load(tmp_path / "m.npz", body, body)
