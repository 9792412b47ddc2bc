"""What a glTF scene holds beside the mesh that is read from it."""

import json
import re

from dpfm_core.formats.contents import CLIPS, GLTF_MAPS, MATERIALS, MORPHS, SKIN, TEXTURES, UV_SETS
from dpfm_core.formats.meshes.gltf.document import Document
from dpfm_core.formats.meshes.gltf.scene import Part

_READ = re.compile(r"POSITION|NORMAL|TANGENT|COLOR_0|TEXCOORD_[0-7]|(JOINTS|WEIGHTS)_\d+")
_LINE_MODES = (1, 2, 3)


def gltf_extras(document: Document, parts: list[Part]) -> set[str]:
    root, primitives = document.root, [each for part in parts for each in part.primitives]
    attributes = {key: at for each in primitives for key, at in each["attributes"].items()}
    maps = set(re.findall(r'"(\w+Texture)":', json.dumps(root.get("materials"))))
    used = root.get("extensionsUsed", ())
    held = {
        SKIN: any("skin" in part.node for part in parts),
        MORPHS: any(each.get("targets") for each in primitives),
        CLIPS: bool(root.get("animations")),
        "animated properties": "KHR_animation_pointer" in used,
        "division into nodes": len({id(part.node) for part in parts}) > 1,
        "cameras": bool(root.get("cameras")),
        "lights": "KHR_lights_punctual" in used,
        "material variants": "KHR_materials_variants" in used,
        "other scenes": len(root.get("scenes", ())) > 1,
        "lines": any(each.get("mode") in _LINE_MODES for each in primitives),
        "other vertex attributes": any(
            not _READ.fullmatch(key) and document.item("accessors", at)["type"] != "SCALAR"
            for key, at in attributes.items()
        ),
        MATERIALS: len(root.get("materials", ())) > 1,
        TEXTURES: "baseColorTexture" in maps,
        GLTF_MAPS: bool(maps - {"baseColorTexture"}),
        UV_SETS: "TEXCOORD_1" in attributes,
    }
    return set(filter(held.get, held))
