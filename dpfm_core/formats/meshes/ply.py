"""PLY, as text or as binary in either byte order."""

import re
from functools import partial

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.contents import TEXTURES
from dpfm_core.formats.mesh import (
    RawMesh,
    as_colours,
    cut_short,
    first_corner_uv,
    scalar_name,
    strip_triangles,
    take_columns,
)
from dpfm_core.formats.meshes.materials import Material, Materials, find_texture
from dpfm_core.formats.parsing.limits import check_memory
from dpfm_core.formats.parsing.records import (
    Element,
    RecordField,
    Records,
    binary_records,
    require_end,
    text_records,
)
from dpfm_core.formats.parsing.rows import number_rows
from dpfm_core.formats.parsing.text import numeric_text, quoted, without_comments

_MAX_HEADER_BYTES = 2**20
_BINARY = re.compile(rb"^[ \t]*format[ \t]+binary_(little|big)_endian", re.MULTILINE | re.I)
_END = re.compile(rb"^[ \t]*end_header[ \t]*\r?\n", re.MULTILINE | re.I)
_KINDS = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"float": "f4", "double": "f8", "float32": "f4", "float64": "f8"},
    **{f"{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)},
}
_COLOUR_NAMES = (
    ("red", "green", "blue"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("r", "g", "b"),
)
_NORMAL_NAMES = (("nx", "ny", "nz"), ("normal_x", "normal_y", "normal_z"))
_TEXTURE = re.compile(rb"(?im)^[ \t]*comment[ \t]+TextureFile[ \t]+([^\r\n]+)")
_UV_NAMES = (("s", "t"), ("u", "v"), ("texture_u", "texture_v"), ("texture_s", "texture_t"))
_FACE_PROPERTIES = {  # those that are kept, or that a moved mesh could not use
    *("vertex_indices", "vertex_index", "texcoord", "texnumber", "alpha", "flags"),
    *(key for keys in (*_COLOUR_NAMES, *_NORMAL_NAMES) for key in keys),
}


def _field(words: list[str], order: str) -> RecordField | None:
    kinds = [np.dtype(order + _KINDS[w.lower()]) if w.lower() in _KINDS else None for w in words]
    if len(words) == 2 and kinds[0] is not None:
        return RecordField(words[1], kinds[0])
    if len(words) == 4 and words[0].lower() == "list":
        length, item = kinds[1:3]
        if length is not None and length.kind != "f" and item is not None:
            return RecordField(words[3], item, length)
    return None


def _elements(header: bytes, order: str, name: str) -> dict[str, Element]:
    elements: dict[str, Element] = {}
    fields: list[RecordField] | None = None
    taken: set[str] = set()
    for number, line in enumerate(header.split(b"\n"), 1):
        keyword, *words = line.decode(errors="replace").split() or [""]
        if keyword.lower() == "element":
            valid = len(words) == 2 and re.fullmatch(r"[0-9]{1,18}", words[1])
            if valid and (key := words[0].lower()) not in elements:
                elements[key] = Element(key, int(words[1]), fields := [])
                taken.clear()
                continue
        elif keyword.lower() == "property":
            new = _field(words, order)
            if new and fields is not None and new.name not in taken:
                taken.add(new.name)
                fields.append(new)
                continue
        else:  # comments, and the free text that some programs write
            continue
        raise DpfmError(f"{name}: line {number}: invalid or repeated {quoted(line.strip())}")
    if "vertex" not in elements:
        raise DpfmError(f"{name}: is empty: its header has no vertex element")
    return elements


def _text_body(text: bytes, start: int, elements: list[Element], name: str) -> list[Records]:
    if b"#" in text:
        text = text[:start] + without_comments(text[start:])
    claimed = sum(element.count for element in elements)
    claim = " and ".join(element.claim for element in elements[:3])
    if claimed > text.count(b"\n") or claimed > len(rows := number_rows(text, name, start)):
        raise cut_short(name, claim)
    body = []
    for element in elements:
        body.append(text_records(rows[: element.count], element))
        rows = rows[element.count :]
    rows.refuse(rows.widths > 0, f"there are more lines than the header's {claim}")
    return body


def _binary_body(data: bytes, start: int, elements: list[Element], name: str) -> list[Records]:
    body = []
    for element in elements:
        records, start = binary_records(data, start, element, name)
        body.append(records)
    require_end(data, start, name)
    return body


def _corner_lists(body: Records, element: Element, name: str) -> tuple[np.ndarray, np.ndarray]:
    for key, found in body.lists.items():
        if key.lower() in ("vertex_indices", "vertex_index"):
            return found
    raise DpfmError(f"{name}: the {element.name} element has no vertex_indices list")


def _as_declared(values: np.ndarray, kind: np.dtype) -> np.ndarray:
    """In native byte order. Text keeps all its digits, and values that overflow their type."""
    if values.dtype == kind or (kind.kind != "f" and (values.astype(kind) == values).all()):
        return values.astype(kind.newbyteorder("="))
    return values


def _attributes(scalars: dict[str, np.ndarray], vertex: Element) -> dict[str, np.ndarray]:
    kinds = {each.name: each.kind for each in vertex.fields}
    found = {key: _as_declared(values, kinds[key]) for key, values in scalars.items()}
    colours, uv = take_columns(found, *_COLOUR_NAMES), take_columns(found, *_UV_NAMES)
    found = {scalar_name(key): values for key, values in found.items()}
    if colours is not None:
        take_columns(found, ("alpha",))
        found["colours"] = as_colours(colours)
    if uv is not None:
        found["uv"] = uv.astype(np.float64)
    return found


def _add_face_data(mesh: RawMesh, faces: Records, element: Element) -> None:
    mesh.face_colours = _attributes(faces.scalars, element).get("colours")
    if "texcoord" in faces.lists and "uv" not in mesh.attributes:
        uv, lengths = faces.lists["texcoord"]
        if np.array_equal(lengths, 2 * mesh.sizes):
            mesh.corner_uv = uv.reshape(-1, 2).astype(np.float64)
            mesh.attributes["uv"] = first_corner_uv(
                len(mesh.vertices), mesh.corners, mesh.corner_uv
            )


def _materials(header: bytes, numbers: np.ndarray, name: str) -> Materials:
    files = [each.strip().decode(errors="replace") for each in _TEXTURE.findall(header)]
    listed = [
        Material(f"texture_{number}", texture=find_texture(name, each))
        for number, each in enumerate(files)
    ]
    return Materials(listed, np.where(np.isin(numbers, range(len(files))), numbers, -1).astype(int))


def _extras(elements: list[Element], header: bytes) -> set[str]:
    extras = {TEXTURES} if _TEXTURE.search(header) else set()
    for element in elements:
        if element.name == "face":
            if {each.name.lower() for each in element.fields} - _FACE_PROPERTIES:
                extras.add("face properties")
        elif element.name not in ("vertex", "tristrips", "camera", "range_grid"):
            extras.add(f"PLY element {quoted(element.name)}")
    return extras


def read_ply(data: bytes, name: str, attributes: bool) -> RawMesh:
    if not (binary := _BINARY.search(data, 0, 4096)):
        data = numeric_text(data, name)
    if not re.match(rb"(?:\xef\xbb\xbf)?\s*ply\s", data, re.I):
        raise DpfmError(f"{name}: is not a PLY file: it does not start with 'ply'")
    if not (end := _END.search(data, 0, _MAX_HEADER_BYTES)):
        raise DpfmError(f"{name}: the header has no end_header line; is it cut off?")
    order = ">" if binary and binary[1].lower() == b"big" else "<"
    elements = _elements(data[: end.start()], order, name)
    check_memory(
        elements["vertex"].count, elements["face"].count if "face" in elements else 0, name
    )
    if elements["vertex"].count == 0:
        return RawMesh(np.empty((0, 3)))
    filled = [element for element in elements.values() if element.count and element.fields]
    records = (_binary_body if binary else _text_body)(data, end.end(), filled, name)
    body = {element.name: each for element, each in zip(filled, records, strict=True)}

    scalars = body.get("vertex", Records()).scalars
    if (vertices := take_columns(scalars, ("x", "y", "z"))) is None:
        raise DpfmError(f"{name}: the vertex element lacks one of the properties x, y and z")
    mesh = RawMesh(vertices, normals=take_columns(scalars, *_NORMAL_NAMES))
    if faces := body.get("face"):
        mesh.corners, mesh.sizes = _corner_lists(faces, elements["face"], name)
        mesh.face_lines = faces.lines
    elif "tristrips" in body:
        strips, lengths = _corner_lists(body["tristrips"], elements["tristrips"], name)
        triangles = strip_triangles(np.insert(strips.astype(np.float64), np.cumsum(lengths), -1))
        mesh.corners, mesh.sizes = triangles.ravel(), np.full(len(triangles), 3)
    if attributes:
        mesh.attributes = _attributes(scalars, elements["vertex"])
        numbers = np.zeros(len(mesh.sizes))
        if faces:
            _add_face_data(mesh, faces, elements["face"])
            numbers = faces.scalars.get("texnumber", numbers)
        mesh.materials = partial(_materials, data[: end.start()], numbers, name)
        mesh.extras = _extras(filled, data[: end.start()])
    return mesh
