"""What is set aside, and as importantly what is not."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from dpfm_core import DpfmError, Shape
from dpfm_core.data.examples import blob, sphere
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.preparation.clean import clean

both = pytest.mark.parametrize("as_cloud", [False, True], ids=["mesh", "cloud"])


def solid(mesh, at=(0, 0, 0), step=0.07):
    vertices, faces = trimesh.remesh.subdivide_to_size(mesh.vertices, mesh.faces, step)
    welded = trimesh.Trimesh(vertices, faces)
    return Shape(np.array(welded.vertices) + at, np.array(welded.faces))


def box(size, at):
    return solid(trimesh.creation.box(size), at, 0.2)


def cylinder(radius, height, at):
    return solid(trimesh.creation.cylinder(radius, height, sections=24), at, 0.3)


def ellipsoid(radii, at):
    ball = sphere(500)
    return Shape(ball.vertices * radii + at, ball.faces)


def sheet(width, count=25, noise=0.0):
    x, y = np.mgrid[-0.5 : 0.5 : count * 1j, -0.5 : 0.5 : count * 1j].reshape(2, -1) * width
    z = np.random.default_rng(1).normal(0, noise, len(x))
    first = np.arange(count * count).reshape(count, count)[:-1, :-1].reshape(-1, 1)
    faces = np.vstack([first + np.array(each) for each in ((0, count, 1), (1, count, count + 1))])
    return Shape(np.column_stack([x, y, z]), faces)


def figure():
    """About a metre high, standing on z = 0."""
    shape = blob(1500, 0.2)
    vertices = shape.vertices - shape.vertices.mean(axis=0)
    vertices /= np.ptp(vertices, axis=0).max()
    return Shape(vertices - [0, 0, vertices[:, 2].min()], shape.faces)


def scene(*parts, as_cloud=False, seed=0):
    """The parts in one file, in any pose and unit, and which vertices are not the first part's."""
    rng = np.random.default_rng(seed)
    if as_cloud:
        meshes = [trimesh.Trimesh(each.vertices, each.faces, process=False) for each in parts]
        samples = (trimesh.sample.sample_surface(m, int(1200 * m.area), seed=seed) for m in meshes)
        parts = [Shape(np.array(points)) for points, _ in samples]
    starts = np.cumsum([0] + [len(each.vertices) for each in parts])
    vertices = Rotation.random(rng=rng).apply(np.vstack([each.vertices for each in parts]))
    faces = np.vstack([each.faces + start for each, start in zip(parts, starts, strict=False)])
    shape = Shape(vertices * 10 ** rng.uniform(-2, 3) + 5, faces)
    return shape, np.arange(len(vertices)) >= starts[1]


def assert_same_surface(found, expected):
    np.testing.assert_array_equal(found.mesh.faces, expected.mesh.faces)
    np.testing.assert_array_equal(found.mesh.vertices, expected.mesh.vertices)
    assert found.scale == expected.scale


def wall():
    return Shape(sheet(2).vertices[:, [2, 0, 1]] + [-1, 0, 1], sheet(2).faces)


SURROUNDINGS = {
    "floor": lambda: [sheet(1.5)],
    "noisy floor": lambda: [sheet(2, noise=0.003)],
    "two triangles": lambda: [sheet(3, count=2)],
    "wall": lambda: [wall()],
    "corner": lambda: [sheet(2), wall()],
    "turntable": lambda: [cylinder(0.6, 0.06, (0, 0, -0.03))],
    "turntable on a floor": lambda: [cylinder(0.6, 0.1, (0, 0, -0.05)), lowered(sheet(2), 0.1)],
    "floater": lambda: [ellipsoid(0.07, (1.3, 0, 0.5))],
    "box on the floor": lambda: [sheet(2.6), box((0.4, 0.4, 0.4), (0.95, 0, 0.2))],
}


def lowered(shape, depth):
    return Shape(shape.vertices - [0, 0, depth], shape.faces)


@both
@pytest.mark.parametrize("kind", SURROUNDINGS)
def test_surroundings_are_set_aside(kind, as_cloud):
    shape, foreign = scene(figure(), *SURROUNDINGS[kind](), as_cloud=as_cloud)
    cleaned = clean(shape)
    assert cleaned.aside[foreign].mean() > 0.99
    assert cleaned.aside[~foreign].mean() < (0.04 if as_cloud else 1e-9)
    assert not cleaned.aside[cleaned.to_user].any()
    assert len(cleaned.from_user) == len(foreign)


def legs(spread, make=lambda at: box((0.06, 0.06, 0.7), at)):
    return [make((x, y, 0.35)) for x in (-spread, spread) for y in (-spread, spread)]


def cut_flat():
    shape = figure()
    return Shape(shape.vertices.clip(min=[-9, -9, 0.25]), shape.faces)


SUBJECTS = {
    "table": lambda: [box((1.2, 1.2, 0.04), (0, 0, 0.72)), *legs(0.5)],
    "table of one sheet": lambda: [lowered(sheet(1.2), -0.7), *legs(0.3)],
    "turned legs": lambda: [
        box((1.2, 1.2, 0.01), (0, 0, 0.7)),
        *legs(0.35, lambda at: ellipsoid((0.08, 0.08, 0.35), at)),
    ],
    "pedestal": lambda: [
        cylinder(0.6, 0.02, (0, 0, 0.71)),
        cylinder(0.06, 0.7, (0, 0, 0.35)),
        cylinder(0.25, 0.02, (0, 0, 0)),
    ],
    "chair": lambda: [
        box((0.7, 0.7, 0.01), (0, 0, 0.7)),
        box((0.7, 0.01, 0.8), (0, 0.35, 1.1)),
        *legs(0.3),
    ],
    "aircraft": lambda: [
        box((2.4, 0.45, 0.008), (0, 0, -0.14)),
        ellipsoid((0.16, 1, 0.16), (0, 0, 0)),
        box((0.008, 0.25, 0.4), (0, 0.85, 0.25)),
    ],
    "cut face": lambda: [cut_flat()],
    "board": lambda: [box((1, 1, 0.005), (0, 0, 0))],
    "loose bone": lambda: [figure(), ellipsoid(0.07, figure().vertices[0] * 1.1)],
    "cone": lambda: [solid(trimesh.creation.cone(0.3, 1, sections=128), step=9)],
}


@both
@pytest.mark.parametrize("kind", SUBJECTS)
def test_a_subject_keeps_its_flat_thin_and_loose_parts(kind, as_cloud):
    shape, _ = scene(*SUBJECTS[kind](), as_cloud=as_cloud)
    assert_same_surface(clean(shape), clean(shape, find_subject=False))


def test_the_search_can_be_turned_off():
    shape, _ = scene(figure(), sheet(1.5))
    cleaned = clean(shape, find_subject=False)
    assert not cleaned.aside.any()
    assert len(cleaned.to_user) == len(shape.vertices)


@pytest.mark.parametrize("distance", [2, 50, 1e12, 1e308, np.inf, np.nan])
def test_strays_leave_no_trace(distance):
    points = figure().vertices
    strays = Rotation.random(10, rng=0).apply([1, 0, 0]) * distance
    cleaned = clean(Shape(np.vstack([points, strays])))
    assert_same_surface(cleaned, clean(Shape(points)))
    np.testing.assert_array_equal(np.flatnonzero(cleaned.aside), len(points) + np.arange(10))


@pytest.mark.parametrize("distance", [1, 50, 1e30, np.nan])
@pytest.mark.parametrize("tips", [1, 2])
def test_a_spike_changes_neither_scale_nor_sampling(distance, tips):
    shape = figure()
    moved = np.sort(shape.faces[700, :tips])
    vertices = shape.vertices.copy()
    vertices[moved] += distance * Mesh(shape.vertices, shape.faces).normals[moved[0]]
    cleaned = clean(Shape(vertices, shape.faces))
    np.testing.assert_array_equal(np.flatnonzero(cleaned.aside), moved)
    assert cleaned.scale == pytest.approx(clean(shape).scale, rel=0.01)


def test_pixels_with_no_reading_may_outnumber_the_rest():
    points = figure().vertices + 3
    cleaned = clean(Shape(np.vstack([np.zeros((5000, 3)), points])))
    np.testing.assert_array_equal(np.flatnonzero(cleaned.aside), np.arange(5000))


def test_nothing_finite_is_refused():
    with pytest.raises(DpfmError, match="no point is finite"):
        clean(Shape(np.full((50, 3), np.nan)))


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("inner_first", [False, True])
def test_a_thin_double_wall_counts_as_its_outer_one(cut, inner_first):
    shape = blob(1500, cut=cut)
    mesh, count = Mesh(shape.vertices, shape.faces), len(shape.vertices)
    inner = shape.vertices - 0.003 * mesh.area**0.5 * mesh.normals
    sides = np.column_stack([shape.faces.ravel(), np.roll(shape.faces, -1, axis=1).ravel()])
    a, b = sides[mesh.on_boundary[mesh.face_edges.ravel()]].T
    rim = np.hstack([[b, a, a + count], [b, a + count, b + count]]).T
    vertices = np.vstack([shape.vertices, inner])
    faces = np.vstack([shape.faces, shape.faces[:, ::-1] + count, rim])
    outer = np.arange(count)
    if inner_first:
        vertices, faces, outer = (
            np.roll(vertices, count, 0),
            (faces + count) % (2 * count),
            outer + count,
        )
    cleaned = clean(Shape(vertices, faces))
    np.testing.assert_array_equal(cleaned.to_user, outer)
    assert np.mean(cleaned.from_user[:count] == cleaned.from_user[count:]) > 0.99
    assert not cleaned.aside.any()
