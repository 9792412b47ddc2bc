"""Templates that are not one skin lying on the target. The maps are made up, with real faults."""

import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.data.examples import blob, sphere
from dpfm_core.data.partiality import submesh
from dpfm_core.fitting.loose_pieces import _best_laid
from dpfm_core.fitting.untangle import untangled
from dpfm_core.geometry.mesh.flaws import crossing_faces
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.toolkit import nearest
from dpfm_runtime import Match

BALL, SKIN = sphere(150), blob(500)


def match_to(source, target, goals, overlap=1.0, target_overlap=1.0):
    """Sends each vertex to the target's nearest to its goal."""
    sides = overlap * np.ones(len(goals)), target_overlap * np.ones(len(target.vertices))
    return Match(nearest(goals, target.vertices), *sides, np.eye(2), 0.9, source, target)


def miss(points, truth):
    return np.linalg.norm(points - truth, axis=1).mean()


def with_ball(shape, centre, radius):
    vertices = np.vstack([shape.vertices, radius * BALL.vertices + centre])
    return Shape(vertices, np.vstack([shape.faces, BALL.faces + len(shape.vertices)]))


def part(shape, kept):
    return Shape(*submesh(shape.vertices, shape.faces, kept))


def test_a_hidden_piece_rides_and_keeps_its_shape():
    eye = [0.5, 0.2, 0]
    head = with_ball(with_ball(SKIN, eye, 0.3), eye + 0.1 * BALL.vertices[0], 0.198)  # and a lens
    truth = head.vertices * [1.1, 1, 0.95]
    fit = match_to(head, Shape(truth[:500], SKIN.faces), truth).register()
    assert miss(fit.vertices[500:], truth[500:]) < 0.04
    ratios = pdist(fit.vertices[500:]) / pdist(head.vertices[500:])
    np.testing.assert_allclose(ratios, ratios[0])
    assert fit.has_counterpart.tolist() == [True] * 500 + [False] * 300


def test_a_pocket_is_not_drawn_out_onto_a_skin():
    ball = sphere(1200)
    x, y, z = ball.vertices.T
    inner = z > 0.4  # becomes a flask, whose neck opens at the top
    arcs = np.interp(z, [-1, 0.35, 0.45, 1], [0, np.pi, np.pi, 0])
    widths = np.where(inner, 0.45, 1) * np.sin(0.96 * arcs)
    heights = np.where(inner, 0.5 - 0.45 * np.cos(0.96 * arcs), -np.cos(0.96 * arcs))
    head = np.column_stack([x, y, heights])
    head[:, :2] *= (widths / np.hypot(x, y))[:, None]
    goals = np.where(inner[:, None], [0.2, 0, 1], head)
    fit = match_to(Shape(head, ball.faces), ball, goals).register()
    assert miss(fit.vertices[z > 0.55], head[z > 0.55]) < 0.1


def test_a_loose_piece_finds_its_partner():
    knee, flexed = (with_ball(SKIN, [0, 1.5, z], 0.25) for z in (-0.6, -0.3))
    present = np.arange(650) < 500
    goals = np.where(present[:, None], knee.vertices, SKIN.vertices[0])
    fit = match_to(knee, flexed, goals, present, present).register()
    assert miss(fit.vertices[500:], flexed.vertices[500:]) < 0.05
    assert fit.has_counterpart.all()


def test_ignored_vertices_only_ride():
    rise = (sphere(500).vertices[:, 1] - 0.8).clip(0)
    bump, swollen = rise > 0, Shape(SKIN.vertices * (1 + 1.3 * rise[:, None]), SKIN.faces)
    match = match_to(swollen, SKIN, SKIN.vertices)
    fit = match.register(ignore=np.flatnonzero(bump))
    assert miss(fit.vertices[bump], swollen.vertices[bump]) < 0.07
    assert miss(match.register().vertices[bump], swollen.vertices[bump]) > 0.1
    np.testing.assert_array_equal(fit.has_counterpart, ~bump)


def test_the_missing_half_of_a_bone_has_its_length_though_the_map_crowds_the_cut():
    bone = Shape(blob(900).vertices * [0.6, 0.6, 2], blob(900).faces)
    height = bone.vertices[:, 2]
    half, goals = part(bone, height > -1), bone.vertices.copy()
    goals[:, 2] = np.where(height < 1, 1 + (height - 1) * 0.6, height)
    fit = match_to(bone, half, goals, goals[:, 2] > -1).register()
    assert miss(fit.vertices[height < -1.3], bone.vertices[height < -1.3]) < 0.1
    assert not fit.has_counterpart[height < -1.3].any()


def test_a_small_part_that_has_moved_stays_with_the_map():
    shape, around = blob(1200), sphere(1200).vertices
    nearness = around @ [0.6, 0.8, 0]
    rest = shape.vertices * (1 + 0.3 * np.exp(60 * (nearness - 1)))[:, None]
    turns = Rotation.from_rotvec(np.outer(np.interp(nearness, [0.7, 0.95], [0, 0.3]), [0, 0, 1]))
    posed, nose = turns.apply(rest), nearness > 0.97
    fit = match_to(Shape(rest, shape.faces), Shape(posed, shape.faces), posed).register()
    assert miss(fit.vertices[nose], posed[nose]) < 0.2


def test_two_legs_do_not_share_the_one_that_was_scanned():
    ball = sphere(1200)
    lobes = np.array([[0.5, 0, -0.866], [-0.5, 0, -0.866]])
    rest = ball.vertices * (1 + 2 * np.exp(25 * (ball.vertices @ lobes.T - 1)).sum(axis=1))[:, None]
    posed = rest + np.outer(rest[:, 2].clip(max=0) ** 2 * (rest[:, 0] > 0), [0, 0.25, 0])
    half, lost = part(Shape(posed, ball.faces), rest[:, 0] > 0), rest[:, 0] < -0.3
    twin = nearest(rest * np.where(rest[:, :1] < 0, [-1, 1, 1], 1), rest)
    overlap = np.where(rest[:, 0] > 0, 0.95, 0.8)
    fit = match_to(Shape(rest, ball.faces), half, posed[twin], overlap).register()
    assert fit.has_counterpart[lost].mean() < 0.05
    assert fit.vertices[lost, 0].max() < 0
    assert miss(fit.vertices[rest[:, 0] > 0], posed[rest[:, 0] > 0]) < 0.1


def test_shut_lips_open():
    radii, angles = np.meshgrid(np.linspace(0, 2.4, 18), np.arange(48) * np.pi / 24)
    grid = np.column_stack([(1 + radii.ravel()) * f(angles.ravel()) for f in (np.cos, np.sin)])
    faces = Delaunay(grid).simplices.astype(np.int64)
    faces = faces[radii.ravel()[faces].max(axis=1) > 0]

    def face(gape):
        x, y = np.cosh(radii) * np.cos(angles), np.sinh(radii + 0.02) * np.sin(angles)
        y += gape * np.sin(angles) * np.exp(-2 * radii)
        return Shape(np.column_stack([x.ravel(), y.ravel(), -0.05 * x.ravel() ** 2]), faces)

    shut, opened, lips = face(0), face(0.5), radii.ravel() == 0
    smooth = shut.vertices + np.outer(np.exp(-2 * radii), [0, 0.3, 0])  # both lips go to the upper
    fit = match_to(shut, opened, smooth).register()
    assert miss(fit.vertices[lips], opened.vertices[lips]) < 0.14


@pytest.mark.parametrize("crossed", ["fit", "source", "target"])
def test_crossings_go_unless_a_shape_had_them(crossed):
    apart, through = (with_ball(BALL, [x, 0, 0], 1) for x in (4, 1.9))
    apart, through = (Mesh(each.vertices / 5, each.faces) for each in (apart, through))
    rest, target = (through if crossed == each else apart for each in ("source", "target"))
    eased = untangled(rest, through.vertices, target, False, np.empty((0, 3)))
    assert crossing_faces(through.moved(eased)).any() == (crossed != "fit")
    assert miss(eased, through.vertices) < 0.005


def test_fingers_in_a_mitten_do_not_cross():
    ball = sphere(1500)
    x, _, z = ball.vertices.T
    reach = np.exp(25 * (z - 1))
    mitten = ball.vertices * (1 + 0.2 * reach[:, None])
    hand = ball.vertices * (1 + 0.7 * (reach * np.cos(12 * x) ** 2)[:, None])
    fit = match_to(Shape(hand, ball.faces), Shape(mitten, ball.faces), mitten).register()
    assert fit.crossing.mean() < 0.002


def test_a_loose_piece_that_was_sheared_on_its_ride_gets_its_shape_back():
    cap = Shape(BALL.vertices * [1, 0.8, 0.3], BALL.faces)
    ridden = Shape(cap.vertices @ [[1, 0.25, 0], [0.25, 1, 0], [0, 0, 1]] + 0.2, BALL.faces)
    assert miss(_best_laid(ridden, cap.vertices, cap), cap.vertices) < 0.02
