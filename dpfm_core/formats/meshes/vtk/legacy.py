"""Legacy `.vtk`, text or binary, up to version 5.1: polygon data, and grids of surface cells."""

import re
from urllib.parse import unquote

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, cut_short, split_counted
from dpfm_core.formats.meshes.vtk.dataset import (
    CELL_DATA,
    POLYGON,
    STRIP,
    Cells,
    PointArray,
    refuse_dataset,
    sizes_from_ends,
    vtk_mesh,
)
from dpfm_core.formats.parsing.limits import check_memory
from dpfm_core.formats.parsing.rows import number_rows
from dpfm_core.formats.parsing.text import line_at, numeric_text, quoted

_SIGNATURE = re.compile(rb"(?i)#\s*vtk\s+DataFile")
_DATASET = re.compile(rb"(?im)^[ \t]*(ASCII|BINARY)\s+(?:#[^\n]*\s+)*DATASET\s+(\w+)")
_MAX_HEADER_BYTES = 4096
_LINE = re.compile(rb"(?:\s++|#[^\n]*+)*+([^\n]{0,1024})\n?")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*(?:\n|\Z)|\Z")
_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4", "bit": "u1"},
    **{f"vtktype{s}int{8 * n}": f"{s or 'i'}{n}" for s in ("", "u") for n in (1, 2, 4, 8)},
}
_CELL_KINDS = {"VERTICES": 1, "LINES": 3, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": STRIP, "CELLS": 0}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"], 1)


class _Words(list[str]):
    """A keyword's line. A missing word is empty, and so is refused where it is used."""

    def at(self, index: int) -> str:
        return self[index] if index < len(self) else ""


class _Parser:
    def __init__(self, data: bytes, start: int, is_binary: bool, name: str) -> None:
        self.data, self.offset, self.is_binary, self.name = data, start, is_binary, name
        self.points = np.empty((0, 3))
        self.cells: list[Cells] = []
        self.extras: set[str] = set()
        self.arrays: list[PointArray] = []
        self.rows, self.of_points = 0, False  # of the POINT_DATA or CELL_DATA being read

    def refusal(self, cause: str) -> DpfmError:
        place = "" if self.is_binary else f"line {line_at(self.data, self.offset - 1)}: "
        return DpfmError(f"{self.name}: {place}{cause}")

    def line(self, only: str | None = None) -> _Words:
        """The next line with words on it; with `only`, nothing unless it starts with that."""
        found = _LINE.match(self.data, self.offset)
        assert found
        words = _Words(found[1].decode(errors="replace").split())
        if only and words.at(0).upper() != only:
            return _Words()
        self.offset = found.end()
        return words

    def count(self, word: str) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", word):
            raise self.refusal(f"expected a count, not {quoted(word)}")
        return int(word)

    def _skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self.offset >= len(self.data):
                raise cut_short(self.name, f"{count:,} strings")
            if self.is_binary:  # the top two bits say how many bytes the length has
                width = 8 >> (self.data[self.offset] >> 6)
                length = int.from_bytes(self.data[self.offset : self.offset + width], "big")
                self.offset += width + length % 2 ** (8 * width - 2)
            else:
                self.offset = self.data.find(b"\n", self.offset) + 1 or len(self.data)
        self.offset = min(self.offset, len(self.data))

    def _numbers(self, count: int, kind: np.dtype, is_bits: bool) -> np.ndarray:
        start, short = self.offset, cut_short(self.name, f"{count:,} values")
        if self.is_binary:
            stored = -(-count // 8) if is_bits else count
            if (end := start + stored * kind.itemsize) > len(self.data):
                raise short
            self.offset, values = end, np.frombuffer(self.data, kind, stored, start)
            return np.unpackbits(values)[:count] if is_bits else values
        if count > (len(self.data) - start + 1) // 2:
            raise short
        if not (words := re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self.data, start)):
            raise short
        self.offset = words.end()
        try:
            values = number_rows(words[0], self.name).values
        except DpfmError:
            number_rows(self.data[: self.offset], self.name, start)  # again, for the line's number
            raise
        if len(values) != count:
            raise short
        is_exact = kind.kind != "f" and (values.astype(kind) == values).all()
        return values.astype(kind) if is_exact else values

    def values(self, rows: int, width: int, type_name: str) -> np.ndarray:
        """(rows, width), or no rows for strings."""
        if (type_name := type_name.lower()) in ("string", "utf8_string"):
            self._skip_strings(rows * width)
            values = np.empty((0, 1))
        elif type_name in _TYPES and 0 < width <= len(self.data):
            kind = np.dtype(">" + _TYPES[type_name])
            values = self._numbers(rows * width, kind, type_name == "bit").reshape(rows, width)
        else:
            raise self.refusal(f"cannot read {width} values of the type {quoted(type_name)}")
        if self.line("METADATA"):
            blank = _BLANK_LINE.search(self.data, self.offset - 1)
            self.offset = blank.end() if blank else len(self.data)
        return values

    def read_cells(self, words: _Words, kind: int) -> None:
        count, size = self.count(words.at(1)), self.count(words.at(2))
        if offsets := self.line("OFFSETS"):
            ends = self.values(count, 1, offsets.at(1))[1:, 0]
            corners = self.values(size, 1, self.line("CONNECTIVITY").at(1))[:, 0]
            sizes = sizes_from_ends(ends, len(corners), self.name)
        else:
            corners, sizes = split_counted(self.values(size, 1, "int")[:, 0], self.name)
            if len(sizes) != count:
                raise self.refusal(f"claims {count:,} cells, but has {len(sizes):,}")
        self.cells.append(Cells(corners, sizes, kind))

    def keep(self, label: str, values: np.ndarray, role: str = "") -> None:
        if self.of_points:
            self.arrays.append(PointArray(unquote(label), values, role))
        elif self.rows and role != "normals":
            self.extras.add(CELL_DATA)

    def read_field(self, words: _Words) -> None:
        for _ in range(self.count(words.at(2))):
            if (array := self.line()) != ["NULL_ARRAY"]:
                rows, width = self.count(array.at(2)), self.count(array.at(1))
                self.keep(array[0], self.values(rows, width, array.at(3)))

    def read_attribute(self, keyword: str, words: _Words) -> None:
        label, colour_type = words.at(1), "unsigned_char" if self.is_binary else "float"
        if keyword == "SCALARS":
            self.line("LOOKUP_TABLE")
            width = self.count(words.at(3) or "1")
            self.keep(label, self.values(self.rows, width, words.at(2)), "scalars")
        elif keyword == "COLOR_SCALARS":
            self.keep(
                label, self.values(self.rows, self.count(words.at(2)), colour_type), "colours"
            )
        elif keyword == "LOOKUP_TABLE":
            self.values(self.count(words.at(2)), 4, colour_type)
        elif keyword == "TEXTURE_COORDINATES":
            self.keep(
                label, self.values(self.rows, self.count(words.at(2)), words.at(3)), "tcoords"
            )
        elif keyword in _WIDTHS:
            self.keep(label, self.values(self.rows, _WIDTHS[keyword], words.at(2)), keyword.lower())
        else:
            raise self.refusal(
                f"{quoted(words[0])} is not a VTK keyword; is a count above it wrong?"
            )

    def read(self) -> RawMesh:
        while words := self.line():
            if (keyword := words[0].upper()) == "POINTS":
                check_memory(count := self.count(words.at(1)), 0, self.name)
                self.points = self.values(count, 3, words.at(2))
            elif keyword in _CELL_KINDS:
                self.read_cells(words, _CELL_KINDS[keyword])
            elif keyword == "CELL_TYPES" and self.cells:
                cells, kinds = self.cells.pop(), self.values(self.count(words.at(1)), 1, "int")
                self.cells.append(Cells(cells.corners, cells.sizes, kinds[:, 0]))
            elif keyword in ("POINT_DATA", "CELL_DATA"):
                self.rows, self.of_points = self.count(words.at(1)), keyword == "POINT_DATA"
            elif keyword == "FIELD":
                self.read_field(words)
            else:
                self.read_attribute(keyword, words)
        if any(np.ndim(each.kinds) == 0 and each.kinds == 0 for each in self.cells):
            raise DpfmError(f"{self.name}: has CELLS but no CELL_TYPES; is it cut off?")
        mesh = vtk_mesh(self.points, self.cells, self.arrays, self.name)
        mesh.extras |= self.extras
        return mesh


def read_legacy_vtk(data: bytes, name: str) -> RawMesh:
    header = _DATASET.search(data, 0, _MAX_HEADER_BYTES)
    if not (is_binary := bool(header and header[1].upper() == b"BINARY")):
        data = numeric_text(data, name)
        header = _DATASET.search(data, 0, _MAX_HEADER_BYTES)
    if not header or not _SIGNATURE.search(data, 0, header.start()):
        raise DpfmError(f"{name}: does not start with `# vtk DataFile`, a title and a DATASET")
    if (kind := header[2].decode()).upper() not in ("POLYDATA", "UNSTRUCTURED_GRID"):
        raise refuse_dataset(kind, name)
    return _Parser(data, header.end(), is_binary, name).read()
