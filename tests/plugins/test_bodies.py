"""The generated people. The body model takes minutes to set up, so CI leaves it out."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from dpfm_core import DpfmError, train
from dpfm_plugins.bodies import Anny, clothes
from dpfm_plugins.bodies.body import random_build, rig
from dpfm_plugins.bodies.faces import random_face
from dpfm_plugins.bodies.pose import random_pose, skinned, tangled_pose
from dpfm_runtime import Matcher

pytest.importorskip("anny", reason="needs the [anny] extra")
KINDS = "body", "close", "tangle", "patch"


def test_bodies_depend_only_on_their_seed_and_number():
    first, again, other = (
        Anny(count, seed).shape("body5") for count, seed in ((9, 0), (99, 0), (9, 1))
    )
    np.testing.assert_array_equal(first.vertices, again.vertices)
    assert first.vertices.shape != other.vertices.shape


@pytest.mark.parametrize("name", [f"{kind}{i}" for kind in KINDS for i in range(5)])
def test_labels_follow_the_surface(name):
    body, distances = Anny().anchored_shape(name), Anny().template_distances()
    a, b = body.anchors[KDTree(body.shape.vertices).query(body.shape.vertices, 2)[1]].T
    assert np.median(distances[a, b]) < 0.05
    assert (body.vertices[body.anchors] >= 0).mean() > 0.8  # not all: rims fall on either side


def test_close_ups_are_small_and_each_meets_a_body():
    dataset = Anny(count=4, close_ups=3)
    pairs = [pair for pair in dataset.pairs() if pair[0].startswith("close")]
    assert {target for _, target in pairs} == {"body0", "body1", "body2", "body3"}
    shares = [(dataset.anchored_shape(source).vertices >= 0).mean() for source, _ in pairs]
    assert len(shares) == 12
    assert 0 < min(shares) < 0.06
    assert max(shares) < 0.35


def test_each_kind_of_shape_is_paired_in_its_share():
    sources = [source for source, _ in Anny(4, close_ups=0.5, tangles=1, patches=2).pairs()]
    assert [sum(name.startswith(kind) for name in sources) for kind in KINDS] == [2, 2, 4, 8]
    shares = [(Anny().anchored_shape(name).vertices >= 0).mean() for name in sources[-8:]]
    assert 0.015 < min(shares) < max(shares) < 0.2


def test_limbs_touch_in_tangled_poses_and_seldom_in_others():
    base, joints = random_build(0, 0)
    far_apart = Anny().template_distances() > 0.5

    def touches(pose):
        points = skinned(base[rig().skin_vertices], rig().skinning, pose)[rig().template]
        return far_apart[tuple(KDTree(points).query_pairs(0.02, output_type="ndarray").T)].any()

    rng = np.random.default_rng(0)
    assert sum(touches(tangled_pose(joints, rng)) for _ in range(20)) >= 10
    assert sum(touches(random_pose(joints, rng)) for _ in range(20)) <= 4


def test_human_finds_limbs_that_are_fused_to_the_body():
    dataset, matcher = Anny(seed=9), Matcher("human", cache=False)
    body, lost = dataset.anchored_shape("body0"), []
    for number in range(16):
        tangle = dataset.anchored_shape(f"tangle{number}")
        found = body.anchors[matcher.match(tangle.shape, body.shape).map]
        lost.append((dataset.template_distances()[tangle.anchors, found] > 0.2).mean())
    assert np.mean(lost) < 0.026  # 0.031 without tangles in training


def test_the_human_preset_trains(tmp_path):
    short = {"data.count": 6, "validation.pairs": 1, "steps": 2}
    assert train(output=tmp_path, config="human", overrides=short).finished


def write_garment(folder, base, rows, lift):
    """Bound to single vertices of the base mesh, `lift` above them in the file's axes."""
    gauges = [(5399, 11998, 0), (791, 881, 2), (962, 5320, 1)]
    lines = ["obj_file suit.obj"]
    lines += [
        f"{name}_scale {a} {b} {abs(base[a, axis] - base[b, axis]) * 10}"
        for name, (a, b, axis) in zip("xyz", gauges, strict=True)
    ]
    lines += ["verts 0", *(f"{row} 0 0 1 0 0 {lift}" for row in rows), "delete_verts", "1 - 9"]
    (folder / "suit.mhclo").write_text("\n".join(lines))
    (folder / "suit.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")


def test_a_garment_lies_where_its_file_binds_it(tmp_path):
    base, rows = random_build(0, 0)[0], [10, 4000, 17000]
    write_garment(tmp_path, base, rows, "0.1 0.2 0.3")  # decimetres: left, up, forward
    fitted = clothes._pattern(tmp_path / "suit.mhclo").fitted(base)
    np.testing.assert_allclose(fitted, base[rows] + [0.01, -0.03, 0.02], atol=1e-6)


def test_a_folder_without_clothes_or_with_a_bad_garment_is_named(tmp_path):
    with pytest.raises(DpfmError, match="holds none"):
        Anny(clothes=tmp_path)
    write_garment(tmp_path, random_build(0, 0)[0], [10, 4000, 99999], "0 0 0")
    with pytest.raises(DpfmError, match=r"suit\.mhclo: does not bind"):
        clothes._pattern(tmp_path / "suit.mhclo")


def test_a_familys_faces_share_their_anchors_and_differ_in_shape():
    first, second = (random_face(0, 1, np.random.default_rng(seed)) for seed in range(2))
    np.testing.assert_array_equal(first.faces, second.faces)
    moves = first.vertices - second.vertices
    assert 0.001 < np.linalg.norm(moves - moves.mean(axis=0), axis=1).mean() < 0.03
