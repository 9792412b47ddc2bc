import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree

from dpfm_cli.main import main
from dpfm_core import Shape
from dpfm_core.data.datasets import open_dataset
from dpfm_core.data.partiality import geodesic_holes, plane_cut, submesh


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("take", [plane_cut, geodesic_holes])
def test_a_part_is_one_piece_of_about_the_share_asked_for(sphere, take, seed):
    whole = sphere(4)
    kept, again = (
        take(whole.vertices, whole.faces, np.random.default_rng(seed), (0.6, 0.7)) for _ in "ab"
    )
    part = trimesh.Trimesh(*submesh(whole.vertices, whole.faces, kept), process=False)
    assert np.array_equal(kept, again)
    assert part.body_count == 1
    assert 0.45 < part.area / (4 * np.pi) < 0.7
    assert (part.euler_number == 1) == (take is plane_cut)  # a disc, unless it has holes


def test_a_triangle_soup_is_cut_as_one_surface(sphere):
    corners = sphere(3).vertices[sphere(3).faces].reshape(-1, 3)
    faces = np.arange(len(corners)).reshape(-1, 3)
    assert 0.4 < plane_cut(corners, faces, np.random.default_rng(0), (0.5, 0.6)).mean() < 0.6


@pytest.fixture
def sparse(fill, sphere):
    """One sphere in three vertex orders, with half of its vertices labelled."""
    rng, shape, files = np.random.default_rng(0), sphere(3), {}
    for name in "abc":
        order = rng.permutation(642)
        position = np.argsort(order)
        files[f"off/{name}.off"] = Shape(shape.vertices[order], position[shape.faces])
        files[f"corres/{name}.vts"] = position[::2] + 1
    return fill(files)


def make(source, output, *flags):
    assert main(["make-pairs", str(source), "-o", str(output), "--count", "3", *flags]) == 0
    return open_dataset(output)


def check_on_a_sphere(dataset, partial_target):
    assert len(dataset.pairs()) == 3
    for pair in dataset.pairs():
        source, target = (dataset.shape(name).vertices for name in pair)
        matches = dataset.truth(*pair).map
        inside = matches >= 0
        assert np.linalg.norm(source[inside] - target[matches[inside]], axis=1).max() < 0.45
        on_target = KDTree(target).query(source)[0] < 1e-4
        assert (inside == on_target).mean() > 0.85
        assert 0.08 < inside.mean() < 0.92 if partial_target else inside.all()


@pytest.mark.parametrize("kind", ["cuts", "holes", "part-to-part", "whole"])
def test_made_maps_are_dense_and_true(sparse, tmp_path, kind):
    check_on_a_sphere(make(sparse, tmp_path / "out", "--kind", kind), kind == "part-to-part")


def test_cp2p_pairs_parts_through_their_whole(sparse, tmp_path):
    make(sparse, tmp_path / "cuts", "--count", "8")
    check_on_a_sphere(make(tmp_path / "cuts", tmp_path / "out", "--kind", "cp2p"), True)


def test_the_seed_decides_everything(sparse, tmp_path):
    def contents(name, seed):
        make(sparse, tmp_path / name, "--seed", seed, "--rotate-and-scale")
        return {file.name: file.read_bytes() for file in (tmp_path / name).glob("*/*")}

    assert contents("one", "1") == contents("two", "1") != contents("three", "2")


def test_rotating_and_scaling_keeps_the_cuts_and_the_handedness(sparse, tmp_path):
    plain, moved = make(sparse, tmp_path / "a"), make(sparse, tmp_path / "b", "--rotate-and-scale")
    for name in plain.pairs()[0]:
        matrix = np.linalg.lstsq(plain.shape(name).vertices, moved.shape(name).vertices)[0]
        rotation = matrix / np.cbrt(abs(np.linalg.det(matrix)))
        assert np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-4)
        assert np.linalg.det(rotation) > 0
        assert not np.allclose(rotation, np.eye(3), atol=0.05)


def test_refusals_write_nothing(sparse, tmp_path, capsys):
    output = str(tmp_path / "out")
    for flags, cause in [
        (["-o", str(sparse)], "already exists"),
        (["-o", output, "--layout", "unlabelled"], "no ground truth"),
        (["-o", output, "--kind", "cp2p"], "cp2p needs"),
        (["-o", output, "--count", "0"], "at least 1"),
    ]:
        assert main(["make-pairs", str(sparse), *flags]) == 2
        assert cause in capsys.readouterr().err
    assert [each.name for each in tmp_path.iterdir()] == ["data"]
