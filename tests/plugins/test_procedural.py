import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core.data.datasets import checked_truth
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_plugins.bodies.camera import captured
from dpfm_plugins.procedural import Procedural, family
from dpfm_plugins.procedural.meshing import rasterised
from dpfm_plugins.procedural.plan import ROOT, Plan, X, Y, Z


def volume(mesh):
    return np.linalg.det(mesh.vertices[mesh.faces]).sum() / 6


@pytest.mark.parametrize(
    ("solid", "expected"),
    [
        ("box", 4 * 0.2 * 0.1),
        ("drum", np.pi * 0.2 * 0.1),
        ("round", np.pi * 0.2 * 0.1 * (1 + 4 / 3 * np.sqrt(0.2 * 0.1))),
    ],
)
def test_a_solid_has_its_volume_and_faces_outward(solid, expected):
    plan = Plan()
    plan.chain(ROOT, np.zeros(3), [0.6 * X + 0.8 * Z], 0.2, depth=0.5, solid=solid)
    assert volume(rasterised(plan).mesh()[0]) == pytest.approx(expected, rel=0.03)


def test_carving_leaves_a_tube():
    plan = Plan(blend=0.005)
    plan.chain(ROOT, np.zeros(3), [X], 0.3, solid="drum")
    plan.chain(0, -X / 4, [1.5 * X], 0.2, solid="drum", carves=True)
    mesh = rasterised(plan).mesh()[0]
    assert len(mesh.vertices) - len(mesh.edges) + len(mesh.faces) == 0  # a torus
    assert volume(mesh) == pytest.approx(np.pi * (0.3**2 - 0.2**2), rel=0.05)


def test_what_grows_on_a_twin_is_mirrored_with_it():
    plan = Plan()
    (trunk,) = plan.chain(ROOT, np.zeros(3), [X], 0.2)
    (arm,) = plan.chain(trunk, X, [Y], 0.1, twin=True)
    plan.chain(arm, X + Y, [Z], 0.1)
    assert [bone.parent for bone in plan.bones] == [ROOT, 0, 0, 1, 2]
    np.testing.assert_array_equal(plan.bones[4].tail, X - Y + Z)


@pytest.mark.parametrize("make", family.PLANS, ids=lambda make: make.__name__)
def test_every_plan_gives_individuals_whose_anchors_follow_the_surface(make, monkeypatch):
    monkeypatch.setattr(family, "PLANS", {make: 1.0})
    made = family.random_family.__wrapped__(0, 0)
    mesh, anchors, vertex_of = family.individual(made, np.random.default_rng(0))
    at_rest = Mesh(made.rest.vertices[anchors], mesh.faces)
    assert at_rest.edge_lengths.mean() < 1.3 * made.rest.edge_lengths.mean()
    assert (anchors[vertex_of] == np.arange(len(vertex_of))).mean() > 0.5
    assert 0.3 < mesh.area / made.rest.area < 3


def test_shapes_depend_only_on_their_seed_and_name():
    first, again, other = (
        Procedural(count, seed=seed).shape("family1-2") for count, seed in ((2, 0), (9, 0), (2, 1))
    )
    np.testing.assert_array_equal(first.vertices, again.vertices)
    assert first.vertices.shape != other.vertices.shape


def test_a_herd_has_one_whole_animal_and_parts_that_share_its_anchors():
    dataset = Procedural(1, herds=1)
    pairs = [pair for pair in dataset.pairs() if pair[0].startswith("herd")]
    shares = [dataset.truth(*pair).source_overlap.mean() for pair in pairs]
    onto_whole = np.array([target == "herd0-0" for _, target in pairs])
    assert np.all(np.equal(shares, 1)[onto_whole])
    assert 0 < np.mean(shares, where=~onto_whole) < 0.9


def test_a_parts_truth_keeps_neighbours_together():
    dataset = Procedural(3)
    for number in range(3):
        pair = f"family{number}-2", f"family{number}-0"
        truth = checked_truth(dataset, *pair)
        part, whole = (dataset.shape(name).vertices for name in pair)
        assert truth.source_overlap.all()
        assert 0.05 < truth.target_overlap.mean() < 0.99
        a, b = whole[truth.map[KDTree(part).query(part, 2)[1]].T]
        assert np.median(np.linalg.norm(a - b, axis=1)) < 0.04  # the shapes are over 1 long


@pytest.mark.parametrize("seed", range(6))
def test_a_depth_camera_sees_the_near_side_of_a_ball(seed):
    ball = trimesh.creation.icosphere(4, radius=0.4)
    mesh = Mesh(np.array(ball.vertices), np.array(ball.faces))
    capture = captured(mesh, np.random.default_rng(seed))
    seen = np.flatnonzero(capture.seen_at >= 0)
    points = capture.points[capture.seen_at[seen]]
    assert 0.1 < len(seen) / len(mesh.vertices) < 0.52
    assert points[:, 2].min() > -0.03
    turn = Rotation.align_vectors(points, mesh.vertices[seen])[0]
    assert np.linalg.norm(turn.apply(mesh.vertices[seen]) - points, axis=1).max() < 0.05
    assert np.mean(capture.origin[capture.seen_at[seen]] == seen) > 0.8
    if len(capture.faces):
        assert (Mesh(capture.points, capture.faces).vector_areas[:, 2] > 0).all()
