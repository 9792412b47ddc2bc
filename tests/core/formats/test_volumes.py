"""Label volumes of solids whose place in the world is known."""

import json

import numpy as np
import pytest
from scipy.spatial import KDTree

from dpfm_cli.main import main
from dpfm_core import DpfmError
from dpfm_core.formats import read_shape, write_moved
from dpfm_core.formats.landmarks import read_landmarks
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_runtime import Matcher

nibabel, nrrd = pytest.importorskip("nibabel"), pytest.importorskip("nrrd")

# Oblique, left-handed and unevenly spaced; to RAS.
AFFINE = np.array([[0, 0.6, -0.8, 30], [0, 0.8, 0.6, -50], [-1.5, 0, 0, 70], [0, 0, 0, 1]])
WORLD = np.moveaxis(np.indices((24, 32, 48)), 0, -1) @ AFFINE[:3, :3].T + AFFINE[:3, 3]
CENTRES, RADII, FLIP = (WORLD[12, 16, 14], WORLD[12, 16, 38]), (11, 6), np.array([-1, -1, 1])
BALLS = [np.linalg.norm(WORLD - c, axis=-1) < r for c, r in zip(CENTRES, RADII, strict=True)]
LABELS = (BALLS[0] + 7 * BALLS[1]).astype(np.uint8)


def write(path, voxels, space="RAS", **more):
    if ".nii" in path.name:
        nibabel.save(nibabel.Nifti1Image(voxels, AFFINE), path)
        return path
    affine = AFFINE[:3] * (FLIP[:, None] if space == "LPS" else 1)
    directions = np.vstack([[np.nan] * 3] * (voxels.ndim - 3) + [*affine[:, :3].T])
    placed = {"space": space, "space directions": directions, "space origin": affine[:, 3]}
    nrrd.write(str(path), voxels, placed | more)
    return path


@pytest.mark.parametrize(
    ("name", "space"), [("a.nii.gz", "RAS"), ("a.nrrd", "RAS"), ("a.nrrd", "LPS")]
)
def test_a_ball_is_where_the_world_and_its_landmarks_have_it(tmp_path, name, space):
    shape = read_shape(write(tmp_path / name, LABELS, space), label=1)
    centre = CENTRES[0] * (FLIP if space == "LPS" else 1)
    misses = np.linalg.norm(shape.vertices - centre, axis=1) - RADII[0]
    assert np.abs(misses).mean() < 0.13  # the voxels' own corners miss by 0.35
    mesh = Mesh(shape.vertices, shape.faces)
    assert mesh.cone_volumes.sum() == pytest.approx(4 / 3 * np.pi * RADII[0] ** 3, rel=0.02)
    assert not mesh.on_boundary.any()
    for system, flip in ("RAS", 1), ("LPS", FLIP):
        point = {"label": "side", "position": ((CENTRES[0] + [11, 0, 0]) * flip).tolist()}
        markup = {"type": "Fiducial", "coordinateSystem": system, "controlPoints": [point]}
        (marks := tmp_path / "a.mrk.json").write_text(json.dumps({"markups": [markup]}))
        found = read_landmarks(marks, shape).points[0] - centre
        np.testing.assert_allclose(found, [11 if space == "RAS" else -11, 0, 0], atol=1e-4)
    write_moved(tmp_path / "out.ply", shape, shape.vertices, onto=shape)
    assert f"SPACE={space}".encode() in (tmp_path / "out.ply").read_bytes()


def test_several_labels_need_a_choice_in_every_command(tmp_path, capsys):
    (folder := tmp_path / "masks").mkdir()
    path, out = str(write(folder / "a.nii", LABELS.astype(np.float32))), str(tmp_path / "out")
    assert main(["match", path, path, "-o", f"{out}.npz"]) == 2
    assert "has 2 labels (1, 7); choose one with --label" in capsys.readouterr().err
    assert main(["transfer", path, path, "--labels", "a.txt", "--label", "3"]) == 2
    assert "has no label '3'" in capsys.readouterr().err
    with pytest.raises(DpfmError, match="has no label '2'"):
        Matcher(label=2).prepare(path)
    assert main(["register", path, str(folder), "-o", out, "--label", "7", "--aligned"]) == 0
    fitted = read_shape(f"{out}/a.ply").vertices
    np.testing.assert_allclose(np.linalg.norm(fitted - CENTRES[1], axis=1), RADII[1], atol=0.75)


def test_slicers_overlapping_segments_are_chosen_by_name(tmp_path):
    fields = {"Segment0_Name": "skull", "Segment1_Name": "left jaw"}
    for number in range(2):
        fields |= {f"Segment{number}_Layer": str(number), f"Segment{number}_LabelValue": "1"}
    path = write(tmp_path / "a.seg.nrrd", np.array(BALLS, np.uint8), **fields)
    found = read_shape(path, label="left jaw").vertices.mean(axis=0)
    np.testing.assert_allclose(found, CENTRES[1], atol=0.05)
    with pytest.raises(DpfmError, match="'skull', 'left jaw'"):
        read_shape(path, label=1)


def test_a_mostly_empty_scan_is_no_bomb_and_a_thin_wall_survives(tmp_path, monkeypatch):
    monkeypatch.setattr("dpfm_core.formats.parsing.archives._ALWAYS_ALLOWED_BYTES", 1000)
    voxels = np.zeros((200, 100, 100), np.uint8)
    voxels[0, 10:30, 10:30] = 255
    for name in "a.nii.gz", "a.nrrd":
        shape = read_shape(write(tmp_path / name, voxels, "RAS"))
        volume = Mesh(shape.vertices, shape.faces).cone_volumes.sum()
        assert volume == pytest.approx(400 * 1.5, rel=0.15)


NOISE = np.random.default_rng(0).normal(size=LABELS.shape)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd"])
@pytest.mark.parametrize(
    ("voxels", "cause"),
    [
        ((BALLS[0] * (100 + 9 * NOISE) + 1).astype(np.uint8), "grey image"),
        ((1000 * BALLS[0] - 1000).astype(np.int16), "grey image"),
        (BALLS[0] * 0.7, "grey image"),
        (0 * LABELS, "is empty"),
        (np.stack([LABELS] * 2), "three dimensions"),
    ],
    ids=range(5),
)
def test_what_is_no_mask_is_refused(tmp_path, name, voxels, cause):
    with pytest.raises(DpfmError, match=cause):
        read_shape(write(tmp_path / name, voxels), label=1)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd"])
def test_a_cut_file_is_refused(tmp_path, name):
    whole = (path := write(tmp_path / name, LABELS)).read_bytes()
    for size in 3, 100, 360, len(whole) - 30:
        path.write_bytes(whole[:size])
        with pytest.raises(DpfmError, match=r"damaged|cut off|cannot be unpacked"):
            read_shape(path, label=1)


def test_the_reported_femur(shared):
    folder = shared / "data/reports/0.5/label-volume"
    truth = np.array(json.loads((folder / "truth.json").read_text()))
    assert KDTree(read_shape(folder / "seg.nii.gz").vertices).query(truth)[0].mean() < 1.2
