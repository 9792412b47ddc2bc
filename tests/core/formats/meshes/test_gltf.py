"""glTF's rules, each on one triangle whose right place is worked out by hand."""

import json
import socket

import numpy as np
import pytest
from gltf_samples import TRIANGLE, document, glb, skinned

from dpfm_core import DpfmError
from dpfm_core.formats import read_shape, read_vertex_attributes, write_moved


def test_buffers_as_data_uris(put):
    root = document({"POSITION": TRIANGLE})
    assert np.array_equal(read_shape(put("a.glb", glb(root, keep_uris=True))).vertices, TRIANGLE)
    root["buffers"][0]["uri"] = "data:," + "".join(f"%{byte:02x}" for byte in TRIANGLE.tobytes())
    path = put("a.gltf", json.dumps(root).encode("utf-8-sig"))
    assert np.array_equal(read_shape(path).vertices, TRIANGLE)


@pytest.mark.parametrize("weight_kind", ["<f4", "u1", "<u2"])
def test_a_skin_places_its_mesh_where_the_rigid_parts_are(put, weight_kind):
    path = put("a.glb", glb(skinned(weight_kind)))
    body = [[20, 0, 0], [10, 20, 0], [10, 32, 30]]
    rigid = [[0, 20, 0], [10, 0, 0], [10, 20, 30]]
    np.testing.assert_allclose(read_shape(path).vertices, body + rigid, atol=1e-5)
    write_moved(path.with_name("b.glb"), path, np.array(rigid + body))
    assert np.allclose(read_shape(path.with_name("b.glb")).vertices, rigid + body, atol=1e-5)


def test_a_mirrored_skeleton_keeps_faces_outward(put):
    root = skinned("u1")
    root["nodes"][0]["scale"][0] = -10
    assert read_shape(put("a.glb", glb(root))).faces.tolist() == [[2, 1, 0], [5, 4, 3]]


def test_quantised_positions_and_uvs(put):
    positions = np.array([[-128, 0, 0], [0, 127, 0], [0, 0, -127]], "i1")
    uv = np.array([[0, 0], [4, 0], [0, 8]], "<u2")
    transform = {"KHR_texture_transform": {"scale": [0.125, 0.0625], "offset": [0.25, 0]}}
    look = {"pbrMetallicRoughness": {"baseColorTexture": {"index": 0, "extensions": transform}}}
    root = document(
        {"POSITION": positions, "TEXCOORD_0": uv},
        normalised=(0,),
        primitive={"material": 0},
        materials=[look],
        nodes=[{"mesh": 0, "scale": [2, 2, 2]}],
    )
    path = put("a.glb", glb(root))
    assert np.array_equal(read_shape(path).vertices, np.diag([-2, 2, -2]))
    assert read_vertex_attributes(path)["uv"].tolist() == [[0.25, 1], [0.75, 1], [0.25, 0.5]]


def test_default_morph_weights_apply(put):
    root = document({"POSITION": TRIANGLE}, TRIANGLE, primitive={"targets": [{"POSITION": 1}]})
    root["meshes"][0]["weights"] = [0.5]
    assert np.array_equal(read_shape(put("a.glb", glb(root))).vertices, 1.5 * TRIANGLE)
    root["nodes"][0]["weights"] = [2]
    assert np.array_equal(read_shape(put("a.glb", glb(root))).vertices, 3 * TRIANGLE)


def test_a_clouds_normals_stay_normal_to_a_stretched_surface(put):
    normals = np.tile(np.float32([0.6, 0.8, 0]), (3, 1))
    nodes = [{"mesh": 0, "scale": [-0.75, 1, 1]}]
    root = document({"POSITION": TRIANGLE, "NORMAL": normals}, primitive={"mode": 0}, nodes=nodes)
    found = read_shape(put("a.glb", glb(root))).normals
    np.testing.assert_allclose(found, [[-(0.5**0.5), 0.5**0.5, 0]] * 3, atol=1e-6)


def test_draco_primitives(put):
    draco = pytest.importorskip("DracoPy")
    decoded = draco.decode(data := draco.encode(TRIANGLE, np.array([[0, 1, 2]])))
    packed = {"bufferView": 0, "attributes": {"POSITION": 0}}
    root = document(
        {"POSITION": TRIANGLE},
        primitive={"extensions": {"KHR_draco_mesh_compression": packed}},
        extensionsRequired=["KHR_draco_mesh_compression"],
        buffers=[{"uri": "packed%20data.bin"}],
        bufferViews=[{"buffer": 0, "byteLength": len(data)}],
    )
    del root["accessors"][0]["bufferView"]
    put("packed data.bin", data)
    shape = read_shape(put("a.gltf", json.dumps(root)))
    np.testing.assert_equal([shape.vertices, shape.faces], [decoded.points, decoded.faces])


def test_no_buffer_comes_from_the_network(put):
    with socket.create_server(("127.0.0.1", 0)) as server:
        uri = f"http://127.0.0.1:{server.getsockname()[1]}/a.bin"
        root = document({"POSITION": TRIANGLE}, buffers=[{"uri": uri}])
        with pytest.raises(DpfmError, match="only files in its own folder"):
            read_shape(put("a.gltf", json.dumps(root)))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):  # nobody has connected
            server.accept()


def test_no_buffer_comes_from_outside_the_folder(put):
    outside = put("a.bin", TRIANGLE.tobytes())
    put("scene/sub/a.bin", TRIANGLE.tobytes()).with_name("link.bin").symlink_to(outside)

    def read(uri):
        root = document({"POSITION": TRIANGLE}, buffers=[{"uri": uri}])
        return read_shape(put("scene/a.gltf", json.dumps(root)))

    assert len(read("sub/../sub/a.bin").vertices) == 3
    for uri in ("../a.bin", "%2e%2e/a.bin", "..\\a.bin", "sub/link.bin", outside, outside.as_uri()):
        with pytest.raises(DpfmError, match="its own folder"):
            read(str(uri))
