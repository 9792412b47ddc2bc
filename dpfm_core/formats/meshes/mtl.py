"""The material files of OBJ."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dpfm_core.errors import DpfmError
from dpfm_core.formats.meshes.materials import Material, Texture, find_texture
from dpfm_core.formats.parsing.beside import find_beside, place_beside
from dpfm_core.formats.parsing.text import normalised

LIBRARY = re.compile(rb"(?im)^[ \t]*mtllib[ \t]+([^\n]*)")
_STATEMENT = re.compile(rb"(?m)^[ \t]*(\w+)[ \t]+([^\n]*)")
_PICTURE = re.compile(rb"(?im)^([ \t]*(?:map_\w+|bump|disp|decal|refl|norm)[ \t]+)([^\n]*)")
# Options, such as `-s 2 2 1` or `-clamp on`, come before a file name that may hold spaces.
_OPTIONS = re.compile(rb"(?:-(?:(?:imfchan|type)\s+\w+|\w+(?:\s+(?:[-+.\d]+|on|off)(?=\s))*)\s+)*")


def _decoded(text: bytes) -> str:
    return text.strip().decode(errors="replace")


def _libraries(listed: bytes, name: str) -> Iterator[tuple[str, bytes]]:
    """Paths and texts. An mtllib line is one name with spaces in it, or several names."""
    whole = _decoded(listed)
    for spellings in ([whole], whole.split()):
        named = [each for each in spellings if each.strip('"').lower().endswith(".mtl")]
        if found := [*filter(None, (find_beside(name, each) for each in named))]:
            for path, data in found:
                with suppress(DpfmError):
                    yield path, normalised(data, path)
            return
    logging.getLogger("dpfm").warning("%s: its material file %r was not found", name, whole)


def _picture(arguments: bytes, library: str) -> tuple[bytes, Texture | None]:
    options = _OPTIONS.match(arguments)
    assert options
    return options[0], find_texture(library, _decoded(arguments[options.end() :]))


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
                        current = replace(current, texture=_picture(arguments, path)[1])
                materials[current.name] = current
    return materials


def _copy_library(path: str, text: bytes, output: str) -> str:
    def copied(statement: re.Match[bytes]) -> bytes:
        options, texture = _picture(statement[2], path)
        if texture is None:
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
