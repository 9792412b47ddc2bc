from types import SimpleNamespace

import numpy as np
import pytest
import torch
import trimesh

from dpfm_core import DpfmError, Shape
from dpfm_core.formats import as_shape
from dpfm_core.formats.parsing import limits

POINTS = np.arange(15.0).reshape(5, 3) ** 2
FACES = [[0, 1, 2], [0, 2, 3], [2, 3, 4]]
RAGGED = [[0, 1, 2, 3], [2, 3, 4]]
TENSORS = torch.tensor(POINTS, requires_grad=True), torch.tensor(FACES)
NORMALS = np.tile([0, 0.6, 0.8], (5, 1))


def methods(**results):
    return SimpleNamespace(**{name: lambda value=value: value for name, value in results.items()})


def blocks(**cells):
    return [SimpleNamespace(type=kind, data=np.array(data)) for kind, data in cells.items()]


@pytest.mark.parametrize(
    "thing",
    [
        (POINTS, FACES),
        [POINTS.tolist(), RAGGED],
        (POINTS.astype(np.float32), np.array(FACES, float)),
        (POINTS.astype(int), np.array(FACES, np.uint64)),
        (POINTS, np.array(RAGGED, object)),
        Shape(POINTS, np.array(FACES)),
        trimesh.Trimesh(POINTS, FACES, process=False),
        SimpleNamespace(vertices=POINTS, triangles=FACES),  # as in Open3D
        SimpleNamespace(points=POINTS, faces=np.array([4, 0, 1, 2, 3, 3, 2, 3, 4])),  # PyVista
        SimpleNamespace(points=POINTS, faces=np.insert(FACES, 0, 3, axis=1).ravel()),
        TENSORS,
        (TENSORS[0].bfloat16(), list(TENSORS[1])),
        trimesh.Scene(trimesh.Trimesh(POINTS, FACES, process=False)),
        methods(current_mesh=methods(vertex_matrix=POINTS, face_matrix=FACES)),  # PyMeshLab
        SimpleNamespace(  # meshio
            points=POINTS, cells=blocks(line=[[0, 1]], quad=RAGGED[:1], triangle=RAGGED[1:])
        ),
        methods(verts_list=[TENSORS[0]], faces_list=[TENSORS[1]]),  # PyTorch3D
        SimpleNamespace(pos=TENSORS[0], face=TENSORS[1].T),  # PyTorch Geometric
    ],
)
def test_meshes(thing):
    shape = as_shape(thing, "source")
    np.testing.assert_array_equal(shape.vertices, POINTS, strict=True)
    np.testing.assert_array_equal(shape.faces, np.array(FACES, np.int64), strict=True)
    assert shape.name == "source"


@pytest.mark.parametrize(
    "thing",
    [
        POINTS,
        POINTS.tolist(),
        (POINTS, None),
        (POINTS, []),
        trimesh.PointCloud(POINTS),
        SimpleNamespace(points=POINTS),
    ],
)
def test_clouds(thing):
    shape = as_shape(thing)
    np.testing.assert_array_equal(shape.vertices, POINTS)
    assert shape.faces.shape == (0, 3)


@pytest.mark.parametrize(
    "thing",
    [
        Shape(POINTS, normals=NORMALS),
        SimpleNamespace(points=POINTS, normals=NORMALS),  # Open3D
        SimpleNamespace(points=POINTS, point_data={"Normals": NORMALS}),  # PyVista
        methods(vertex_matrix=POINTS, face_matrix=[], vertex_normal_matrix=NORMALS),
        methods(points_list=[TENSORS[0]], normals_list=[torch.tensor(NORMALS)]),
        SimpleNamespace(pos=TENSORS[0], face=None, normal=torch.tensor(NORMALS)),
    ],
)
def test_clouds_keep_their_normals(thing):
    shape = as_shape(thing)
    np.testing.assert_equal([shape.vertices, shape.normals], [POINTS, NORMALS])


def test_a_scene_is_its_placed_parts():
    scene, part = trimesh.Scene(), trimesh.Trimesh(POINTS, FACES, process=False)
    for factor in (1, 2):
        scene.add_geometry(part.copy(), transform=np.diag([factor, factor, factor, 1]))
    shape = as_shape(scene)
    assert np.array_equal(shape.vertices, np.vstack([POINTS, 2 * POINTS]))
    assert np.array_equal(shape.faces, np.vstack([FACES, np.add(FACES, 5)]))


def test_copies_and_keeps_a_given_name():
    original = Shape(POINTS, np.array(FACES), "scan.ply")
    copy = as_shape(original, "source")
    assert copy.name == "scan.ply"
    assert not np.shares_memory(copy.vertices, original.vertices)
    assert not np.shares_memory(copy.faces, original.faces)


@pytest.mark.parametrize(
    ("thing", "cause"),
    [
        (None, "expected a path"),
        (trimesh.Scene(), "expected a path"),
        ([], "is empty"),
        (POINTS.T, r"shape \(n, 3\)"),
        ([[0, 0, 0], [1, 1], [2, 2, 2]], "not an array"),
        (POINTS + 1j, "real numbers"),
        (POINTS + np.inf, "not finite"),
        ((POINTS, [[0, 1, 5]]), "face 0: vertex index 5 is out of range"),
        ((POINTS, [[0, 1, 2], [0, 1, -1]]), "face 1: vertex index -1"),
        ((POINTS, [[0, 1, 2.5]]), "not an integer"),
        ((POINTS, [[0, 1, np.nan]]), "not an integer"),
        ((POINTS, [0, 1, 2]), "one a row"),
        ((POINTS, [[0, 1, 2], [0, 1]]), "at least 3"),
        ((POINTS, np.tile(FACES, (4, 1)).T), "one a row"),
        ((POINTS, [[3, 0, 1, 2]] * 9), "like a count"),
        (SimpleNamespace(points=POINTS, faces=np.array([3, 0, 1])), "corner counts"),
        (SimpleNamespace(points=POINTS, cells=[]), "grid of cells"),
        (SimpleNamespace(points=POINTS, cells=blocks(tetra=RAGGED[:1])), "tetra"),
        (methods(verts_list=[POINTS] * 2, faces_list=[FACES] * 2), "batch of 2"),
        (SimpleNamespace(pos=POINTS, num_graphs=3), "batch of 3"),
    ],
)
def test_refusals(thing, cause):
    with pytest.raises(DpfmError, match=f"^source: .*{cause}"):
        as_shape(thing, "source")


def test_limits_come_before_copies():
    with pytest.raises(DpfmError, match="vertices is over the limit"):
        as_shape(np.broadcast_to(0.0, (limits.MAX_VERTICES + 1, 3)))
