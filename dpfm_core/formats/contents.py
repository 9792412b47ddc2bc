"""What a file may hold beside its vertices, and which of that each written format keeps."""

import logging
from collections.abc import Collection
from pathlib import Path

from dpfm_core.formats.mesh import RawMesh
from dpfm_core.storage.files import PathLike

# A reader puts these in `RawMesh.extras`, with the names of whatever no writer keeps.
MATERIALS, TEXTURES = "materials", "textures"
OBJ_GROUPS, OBJ_LINES, OBJ_MAPS = "OBJ groups", "OBJ lines", "OBJ maps other than colour"
GLTF_MAPS, UV_SETS = "glTF maps other than colour", "further UV sets"
SKIN, MORPHS, CLIPS = "skin", "morph targets", "animation clips"
RIG = {SKIN, MORPHS, CLIPS}
# These show in the mesh itself.
_POLYGONS, _SEAMED_POLYGONS = "polygons", "polygons with UV seams"
_COLOURS, _FACE_COLOURS = "vertex colours", "face colours"
_UV, _SEAMS, _SCALARS = "UVs", "UV seams", "vertex values"

_KEPT = {
    ".obj": {_POLYGONS, _SEAMED_POLYGONS, _COLOURS, _UV, _SEAMS, MATERIALS, TEXTURES}
    | {OBJ_GROUPS, OBJ_LINES, OBJ_MAPS},
    ".ply": {_POLYGONS, _COLOURS, _FACE_COLOURS, _UV, _SEAMS, TEXTURES, _SCALARS},
    ".glb": {_COLOURS, _UV, _SEAMS, MATERIALS, TEXTURES, GLTF_MAPS, UV_SETS, _SCALARS} | RIG,
    ".vtp": {_POLYGONS, _SEAMED_POLYGONS, _COLOURS, _FACE_COLOURS, _UV, _SCALARS},
    ".off": {_POLYGONS, _SEAMED_POLYGONS, _COLOURS, _FACE_COLOURS},
    ".stl": set(),
}


def never_kept(mesh: RawMesh) -> set[str]:
    """What its file holds that no format is written with, such as cameras."""
    return set(mesh.extras).difference(*_KEPT.values())


def _contents(mesh: RawMesh) -> list[str]:
    has_seams = mesh.seamed_uv() is not None
    shown = {
        _SEAMED_POLYGONS if has_seams else _POLYGONS: bool((mesh.sizes > 3).any()),
        _COLOURS: "colours" in mesh.attributes,
        _FACE_COLOURS: mesh.face_colours is not None,
        _UV: "uv" in mesh.attributes,
        _SEAMS: has_seams,
        _SCALARS: bool(mesh.scalars()),
    }
    return [*sorted(mesh.extras), *filter(shown.get, shown)]


def _in_words(things: Collection[str]) -> str:
    *others, last = ("polygons (split into triangles)" if _POLYGONS in t else t for t in things)
    return f"{', '.join(others)} and {last}" if others else last


def warn_of_left_out(mesh: RawMesh, origin: str, path: PathLike) -> None:
    """The words name the source and not `path`, so that they are the same for a whole study."""
    suffix, held = Path(path).suffix.lower(), _contents(mesh)
    kept = _KEPT.get(suffix)
    if kept is None:  # a plugin's format, which is given all but the extras
        kept = set(held) - mesh.extras
    if lost := [each for each in held if each not in kept]:
        whole = next((key for key, each in _KEPT.items() if each >= set(held)), None)
        logging.getLogger("dpfm").warning(
            "%s: the written %s leaves out its %s%s",
            *(origin, suffix, _in_words(lost), f"; a {whole} would keep all" if whole else ""),
        )
