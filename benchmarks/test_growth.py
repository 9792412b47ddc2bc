"""How time and memory grow with the number of vertices, and with the size of the functional map."""

import numpy as np
import pytest
import torch

from dpfm_core.data.examples import blob
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_core.network.fmap import solve_fmap
from dpfm_runtime import Matcher
from workloads import peak_megabytes

SCRIPT = """
import numpy as np
from dpfm_runtime import Matcher
shapes = [(each["vertices"], each["faces"]) for each in map(np.load, {paths!r})]
Matcher(device="cpu", cache=False).match(*shapes){then}
"""


def mesh_of(count, pose=0.0):
    """A convex hull of a million points is slow, so large meshes are small ones subdivided."""
    rounds = max(round(np.log(count / 10_000) / np.log(4)), 0)
    shape = blob(count // 4**rounds, pose)
    mesh = split_long_edges(Mesh(shape.vertices, shape.faces), 0, 1.01 * count)
    return mesh.vertices, mesh.faces


def peak_of(shapes, folder, then=""):
    paths = [str(folder / f"{side}.npz") for side in range(2)]
    for path, (vertices, faces) in zip(paths, shapes, strict=True):
        np.savez(path, vertices=vertices, faces=faces)
    return peak_megabytes(SCRIPT.format(paths=paths, then=then))


@pytest.mark.parametrize("count", [100_000, 1_000_000])
def test_vertices_on_both_sides(measure, yardstick, count, tmp_path):
    shapes, matcher = (mesh_of(count, 0.3), mesh_of(count)), Matcher(device="cpu", cache=False)
    info = {"peak_mb": peak_of(shapes, tmp_path), "yardstick": yardstick}
    match = measure("growth", lambda: matcher.match(*shapes), 3, **info)
    assert len(match.map) == pytest.approx(count, rel=0.01)


@pytest.mark.parametrize(("source", "target"), [(10_000, 1_000_000), (1_000_000, 10_000)])
def test_match_and_register(measure, yardstick, source, target, tmp_path):
    shapes, matcher = (mesh_of(source, 0.3), mesh_of(target)), Matcher(device="cpu", cache=False)
    info = {"peak_mb": peak_of(shapes, tmp_path, ".register()"), "yardstick": yardstick}
    fit = measure("growth", lambda: matcher.match(*shapes).register(), 1, **info)
    assert fit.has_counterpart.mean() > 0.9


@pytest.mark.parametrize("k", [20, 50, 100])
def test_solve_size(measure, k):
    source, target = torch.randn(2, k, 128, generator=torch.Generator().manual_seed(0))
    assert measure("growth", lambda: solve_fmap(source, target, torch.ones(k, k))).shape == (k, k)
