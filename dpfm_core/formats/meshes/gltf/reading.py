"""A glTF scene as one mesh."""

import logging
import mimetypes
from dataclasses import dataclass
from functools import cache, partial
from pathlib import PurePosixPath
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.contents import RIG
from dpfm_core.formats.mesh import RawMesh, as_colours
from dpfm_core.formats.meshes.gltf.document import Document, Json, damaged_gltf, natural
from dpfm_core.formats.meshes.gltf.extras import gltf_extras
from dpfm_core.formats.meshes.gltf.scene import Part, Scene
from dpfm_core.formats.meshes.materials import PICTURE_SUFFIXES, Material, Materials, Texture
from dpfm_core.formats.parsing.limits import check_memory

if TYPE_CHECKING:
    from dpfm_core.rigging.rig import RiggedMesh

# In `asset.extras` of a file written here: the originals of the last vertices, which are copies
# that only carry the second UV of a seam.
SEAM_COPIES = "seamCopiesOf"
# glTF forbids NaN. Where `_NAME` or `POSITION` has none to give, this attribute beside it is 1.
MISSING = "_{}_MISSING"
_MOST_UV_SETS = 8


@dataclass(frozen=True)
class GltfOriginal:
    """What only another glTF file can hold."""

    document: Document
    uv_sets: dict[str, np.ndarray]  # (n, 2) each, as stored
    normals: np.ndarray | None  # (n, 3) as stored


def flip_v(uv: np.ndarray) -> np.ndarray:
    """glTF's v runs downwards."""
    return uv * [1.0, -1.0] + [0.0, 1.0]


def picture(document: Document, index: object) -> Texture | None:
    image = document.item("images", index)
    uri = image.get("uri", "")
    kind = image.get("mimeType") or uri[5:64].partition(";")[0]
    name = f"texture_{index}{mimetypes.guess_extension(kind) or '.png'}"
    if uri and not uri.startswith("data:"):
        name = PurePosixPath(unquote(uri)).name
    try:
        data = document.linked(uri) if uri else document.view(image["bufferView"])
    except DpfmError as error:
        logging.getLogger("dpfm").warning("%s", error)
        return None
    return Texture(name + ".png" * (not name.lower().endswith(PICTURE_SUFFIXES)), bytes(data))


def _base_texture(material: Json) -> Json:
    return material.get("pbrMetallicRoughness", {}).get("baseColorTexture", {})


def _materials(document: Document, of_faces: np.ndarray) -> Materials:
    listed, picture_of = [], cache(partial(picture, document))
    with damaged_gltf(document.name):
        for number, each in enumerate(document.root.get("materials", ())):
            factor = each.get("pbrMetallicRoughness", {}).get("baseColorFactor", (1, 1, 1, 1))
            base = _base_texture(each)
            source = document.item("textures", base["index"]).get("source") if base else None
            texture = None if source is None else picture_of(source)
            colour = tuple(np.array(factor, np.float64).reshape(4).tolist())
            listed.append(Material(str(each.get("name", f"material_{number}")), colour, texture))
    return Materials(listed, np.where(of_faces < len(listed), of_faces, -1), are_gltf=True)


def _texture_uv(document: Document, primitive: Json, stored: np.ndarray) -> np.ndarray:
    """Quantised UVs are scaled back by their texture's transform."""
    has_material = "material" in primitive and "materials" in document.root
    base = _base_texture(document.item("materials", primitive["material"])) if has_material else {}
    transform = base.get("extensions", {}).get("KHR_texture_transform", {})
    cos, sin = np.cos(angle := float(transform.get("rotation", 0))), np.sin(angle)
    scale, offset = (
        np.array(transform.get(key, default), np.float64).reshape(2)
        for key, default in [("scale", (1, 1)), ("offset", (0, 0))]
    )
    return flip_v((stored * scale) @ np.array([[cos, -sin], [sin, cos]]) + offset)


def _add_attributes(mesh: RawMesh, document: Document, scene: Scene, parts: list[Part]) -> None:
    firsts = [part.primitives[0] for part in parts]

    def gathered(key: str, fill: float, *widths: int) -> list[np.ndarray]:
        """For each part; nothing if no part has it."""
        if not any(key in each["attributes"] for each in firsts):
            return []
        return [
            scene.attribute(each, key, *widths)[:, : widths[0]]
            if key in each["attributes"]
            else np.full((len(scene.attribute(each, "POSITION", 3)), widths[0]), fill)
            for each in firsts
        ]

    if colours := gathered("COLOR_0", 1.0, 3, 4):
        mesh.attributes["colours"] = np.concatenate([*map(as_colours, colours)])
    keys = (f"TEXCOORD_{number}" for number in range(_MOST_UV_SETS))
    uv_sets = {key: found for key in keys if (found := gathered(key, 0.0, 2))}
    if stored := uv_sets.get("TEXCOORD_0"):
        mesh.attributes["uv"] = np.concatenate(
            [*map(partial(_texture_uv, document), firsts, stored)]
        )
    listed = firsts[0]["attributes"]
    flags = {MISSING.format(key.removeprefix("_")) for key in listed}
    for key, accessor in listed.items():
        is_scalar = document.item("accessors", accessor)["type"] == "SCALAR"
        if key.startswith("_") and is_scalar and key not in flags:
            values = np.concatenate(gathered(key, np.nan, 1))[:, 0]
            if missing := gathered(MISSING.format(key[1:]), 0.0, 1):
                values = np.where(np.concatenate(missing)[:, 0] == 1, np.nan, values)
            mesh.attributes.setdefault(key[1:].lower(), values)
    mesh.extras = gltf_extras(document, parts)
    normals = gathered("NORMAL", 0.0, 3) if mesh.extras & RIG else []
    mesh.original = GltfOriginal(
        document,
        {key: np.concatenate(each) for key, each in uv_sets.items()},
        np.concatenate(normals) if normals else None,
    )


def _rig(document: Document, vertices: np.ndarray, faces: np.ndarray) -> "RiggedMesh":
    from dpfm_core.formats.meshes.gltf.rig_reading import read_gltf_rig

    rig = read_gltf_rig(document, faces).of_vertices(np.arange(len(vertices)), faces)  # no copies
    rig.vertices[~np.isfinite(vertices).all(axis=1)] = np.nan
    return rig


def _weld_seams(mesh: RawMesh, listed: list[int]) -> None:
    originals = np.array([*map(natural, listed)], np.int64)
    count = len(mesh.vertices) - len(originals)
    if originals.max() >= count or not np.array_equal(
        mesh.vertices[count:], mesh.vertices[originals], equal_nan=True
    ):
        return  # another program has changed the file
    if "uv" in mesh.attributes:
        mesh.corner_uv = mesh.attributes["uv"][mesh.corners]
    mesh.vertices, mesh.original = mesh.vertices[:count], None
    mesh.corners = np.r_[np.arange(count), originals][mesh.corners]
    mesh.attributes = {key: values[:count] for key, values in mesh.attributes.items()}


def _turned(normals: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """By the inverse transpose of each map, which cross products give up to a factor."""
    cofactors = np.cross(linear[:, [1, 2, 0]], linear[:, [2, 0, 1]])
    turned = (cofactors @ normals[:, :, None])[:, :, 0] * np.sign(np.linalg.det(linear))[:, None]
    return turned / np.linalg.norm(turned, axis=1, keepdims=True)


def _mesh(document: Document, attributes: bool) -> RawMesh:
    scene = Scene(document)
    parts = scene.parts()
    points, faces, offset = [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
    materials, normals = [np.empty(0, np.int64)], []
    for part in parts:
        vertices, linear = scene.placed(part)
        winding = -1 if np.sign(np.linalg.det(linear)).sum() < 0 else 1  # mirrors turn faces over
        for each in part.primitives:
            faces.append(scene.triangles(each, len(vertices))[:, ::winding] + offset)
            material = natural(each["material"]) if attributes and "material" in each else -1
            materials.append(np.full(len(faces[-1]), material, np.int64))
        if not any(map(len, faces[-1:])) and "NORMAL" in part.primitives[0]["attributes"]:
            normals.append(_turned(scene.attribute(part.primitives[0], "NORMAL", 3), linear))
        if (flag := MISSING.format("POSITION")) in part.primitives[0]["attributes"]:
            vertices[scene.attribute(part.primitives[0], flag, 1)[:, 0] == 1] = np.nan
        points.append(vertices)
        check_memory(offset + len(vertices), 0, document.name)
        offset += len(vertices)
    mesh = RawMesh.of_triangles(np.concatenate(points), np.concatenate(faces))
    if parts and len(normals) == len(parts):
        mesh.normals = np.concatenate(normals)
    if attributes and parts:
        _add_attributes(mesh, document, scene, parts)
        mesh.materials = partial(_materials, document, np.concatenate(materials))
    extras = document.root.get("asset", {}).get("extras")
    if isinstance(extras, dict) and extras.get(SEAM_COPIES):
        _weld_seams(mesh, extras[SEAM_COPIES])
    if mesh.extras & RIG:
        mesh.rig = partial(_rig, document, mesh.vertices, mesh.corners.reshape(-1, 3))
    return mesh


def read_gltf(data: bytes, name: str, attributes: bool) -> RawMesh:
    with damaged_gltf(name):
        return _mesh(Document(data, name), attributes)
