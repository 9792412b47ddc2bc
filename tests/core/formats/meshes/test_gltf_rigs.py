"""Rigs read from glTF and written again."""

import numpy as np
import pytest
from gltf_samples import TRIANGLE, document, glb, skinned

from dpfm_core import DpfmError
from dpfm_core.formats import read_shape, write_moved
from dpfm_core.toolkit import read_rig

TIMES = np.array([[0], [2]], "<f4")
HALF = np.sqrt(0.5)


def animated(path, values, how="LINEAR", times=TIMES):
    """One triangle with one morph target, which doubles it."""
    arrays = TRIANGLE, times, np.array(values, "<f4")
    root = document({"POSITION": TRIANGLE}, *arrays, primitive={"targets": [{"POSITION": 1}]})
    sampler = {"input": 2, "output": 3, "interpolation": how}
    channel = {"sampler": 0, "target": {"node": 0, "path": path}}
    return root | {"animations": [{"samplers": [sampler], "channels": [channel]}]}


def turned(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return TRIANGLE @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("root", "true"),
    [
        (animated("translation", [[0, 0, 0], [4, 4, 4]]), TRIANGLE + 1),
        (animated("scale", [[3, 3, 3], [5, 5, 5]], "STEP"), TRIANGLE * 3),
        (animated("rotation", [[0, 0, 0, 1], [0, 0, -HALF, -HALF]]), turned(22.5)),
        (animated("weights", [[0], [1]]), TRIANGLE * 1.25),
        # t cubed, with its slopes before and after each key
        (animated("weights", [[0], [0], [0], [12], [8], [0]], "CUBICSPLINE"), TRIANGLE * 1.125),
    ],
)
def test_a_clip_is_read_and_written_with_its_interpolation(put, tmp_path, root, true):
    write_moved(tmp_path / "b.glb", path := put("a.glb", glb(root)), TRIANGLE)
    for rig in map(read_rig, [path, tmp_path / "b.glb"]):
        assert np.allclose(rig.posed(rig.clips[0], 0.5), true, atol=1e-4)


def test_two_sets_of_weights_and_a_part_that_hangs_on_a_joint(put, tmp_path):
    points = read_shape(path := put("a.glb", glb(skinned("u1")))).vertices
    write_moved(tmp_path / "b.glb", path, 2 * points)
    assert np.allclose(read_shape(tmp_path / "b.glb").vertices, 2 * points, atol=1e-4)
    rig = read_rig(tmp_path / "b.glb")
    assert [rig.skeleton.names[each] for each in rig.joints] == ["node_2", "node_3"]
    weights = rig.weights.toarray()[:, rig.joints]
    assert np.allclose(weights, [[1, 0], [0, 1], [0.2, 0.8], *[[0, 1]] * 3], atol=1e-6)


def test_targets_of_two_meshes_are_one_unless_they_play_apart(put, tmp_path):
    root = animated("weights", [[0], [1]])
    root["meshes"][0] |= {"extras": {"targetNames": ["smile"]}, "weights": [0.5]}
    root["nodes"], root["scenes"] = [{"mesh": 0}, {"mesh": 0}], [{"nodes": [0, 1]}]
    points = read_shape(path := put("a.glb", glb(root))).vertices
    write_moved(tmp_path / "b.glb", path, points)
    rig = read_rig(tmp_path / "b.glb")
    assert np.allclose(rig.vertices, np.vstack([TRIANGLE * 1.5] * 2), atol=1e-4)
    assert np.allclose(rig.posed(rig.clips[0], 2), [*TRIANGLE * 2, *TRIANGLE * 1.5], atol=1e-4)
    del root["animations"]
    assert [each.name for each in read_rig(put("c.glb", glb(root))).morphs] == ["smile"]


def test_far_coordinates_keep_their_detail(put, tmp_path):
    points = read_shape(path := put("a.glb", glb(skinned("u1")))).vertices / 10 + 5e6
    write_moved(tmp_path / "b.glb", path, points)
    assert np.allclose(read_shape(tmp_path / "b.glb").vertices, points, rtol=0, atol=1e-3)


def changed(root, *keys, to):
    inner = root
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = to
    return root


@pytest.mark.parametrize(
    ("root", "cause"),
    [
        (animated("scale", [[1, 1, 1]]), "differ in number"),
        (animated("scale", [[1, 1, 1]] * 2, times=TIMES[::-1]), "do not rise"),
        (animated("scale", [[1, 1, np.nan]] * 2), "not finite"),
        (animated("rotation", [[0, 0, 0, 0]] * 2), "all zeros"),
        (animated("weights", [[0], [1]], "BOUNCE"), "unknown interpolation"),
        (changed(animated("weights", [[0], [1]]), "animations", 0, "samplers", to=[]), "range"),
        (changed(animated("weights", [[0], [1]]), "accessors", 1, "count", to=2), "differ"),
        (
            changed(animated("weights", [[0], [1]]), "nodes", to=[{"mesh": 0}, {"children": [1]}]),
            "ancestor",
        ),
    ],
)
def test_a_damaged_rig_is_refused_only_where_it_is_needed(put, tmp_path, root, cause):
    path, old = put("a.glb", glb(root)), put("b.glb", "old")
    with pytest.raises(DpfmError, match=rf"a\.glb: damaged glTF: .*{cause}"):
        write_moved(old, path, TRIANGLE)
    assert old.read_text() == "old"
    write_moved(tmp_path / "b.obj", path, TRIANGLE)
