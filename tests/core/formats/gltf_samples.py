"""Small glTF documents, built from arrays."""

import base64
import json
import struct

import numpy as np

TRIANGLE = np.array([[1, 0, 0], [0, 2, 0], [0, 0, 3]], "<f4")
COMPONENTS = {"i1": 5120, "u1": 5121, "i2": 5122, "u2": 5123, "f4": 5126}
TYPES = {1: "SCALAR", 2: "VEC2", 3: "VEC3", 4: "VEC4", 16: "MAT4"}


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
