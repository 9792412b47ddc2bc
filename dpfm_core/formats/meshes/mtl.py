"""The material files of OBJ."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from dpfm_core.errors import DpfmError
from dpfm_core.formats.meshes.materials import Material, Texture, find_texture, find_tiles
from dpfm_core.formats.meshes.tiles import TILE_MARK
from dpfm_core.formats.parsing.beside import find_beside, place_beside, place_set_beside, plain_name
from dpfm_core.formats.parsing.text import normalised

LIBRARY = re.compile(rb"(?im)^[ \t]*mtllib[ \t]+([^\n]*)")
_STATEMENT = re.compile(rb"(?m)^[ \t]*(\w+)[ \t]+([^\n]*)")
_PICTURE = re.compile(rb"(?im)^([ \t]*(?:map_\w+|bump|disp|decal|refl|norm)[ \t]+)([^\n]*)")
# Options, such as `-s 2 2 1` or `-clamp on`, come before a file name that may hold spaces.
_OPTIONS = re.compile(rb"(?:-(?:(?:imfchan|type)\s+\w+|\w+(?:\s+(?:[-+.\d]+|on|off)(?=\s))*)\s+)*")


def _decoded(text: bytes) -> str:
    return text.strip().decode(errors="replace")


def _libraries(listed: bytes, name: str, warn: bool = True) -> Iterator[tuple[str, bytes]]:
    """Paths and texts. An mtllib line is one name with spaces in it, or several names."""
    whole = _decoded(listed)
    for spellings in ([whole], whole.split()):
        named = [each for each in spellings if each.strip('"').lower().endswith(".mtl")]
        if found := [*filter(None, (find_beside(name, each) for each in named))]:
            for path, data in found:
                with suppress(DpfmError):
                    yield path, normalised(data, path)
            return
    if warn:
        logging.getLogger("dpfm").warning("%s: its material file %r was not found", name, whole)


def _options_and_name(arguments: bytes) -> tuple[bytes, str]:
    options = _OPTIONS.match(arguments)
    assert options
    return options[0], _decoded(arguments[options.end() :])


def _with_picture(material: Material, arguments: bytes, library: str) -> Material:
    spelling = _options_and_name(arguments)[1]
    if tiles := find_tiles(library, spelling):
        return replace(material, tiles=tuple((at, tile) for at, (_, tile) in tiles.items()))
    return replace(material, texture=find_texture(library, spelling))


def picture_keywords(obj_text: bytes, name: str) -> set[bytes]:
    """The kinds of map in its material files, such as `map_kd`. No picture is opened."""
    texts = [
        text for each in LIBRARY.findall(obj_text) for _, text in _libraries(each, name, False)
    ]
    return {keyword.strip().lower() for text in texts for keyword, _ in _PICTURE.findall(text)}


def read_materials(obj_text: bytes, name: str) -> dict[str, Material]:
    materials: dict[str, Material] = {}
    for listed in LIBRARY.findall(obj_text):
        for path, text in _libraries(listed, name):
            current = Material("")
            for keyword, arguments in _STATEMENT.findall(text):
                keyword, colour = keyword.lower(), current.colour
                with suppress(ValueError):  # colours may also be spectra
                    if keyword == b"newmtl":
                        current = Material(_decoded(arguments))
                    elif keyword == b"kd":
                        red, green, blue = map(float, arguments.split()[:3])
                        current = replace(current, colour=(red, green, blue, colour[3]))
                    elif keyword == b"d":
                        current = replace(current, colour=(*colour[:3], float(arguments)))
                    elif keyword == b"map_kd":
                        current = _with_picture(current, arguments, path)
                materials[current.name] = current
    return materials


def _place_tiles(output: str, spelling: str, tiles: Iterable[tuple[str, Texture]]) -> str:
    """Copies them under one pattern, and gives it."""
    pattern = PureWindowsPath(spelling.strip('"')).name
    mark = TILE_MARK.search(pattern)
    assert mark
    end = plain_name(pattern[mark.end() :])
    files = {word + end: texture.data for word, texture in tiles}
    return place_set_beside(output, pattern[: mark.start()], files) + mark[0] + end


def _copy_library(path: str, text: bytes, output: str) -> str:
    def copied(statement: re.Match[bytes]) -> bytes:
        options, spelling = _options_and_name(statement[2])
        if tiles := find_tiles(path, spelling):
            return statement[1] + options + _place_tiles(output, spelling, tiles.values()).encode()
        if (texture := find_texture(path, spelling)) is None:
            return statement[0]
        return statement[1] + options + place_beside(output, texture.name, texture.data).encode()

    return place_beside(output, Path(path).name, _PICTURE.sub(copied, text))


def with_libraries_copied(obj_text: bytes, source: str, output: str) -> bytes:
    """Programs disagree on paths that leave an OBJ's folder, so its files are copied along."""
    if os.path.realpath(Path(source).parent) == os.path.realpath(Path(output).parent):
        return obj_text

    def copied(statement: re.Match[bytes]) -> bytes:
        names = [_copy_library(*each, output) for each in _libraries(statement[1], source)]
        return f"mtllib {' '.join(names)}".encode() if names else statement[0]

    return LIBRARY.sub(copied, obj_text)


def write_library(materials: list[Material], output: str) -> tuple[str, list[str]]:
    """Write a material file beside `output`. Returns its name, and the materials' names in it."""
    names = [re.sub(r"[\s#]+", "_", each.name) or "material" for each in materials]
    if len(set(names)) < len(names):
        names = [f"{name}_{number}" for number, name in enumerate(names)]
    lines = []
    for name, each in zip(names, materials, strict=True):
        lines += [f"newmtl {name}", "Kd {} {} {}\nd {}".format(*each.colour)]
        if each.texture:
            lines.append(f"map_Kd {place_beside(output, each.texture.name, each.texture.data)}")
    text = ("\n".join(lines) + "\n").encode(errors="replace")
    return place_beside(output, Path(output).stem + ".mtl", text), names
