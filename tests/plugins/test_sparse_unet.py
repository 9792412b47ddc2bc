import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional

from dpfm_core import DpfmError
from dpfm_core.config import GeometryConfig, ModelConfig
from dpfm_core.data.examples import blob
from dpfm_core.network.checkpoint import load_model, save_checkpoint
from dpfm_core.network.model import Dpfm
from dpfm_core.preparation.discretise import discretise
from dpfm_export.bundling import check_extractor, trial_surfaces
from dpfm_export.graphs import extractor_graph
from dpfm_plugins.extractors import SparseUnet
from dpfm_plugins.extractors.sparse_convolution import TableConvolutions
from dpfm_plugins.extractors.sparse_voxels import Voxels

GEOMETRY = GeometryConfig(resolution=300, eigenpairs=32)


@pytest.fixture(scope="module")
def surface():
    return discretise(blob(600), GEOMETRY).surface


def model(**options):
    torch.manual_seed(0)
    return Dpfm(ModelConfig(geometry=GEOMETRY, extractor={"name": "sparse_unet", **options})).eval()


def two_levels(cells):
    fine = Voxels(cells.astype(np.int64))
    coarse, children, parents = fine.coarser()
    tables = {"neighbours_0": fine.neighbours(), "children_1": children, "parents_1": parents}
    return fine, coarse, TableConvolutions({k: torch.as_tensor(v) for k, v in tables.items()})


def test_convolutions_reproduce_minkowski_engine(shared):
    expected = np.load(shared / "data/reference/minkowski_expected.npz")
    fine, coarse, grid = two_levels(expected["coordinates"])
    x = torch.as_tensor(expected["features"][fine.owner.argsort()])
    conv = grid.same(x, torch.as_tensor(expected["conv_kernel"]), 0)
    down = grid.down(conv, torch.as_tensor(expected["down_kernel"]), 1)
    up = grid.up(down, torch.as_tensor(expected["up_kernel"]), 1)
    order = np.lexsort(expected["down_coordinates"].T[::-1])
    np.testing.assert_array_equal(2 * coarse.coordinates, expected["down_coordinates"][order])
    np.testing.assert_allclose(conv[fine.owner], expected["conv_out"], atol=1e-6)
    np.testing.assert_allclose(down, expected["down_out"][order], atol=1e-6)
    np.testing.assert_allclose(up[fine.owner], expected["up_out"], atol=1e-6)


@pytest.mark.parametrize("count", [1, 20, 200, 2000])
def test_convolutions_agree_with_dense_ones(count):
    torch.manual_seed(count)
    fine, coarse, grid = two_levels(np.random.default_rng(count).integers(-4, 4, (count, 3)))
    at_fine, at_coarse = (..., *(fine.coordinates + 4).T), (..., *(coarse.coordinates + 2).T)

    def dense(x, where, side):
        volume = torch.zeros(x.shape[1], side, side, side)
        volume[where] = x.T
        return volume

    def weight(kernel, size):  # (out, in, x, y, z)
        return kernel.reshape(size, size, size, *kernel.shape[1:]).permute(4, 3, 2, 1, 0)

    x, y = torch.randn(len(fine.coordinates), 3), torch.randn(len(coarse.coordinates), 3)
    cube, octants = torch.randn(27, 3, 5), torch.randn(8, 3, 5)
    same = functional.conv3d(dense(x, at_fine, 8), weight(cube, 3), padding=1)
    down = functional.conv3d(dense(x, at_fine, 8), weight(octants, 2), stride=2)
    transposed = weight(octants, 2).transpose(0, 1)
    up = functional.conv_transpose3d(dense(y, at_coarse, 4), transposed, stride=2)
    np.testing.assert_allclose(grid.same(x, cube, 0), same[at_fine].T, atol=1e-4)
    np.testing.assert_allclose(grid.down(x, octants, 1), down[at_coarse].T, atol=1e-4)
    np.testing.assert_allclose(grid.up(y, octants, 1), up[at_fine].T, atol=1e-4)


def test_interpolation_returns_the_position_where_all_voxels_are_occupied(surface):
    xyz = np.random.default_rng(0).uniform(-0.2, 0.2, (3000, 3)).astype(np.float32)
    solid = replace(surface, xyz=xyz, normals=xyz, mass=np.ones(3000, np.float32))
    arrays = SparseUnet(voxel_size=0.1).inputs(solid)
    centres = (arrays["voxels"][arrays["corners"] - 1] + 0.5) * 0.1
    found = (centres * arrays["corner_weights"][..., None]).sum(axis=1)
    inner = abs(xyz).max(axis=1) < 0.15
    np.testing.assert_allclose(found[inner], xyz[inner], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"voxel_size": 1.0}, {"descriptors": True}])
def test_every_point_has_its_own_features_and_every_weight_learns(surface, options):
    network = model(**options)
    features = network.extract(surface)
    features.square().sum().backward()
    assert len(features.unique(dim=0)) == len(surface.xyz)
    assert all(weight.grad.any() for weight in network.extractor.parameters())


def test_the_order_of_points_does_not_matter(surface):
    order = np.random.default_rng(0).permutation(len(surface.xyz))
    shuffled = {name: getattr(surface, name)[order] for name in ("xyz", "normals", "mass")}
    network = model()
    found = network.extract(replace(surface, **shuffled))
    torch.testing.assert_close(found, network.extract(surface)[order])


def test_a_span_beyond_the_voxel_keys_is_refused():
    with pytest.raises(DpfmError, match="voxel_size"):
        Voxels(np.array([[0, 0, 0], [2**22, 2**22, 2**22]]))


def test_a_minkowski_model_loads_and_exports_without_the_engine(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "MinkowskiEngine", None)
    monkeypatch.delitem(sys.modules, "dpfm_plugins.extractors.sparse_minkowski", raising=False)
    save_checkpoint(tmp_path / "model.pt", model(engine="minkowski"))
    network = load_model(tmp_path / "model.pt")
    assert "the same weights run in PyTorch" in caplog.text
    surfaces = trial_surfaces(network)
    graph = extractor_graph(network, *surfaces[:2])
    assert check_extractor(network, graph, surfaces) < 1e-4
    assert all(each.type.tensor_type.shape.dim[0].dim_param for each in graph.graph.input)
    assert {node.op_type for node in graph.graph.node} <= {
        *("Gather", "MatMul", "Gemm", "LayerNormalization", "Relu", "Add", "Mul", "ReduceSum"),
        *("Concat", "ConstantOfShape", "Reshape", "Shape", "Squeeze", "Unsqueeze"),
    }


def test_minkowski_engine_gives_the_same_features_and_gradients(surface):
    pytest.importorskip("MinkowskiEngine", exc_type=ImportError)
    results = []
    for engine in ("torch", "minkowski"):
        network = model(engine=engine)
        features = network.extract(surface)
        features.square().mean().backward()
        results.append([features, *(weight.grad for weight in network.extractor.parameters())])
    assert "voxels" in network.input_names
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-3)
