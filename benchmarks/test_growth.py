"""How time and memory grow with the number of vertices, and with the size of the functional map."""

import numpy as np
import pytest
import torch

from dpfm_core.data.examples import blob
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_core.network.fmap import solve_fmap
from dpfm_runtime import Matcher
from workloads import peak_megabytes

MATCH = """
import numpy as np
from dpfm_runtime import Matcher
mesh = np.load({path!r})
shape = mesh["vertices"], mesh["faces"]
Matcher("human", device="cpu", cache=False).match(shape, shape)
"""


def mesh_of(count):
    """A convex hull of a million points is slow, so large meshes are small ones subdivided."""
    rounds = max(round(np.log(count / 10_000) / np.log(4)), 0)
    shape = blob(count // 4**rounds)
    mesh = split_long_edges(Mesh(shape.vertices, shape.faces), 0, 1.01 * count)
    return mesh.vertices, mesh.faces


@pytest.mark.parametrize("count", [10_000, 100_000, 1_000_000])
def test_vertices_on_both_sides(measure, count, tmp_path):
    vertices, faces = shape = mesh_of(count)
    np.savez(tmp_path / "mesh.npz", vertices=vertices, faces=faces)
    peak = peak_megabytes(MATCH.format(path=str(tmp_path / "mesh.npz")))
    matcher, rounds = Matcher("human", device="cpu", cache=False), 2 if count > 100_000 else 5
    match = measure("growth", lambda: matcher.match(shape, shape), rounds, peak_mb=peak)
    assert len(match.map) == pytest.approx(count, rel=0.01)


@pytest.mark.parametrize("k", [20, 50, 100])
def test_solve_size(measure, k):
    source, target = torch.randn(2, k, 128, generator=torch.Generator().manual_seed(0))
    assert measure("growth", lambda: solve_fmap(source, target, torch.ones(k, k))).shape == (k, k)
