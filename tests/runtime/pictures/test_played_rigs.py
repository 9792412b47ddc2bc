"""Rigs that the commands write, played by three.js and checked by Khronos' validator.

three.js also plays the original, so no code of ours poses the truth.
"""

from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from playing import FOLDER, faults, player_in

import dpfm_runtime
from dpfm_cli.main import main
from dpfm_core import Shape
from dpfm_core.formats import read_shape, write_ply
from dpfm_core.toolkit import Mesh, read_rig

pytestmark = pytest.mark.skipif(
    not (FOLDER / "node_modules").is_dir(), reason=f"run `npm install` in {FOLDER}"
)
RIGGED = Path(dpfm_runtime.__file__).with_name("demo_rig.glb")
FRAMES = [("walk", 0.9), ("wave", 0.2), ("wave", 0.6)]
RED = [200, 30, 30]


@pytest.fixture(scope="module")
def player(chromium):
    with player_in(chromium) as player:
        yield player
    assert chromium.problems() == []


def remeshed(points, faces):
    """A vertex in the middle of each edge, and none of the old ones."""
    mesh = Mesh(points, faces)
    around = np.stack([mesh.face_edges, np.roll(mesh.face_edges, 1, axis=1)], axis=2).reshape(-1, 2)
    first = around[np.unique(faces, return_index=True)[1], 0][faces.ravel()]
    fans = np.column_stack([around[:, ::-1], first])[:, ::-1]
    fans = fans[(fans[:, 0] != fans[:, 1]) & (fans[:, 0] != fans[:, 2])]
    return Shape(points[mesh.edges].mean(axis=1), np.vstack([mesh.face_edges, fans]))


def dpfm(*arguments):
    assert main([*map(str, arguments), "--quiet"]) == 0


@pytest.fixture(scope="module")
def made(player, tmp_path_factory):
    """The folder, and the true vertices of the original in each of FRAMES."""
    folder, shape = tmp_path_factory.mktemp("rigs"), read_shape(RIGGED)
    player.load(RIGGED)
    start, *true = (player.play(*f)[: len(shape.vertices)] for f in [("walk", 0.3), *FRAMES])
    with chdir(folder):
        scan = remeshed(start, shape.faces)
        write_ply("scan.ply", scan, np.where(scan.vertices[:, 1:2] > 0, RED, 255).astype(np.uint8))
        Path("scans").mkdir()
        write_ply("scans/one.ply", scan)
        dpfm("register", RIGGED, "scan.ply", "-o", "fitted.glb", "-o", "m.npz")
        for kind in "rig", "texture":
            to = "target" if kind == "rig" else "source"
            options = [f"--{kind}", "--to", to, "--match", "m.npz", "-o", f"{kind}.glb"]
            dpfm("transfer", RIGGED, "scan.ply", *options)
        dpfm("register", RIGGED, "scans", "-o", "study", "--mirror", "always", "--jobs", "1")
    return folder, true


def test_the_validator_finds_no_fault(made):
    assert len(files := [*made[0].rglob("*.glb")]) == 4
    assert faults(RIGGED, *files) == {}


@pytest.mark.parametrize("name", ["rig.glb", "fitted.glb"])
def test_other_frames_are_within_a_hundredth_of_the_root_of_the_area(player, made, name):
    (folder, frames), faces = made, read_shape(RIGGED).faces
    size, rig = np.sqrt(Mesh(frames[0], faces).area), read_rig(folder / name)
    assert player.load(folder / name) == ["walk", "wave"]
    assert np.allclose(player.play()[: len(rig.vertices)], rig.vertices, atol=1e-5)
    for (clip, time), true in zip(FRAMES, frames, strict=True):
        true = remeshed(true, faces).vertices if name == "rig.glb" else true
        found = player.play(clip, time)[: len(true)]
        assert np.linalg.norm(found - true, axis=1).mean() < 0.01 * size
        assert np.linalg.norm(rig.vertices - true, axis=1).mean() > 0.03 * size
        assert np.allclose(rig.posed(rig.clips[clip == "wave"], time), found, atol=1e-4)


def test_the_morph_target_plays_and_the_scan_keeps_its_own_mesh(player, made):
    own, scan = read_shape(made[0] / "rig.glb"), read_shape(made[0] / "scan.ply")
    assert np.allclose(own.vertices, scan.vertices, atol=1e-5)
    assert np.array_equal(own.faces, scan.faces)
    player.load(made[0] / "rig.glb")
    swell = (player.play("wave", 0.6) - player.play("wave", 0))[np.abs(own.vertices[:, 0]) < 0.05]
    assert np.allclose(swell[swell[:, 2].argmax()], [0, 0, 0.09], atol=0.012)


def test_a_mirrored_study_waves_its_other_hand(player, made):
    assert player.load(made[0] / "study/one.glb") == ["walk", "wave"]
    found, true = player.play("wave", 0.6)[: len(made[1][2])], made[1][2] * [-1, 1, 1]
    assert np.linalg.norm(found - true, axis=1).mean() < 0.05


def test_a_baked_texture_shows_and_the_rig_stays(player, made):
    assert player.load(made[0] / "texture.glb") == ["walk", "wave"]
    player.play()
    picture = player.picture([0, 0, 0], 1).astype(int)
    rows = np.nonzero(picture[..., 0] > 2 * picture[..., 1] + 20)[0]
    assert len(rows) > 3000
    assert np.percentile(rows, 99) < 0.55 * len(picture)
