"""VTK's XML files, `.vtp` and `.vtu`: text, base64 or appended, and compressed or not."""

import base64
import lzma
import re
import zlib
from bisect import bisect_right
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RAS_NOTE, RawMesh, cut_short, joined
from dpfm_core.formats.meshes.vtk.dataset import (
    CELL_DATA,
    LINES,
    POLYGON,
    STRIP,
    Cells,
    PointArray,
    refuse_dataset,
    sizes_from_ends,
    vtk_mesh,
)
from dpfm_core.formats.meshes.vtk.legacy import read_legacy_vtk
from dpfm_core.formats.parsing.archives import check_expansion, unpacking
from dpfm_core.formats.parsing.limits import check_memory
from dpfm_core.formats.parsing.rows import number_rows
from dpfm_core.formats.parsing.text import numeric_text, quoted
from dpfm_core.formats.parsing.xml_file import parse_xml

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_PADDED_RUN = re.compile(rb"[^=]+")  # a header and its data may be encoded apart
_TYPES = {
    **{
        f"{sign}Int{8 * n}": f"{sign.lower() or 'i'}{n}" for sign in ("", "U") for n in (1, 2, 4, 8)
    },
    **{"Float32": "f4", "Float64": "f8", "String": "u1"},
}
_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lambda: lzma.LZMADecompressor(memlimit=2**28),
}
_ROLES = ("Normals", "TCoords", "Scalars")


class _File:
    def __init__(self, data: bytes, name: str) -> None:
        self.name, self.size, self.expanded = name, len(data), 0
        appended = _APPENDED.search(data)
        self.is_raw = bool(appended and b"raw" in appended[1])
        if not self.is_raw:
            appended = _APPENDED.search(data := numeric_text(data, name))
        self.appended = memoryview(b"")
        if appended:  # raw bytes are not XML
            if (end := data.rfind(b"</AppendedData>")) < 0:
                raise DpfmError(f"{name}: its appended data has no end; is it cut off?")
            self.appended = memoryview(data)[appended.end() : end]
            data = data[: appended.start()] + b"</VTKFile>"
        self.root = parse_xml(data.decode(errors="replace"), name)
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.word = self.kind(self.root.get("header_type", "UInt32"))
        offsets = {self.number(each, "offset") for each in self.root.iter()}
        self.taken = 0  # bytes of the appended data
        self.offsets = sorted(offsets | {len(self.appended)})

    def kind(self, type_name: str) -> np.dtype:
        if type_name not in _TYPES:
            raise DpfmError(f"{self.name}: has an array of the unknown type {quoted(type_name)}")
        return np.dtype(self.order + _TYPES[type_name])

    def number(self, element: Element, key: str, default: str = "0") -> int:
        if not re.fullmatch(r"[0-9]{1,18}", word := element.get(key, default).strip()):
            raise DpfmError(f"{self.name}: its {key} is {quoted(word)}, not a count")
        return int(word)

    def child(self, parent: Element, path: str) -> Element:
        if (found := parent.find(path)) is None:
            raise DpfmError(f"{self.name}: has no {path} in its {quoted(parent.tag)}")
        return found

    def _stored(self, array: Element) -> bytes:
        if array.get("format") == "appended":
            start = self.number(array, "offset")
            stop = self.offsets[min(bisect_right(self.offsets, start), len(self.offsets) - 1)]
            self.taken += max(stop - start, 0)
            if self.taken > 2 * len(self.appended):  # a small file could otherwise fill the memory
                raise DpfmError(f"{self.name}: its arrays share their data; is it damaged?")
            text = bytes(self.appended[start:stop])
            if self.is_raw:
                return text
        else:
            text = _text(array)
        return b"".join(base64.b64decode(run + b"==") for run in _PADDED_RUN.findall(text))

    def _words(self, stored: bytes, count: int) -> list[int]:
        if count * self.word.itemsize > len(stored) or self.word.kind != "u":
            raise cut_short(self.name, "an array")
        return np.frombuffer(stored, self.word, count).tolist()

    def _decompressed(self, stored: bytes, compressor: str) -> bytes:
        if compressor not in _DECOMPRESSORS:
            cause = f"uses {quoted(compressor)}; save it with zlib compression or none"
            raise DpfmError(f"{self.name}: {cause}")
        count, size, last, *lengths = self._words(stored, 3 + self._words(stored, 1)[0])
        sizes = [size] * (count - 1) + [last or size] * (count > 0)
        self.expanded += sum(sizes)
        check_expansion(self.expanded, self.size, self.name)
        blocks, start = [], (3 + count) * self.word.itemsize
        for length, size in zip(lengths, sizes, strict=True):
            block = stored[start : (start := start + length)]
            blocks.append(_DECOMPRESSORS[compressor]().decompress(block, size + 1))
            if len(blocks[-1]) != size:
                raise DpfmError(f"{self.name}: a compressed block is not of its stated size")
        return b"".join(blocks)

    def values(self, array: Element) -> np.ndarray:
        """Flat."""
        kind = self.kind(array.get("type", ""))
        if array.get("format", "ascii") == "ascii":
            label = f"{self.name}: array {quoted(array.get('Name', ''))}"
            values = number_rows(_text(array), label).values
            is_exact = kind.kind != "f" and (values.astype(kind) == values).all()
            return values.astype(kind) if is_exact else values
        with unpacking(self.name):
            stored = self._stored(array)
            if compressor := self.root.get("compressor"):
                return np.frombuffer(self._decompressed(stored, compressor), kind)
            (size,), start = self._words(stored, 1), self.word.itemsize
            if start + size > len(stored):
                raise cut_short(self.name, f"an array of {size:,} bytes")
            return np.frombuffer(stored, kind, size // kind.itemsize, start)

    def table(self, array: Element, rows: int, width: int) -> np.ndarray:
        if len(values := self.values(array)) != rows * width:
            raise DpfmError(
                f"{self.name}: the array {quoted(array.get('Name', ''))} has {len(values):,} "
                f"values, not {rows:,} x {width}"
            )
        return values.reshape(rows, width)

    def cells(self, piece: Element, tag: str, kind: int | None) -> list[Cells]:
        if (count := self.number(piece, f"NumberOf{tag}")) == 0:
            return []
        check_memory(0, count, self.name)

        def named(key: str) -> Element:
            return self.child(piece, f"{tag}/DataArray[@Name='{key}']")

        corners = self.values(named("connectivity"))
        sizes = sizes_from_ends(
            self.table(named("offsets"), count, 1)[:, 0], len(corners), self.name
        )
        return [Cells(corners, sizes, kind or self.table(named("types"), count, 1)[:, 0])]

    def piece(self, piece: Element, attributes: bool) -> RawMesh:
        if (count := self.number(piece, "NumberOfPoints")) == 0:
            return RawMesh(np.empty((0, 3)))
        points = self.table(self.child(piece, "Points/DataArray"), count, 3)
        tags = {"Polys": POLYGON, "Strips": STRIP, "Cells": None}
        cells = [each for tag, kind in tags.items() for each in self.cells(piece, tag, kind)]
        arrays = []
        for section in piece.findall("PointData"):
            roles = {section.get(role): role.lower() for role in _ROLES}
            for array in section.findall("DataArray"):
                label, width = array.get("Name", ""), self.number(array, "NumberOfComponents", "1")
                is_wanted = attributes or (not cells and width == 3)  # a cloud's normals
                if is_wanted and array.get("type") in _TYPES.keys() - {"String"}:
                    values = self.table(array, count, width)
                    arrays.append(PointArray(label, values, roles.get(label, "")))
        mesh = vtk_mesh(points, cells, arrays, self.name)
        if piece.find("CellData/DataArray") is not None:
            mesh.extras.add(CELL_DATA)
        if self.number(piece, "NumberOfLines"):
            mesh.extras.add(LINES)
        return mesh


def _text(array: Element) -> bytes:
    """VTK may put information keys before or after the values."""
    return "".join([array.text or "", *(child.tail or "" for child in array)]).strip().encode()


def read_vtk(data: bytes, name: str, attributes: bool) -> RawMesh:
    """Either kind, by its content."""
    if b"<VTKFile" not in data[:4096].replace(b"\0", b""):
        return read_legacy_vtk(data, name)
    file = _File(data, name)
    if (kind := file.root.get("type", "")) not in ("PolyData", "UnstructuredGrid"):
        raise refuse_dataset(kind, name)
    pieces = file.root.findall("*/Piece")
    points, polygons = (
        sum(file.number(each, f"NumberOf{tag}") for each in pieces) for tag in ("Points", "Polys")
    )
    check_memory(points, polygons, name)
    mesh = joined((file.piece(each, attributes) for each in pieces), name)
    space = file.root.find("*/FieldData/*[@Name='SPACE']")
    if space is not None and file.values(space)[:3].tolist() == list(b"RAS"):
        mesh.note = RAS_NOTE
    return mesh
