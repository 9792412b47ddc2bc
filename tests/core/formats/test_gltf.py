"""glTF's rules, each on one triangle whose right place is worked out by hand."""

import base64
import json
import socket
import struct

import numpy as np
import pytest

from dpfm_core import DpfmError
from dpfm_core.formats import read_shape, read_vertex_attributes, write_moved

TRIANGLE = np.array([[1, 0, 0], [0, 2, 0], [0, 0, 3]], "<f4")
COMPONENTS = {"i1": 5120, "u1": 5121, "i2": 5122, "u2": 5123, "f4": 5126}
TYPES = {2: "VEC2", 3: "VEC3", 4: "VEC4", 16: "MAT4"}


def document(attributes, *more, normalised=(), primitive=None, **changes):
    """One data URI for each array. The accessors of `more` come after the attributes'."""
    arrays = [*attributes.values(), *more]
    numbers = {key: at for at, key in enumerate(attributes)}
    prefix = "data:application/octet-stream;base64,"
    return {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": numbers, **(primitive or {})}]}],
        "buffers": [{"uri": prefix + base64.b64encode(a.tobytes()).decode()} for a in arrays],
        "bufferViews": [{"buffer": at, "byteLength": a.nbytes} for at, a in enumerate(arrays)],
        "accessors": [
            {"bufferView": at, "componentType": COMPONENTS[a.dtype.str[1:]], "count": len(a)}
            | {"type": TYPES[a.shape[1]], "normalized": at in normalised}
            for at, a in enumerate(arrays)
        ],
    } | changes


def glb(root, keep_uris=False):
    """Unless they are kept, the data URIs become the binary chunk."""
    binary, views = b"", []
    for buffer in [] if keep_uris else root["buffers"]:
        data = base64.b64decode(buffer["uri"].partition(",")[2])
        views.append({"buffer": 0, "byteOffset": len(binary), "byteLength": len(data)})
        binary += data + bytes(-len(data) % 4)
    packed = {} if keep_uris else {"buffers": [{"byteLength": len(binary)}], "bufferViews": views}
    text = json.dumps(root | packed).encode()
    text += b" " * (-len(text) % 4)
    body = struct.pack("<I4s", len(text), b"JSON") + text
    body += struct.pack("<I4s", len(binary), b"BIN") + binary if binary else b""
    return struct.pack("<4s2I", b"glTF", 2, 12 + len(body)) + body


def test_buffers_as_data_uris(put):
    root = document({"POSITION": TRIANGLE})
    assert np.array_equal(read_shape(put("a.glb", glb(root, keep_uris=True))).vertices, TRIANGLE)
    root["buffers"][0]["uri"] = "data:," + "".join(f"%{byte:02x}" for byte in TRIANGLE.tobytes())
    path = put("a.gltf", json.dumps(root).encode("utf-8-sig"))
    assert np.array_equal(read_shape(path).vertices, TRIANGLE)


def skinned(weight_kind):
    """Vertex 0 follows the hip, vertex 1 the knee, and vertex 2 both: a fifth and four fifths."""
    top = 1 if weight_kind == "<f4" else np.iinfo(weight_kind).max
    first, second = np.zeros((2, 3, 4))
    first[:, 0], second[2, 3] = [1, 1, 0.2], 0.8
    joints = np.array([[0, 9, 9, 9], [1, 0, 0, 0], [0, 0, 0, 1]], "u1")
    attributes = {"POSITION": TRIANGLE.astype("<i2"), "JOINTS_0": joints, "JOINTS_1": joints}
    for key, weights in [("WEIGHTS_0", first), ("WEIGHTS_1", second)]:
        attributes[key] = (weights * top).astype(weight_kind)
    inverse_binds = np.stack([np.eye(4), np.eye(4)]).astype("<f4")
    inverse_binds[1, 3, :3] = [0, -2, 0]  # stored by columns
    nodes = [
        {"children": [1, 2], "scale": [10, 10, 10]},
        {"mesh": 0, "skin": 0, "translation": [500, 0, 0]},
        {"children": [3], "translation": [1, 0, 0]},
        {"children": [4], "translation": [0, 2, 0], "rotation": [0, 0, 1, 0]},
        {"mesh": 0},
    ]
    skins = [{"joints": [2, 3], "inverseBindMatrices": 5}]
    binds = inverse_binds.reshape(2, 16)
    return document(attributes, binds, normalised=(3, 4), nodes=nodes, skins=skins)


@pytest.mark.parametrize("weight_kind", ["<f4", "u1", "<u2"])
def test_a_skin_places_its_mesh_where_the_rigid_parts_are(put, weight_kind):
    path = put("a.glb", glb(skinned(weight_kind)))
    body = [[20, 0, 0], [10, 20, 0], [10, 32, 30]]
    rigid = [[0, 20, 0], [10, 0, 0], [10, 20, 30]]
    np.testing.assert_allclose(read_shape(path).vertices, body + rigid, atol=1e-5)
    write_moved(path.with_name("b.glb"), path, np.array(rigid + body))
    assert read_shape(path.with_name("b.glb")).vertices.tolist() == rigid + body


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
