"""Tables with text in them, as spreadsheets and scripts write and read them."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats import read_text
from dpfm_core.storage.files import PathLike, atomic_file

_COLUMN_NAMES = {
    **dict.fromkeys(["label", "labels"], "label"),
    **dict.fromkeys(["vertex", "vertex id", "vertex index", "index"], "vertex"),
    **dict.fromkeys(["name", "landmark"], "name"),
    **{axis: axis for axis in "xyz"},
}
_HEADING_LINES = 20
# Also as scripts write whole numbers, but not "007" or "1.000", which may mean something else.
_INTEGER = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.(?!000$)0+)?|\d(\.\d+)?[eE]\+(0?\d|1[0-4]))")
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(r"['\s]*([-=+@].*|[.(]?\d[-+\d.,:/%)eE ]*|true|false)", re.I | re.DOTALL)


@dataclass(frozen=True)
class Sheet:
    """A table with text in it."""

    path: PathLike
    columns: dict[str, int]  # positions of the known headings; empty if there is no heading
    lines: list[int]
    rows: list[list[str]]
    delimiter: str | None

    def column(self, name: str) -> list[str]:
        at = self.columns[name]
        return [row[at] if at < len(row) else "" for row in self.rows]

    def refusal(self, row: int, cause: str) -> DpfmError:
        return DpfmError(f"{self.path}: line {self.lines[row]}: {cause}")


def _column_name(cell: str) -> str:
    return _COLUMN_NAMES.get(re.sub(r'[-_"\s]+', " ", cell.lower()).strip(), "")


def _delimiter(start: str, headings: set[str]) -> str | None:
    """Judged by the heading if there is one, since the rows' text may hold any character."""
    for line in start.split("\n")[:_HEADING_LINES]:
        if headings & set(map(_column_name, re.split("[\t;,]", line))):
            start = line
            break
    lines = [line.strip() for line in re.sub(r'"[^"]*"', "q", start).split("\n")]
    return next((each for each in "\t;," if any(each in line for line in lines)), None)


def read_sheet(path: PathLike, headings: set[str]) -> Sheet:
    """A heading is an early line that names one of `headings`; lines above it are a title."""
    text = re.sub(r"(?m)\Asep=.$|^[ \t]*#( .*)?$", "", read_text(path))
    delimiter = _delimiter(text[:65536], headings)
    reader = csv.reader(
        io.StringIO(re.sub(r"(?m)(?<![ \t])[ \t]++$", "", text)),
        delimiter=delimiter or ",",
        skipinitialspace=True,
    )
    lines, rows = [], []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) or len(cells) == 1:  # a lone "" stands for no label
                lines.append(reader.line_num)
                rows.append(cells)
    except csv.Error as error:
        raise DpfmError(f"{path}: line {reader.line_num}: {first_line(error)}") from error
    columns: dict[str, int] = {}
    for number, row in enumerate(rows[:_HEADING_LINES]):
        names = [*map(_column_name, row)]
        if headings & set(names):
            columns = {name: names.index(name) for name in names if name}
            lines, rows = lines[number + 1 :], rows[number + 1 :]
            for line, cells in zip(lines, rows, strict=True):
                if any(cells[len(row) :]):
                    raise DpfmError(f"{path}: line {line}: has more cells than the heading")
            break
    if not rows:
        raise DpfmError(f"{path}: is empty: it has no rows")
    return Sheet(path, columns, lines, rows, delimiter)


def whole_number(cell: str) -> int | None:
    return int(float(cell)) if _INTEGER.fullmatch(cell) and float(cell).is_integer() else None


def as_typed(cell: str) -> str:
    """Undoes `_spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.fullmatch(cell) else cell


def _in_quotes(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _spreadsheet_text(text: str) -> str:
    return _in_quotes("'" + text if _NOT_TEXT.fullmatch(text) else text)


def _line_text(text: str) -> str:
    return _in_quotes(text) if re.search(r'^#|[",;\t\n]', text) else text


def write_lines(path: PathLike, rows: Iterable[Sequence[str]], separator: str) -> None:
    text = "".join(separator.join(row) + "\n" for row in rows)
    with atomic_file(path) as stream:
        if separator == "," and not text.isascii():
            stream.write(codecs.BOM_UTF8)  # without it Excel assumes a code page
        stream.write(text.encode())


def column_cells(column: np.ndarray, kind: str, is_csv: bool) -> list[str]:
    data, none = np.ma.getdata(column), "nan"
    if data.dtype == object:
        spell = _spreadsheet_text if is_csv else _line_text
        spelt = {text: spell(text) for text in set(data)}
        cells, none = np.array([*map(spelt.get, data)], object), "" if is_csv else '""'
    else:
        cells = data.astype(str).astype(object)
        if kind in ("labels", "landmarks"):
            none = "" if is_csv else "-1"
    cells[np.ma.getmaskarray(column)] = none
    return cells.tolist()
