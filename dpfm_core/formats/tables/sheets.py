"""Tables with text in them, as spreadsheets and scripts write and read them."""

import codecs
import csv
import io
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.parsing.text import read_text
from dpfm_core.formats.tables.frames import without_frame
from dpfm_core.storage.files import PathLike, atomic_file

_COLUMN_NAMES = {
    **dict.fromkeys(["label", "labels"], "label"),
    **dict.fromkeys(["vertex", "vertex id", "vertex index", "index"], "vertex"),
}
_HEADING_LINES = 20
# Also as scripts write whole numbers, but not "007" or "1.000", which may mean something else.
_INTEGER = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.(?!000$)0+)?|\d(\.\d+)?[eE]\+(0?\d|1[0-4]))")
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(r"['\s]*([-=+@].*|[.(]?\d[-+\d.,:/%)eE ]*|true|false)", re.I | re.DOTALL)
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_FORMULA = re.compile(r"['\s]*[-=+@]")
_COUNTING_NUMBER = re.compile(r"0|[1-9][0-9]{0,14}")  # a spreadsheet shows these unchanged
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\s)\]]*[)\]])?)')  # "x (mm)" is one
_AXIS = re.compile(
    r"(?:(?:pos|position|coord|coordinate|point)[ .]?)?([xyzlpsra])"
    r"(?:[ .]?(?:pos|position|coord|coordinate))?"
    r"(?: ?[(\[]([^)\]]*)[)\]]|[ ./]+(?:in )?(mm|cm|m|[uµμ]m|nm|in|px)\.?)?"
)

# From a row's cells to the positions of the known columns; none if the row is not a heading.
FindColumns = Callable[[Sequence[str]], dict[str, int]]


@dataclass(frozen=True)
class Sheet:
    """A table with text in it."""

    path: PathLike
    columns: dict[str, int]  # positions of the known headings; empty if there is no heading
    lines: list[int]
    rows: list[list[str]]
    delimiter: str | None
    heading: list[str]
    empty_lines: list[int]  # rows of empty cells between other rows

    def subset(self, rows: Sequence[int]) -> "Sheet":
        return replace(
            self, lines=[self.lines[at] for at in rows], rows=[self.rows[at] for at in rows]
        )

    def column(self, name: str) -> list[str]:
        at = self.columns[name]
        return [row[at] if at < len(row) else "" for row in self.rows]

    def refusal(self, row: int, cause: str) -> DpfmError:
        return DpfmError(f"{self.path}: line {self.lines[row]}: {cause}")


def heading_words(cell: str) -> str:
    return re.sub(r'[-_"\s]+', " ", cell.lower()).strip()


def axis_heading(cell: str) -> tuple[str, str] | None:
    """The axis and the unit in a heading such as `X (mm)` or `pos_x`."""
    found = _AXIS.fullmatch(heading_words(cell))
    return (found[1], found[2] or found[3] or "") if found else None


def _label_columns(cells: Sequence[str]) -> dict[str, int]:
    names = [_COLUMN_NAMES.get(heading_words(cell), "") for cell in cells]
    return {name: names.index(name) for name in names if name} if "label" in names else {}


def _spaced_cells(line: str) -> list[str]:
    return [in_quotes or bare for in_quotes, bare in _SPACED_CELL.findall(line)]


def _delimiter(start: str, find_columns: FindColumns, spaced: bool) -> str | None:
    """Judged by the heading if there is one, since the rows' text may hold any character."""
    for line in start.split("\n")[:_HEADING_LINES]:
        if find_columns(re.split("[\t;,]", line)):
            start = line
            break
        if spaced and len(find_columns(_spaced_cells(line))) > 1:
            return " "
    lines = [line.strip() for line in re.sub(r'"[^"]*"', "q", start).split("\n")]
    return next((each for each in "\t;," if any(each in line for line in lines)), None)


def _numbered_rows(text: str, delimiter: str | None, path: PathLike) -> list[tuple[int, list[str]]]:
    if delimiter == " ":
        return list(enumerate(map(_spaced_cells, text.split("\n")), 1))
    padding = r"(?m)(?<! ) ++$" if delimiter == "\t" else r"(?m)(?<![ \t])[ \t]++$"
    reader = csv.reader(
        io.StringIO(re.sub(padding, "", text)), delimiter=delimiter or ",", skipinitialspace=True
    )
    try:
        return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise DpfmError(f"{path}: line {reader.line_num}: {first_line(error)}") from error


def parse_sheet(
    text: str,
    path: PathLike,
    find_columns: FindColumns,
    spaced: bool = False,
    row_names: bool = False,
) -> Sheet:
    """Lines above the heading are a title. With `spaced`, spaces may part a heading's columns.

    A data frame's `row_names` are dropped, or kept as a first column with an empty heading.
    """
    text = re.sub(r"(?m)\Asep=.$|^[ \t]*#( .*)?$", "", text)
    missing = b"NA" if row_names else b'""'
    text = without_frame(text.encode(), path, row_names=row_names, missing=missing).decode()
    delimiter = _delimiter(text[:65536], find_columns, spaced)
    lines, rows, empty_lines = [], [], []
    for line, cells in _numbered_rows(text, delimiter, path):
        if any(cells) or len(cells) == 1:  # a lone "" stands for no label
            lines.append(line)
            rows.append(cells)
        elif cells:
            empty_lines.append(line)
    columns: dict[str, int] = {}
    heading: list[str] = []
    for number, row in enumerate(rows[:_HEADING_LINES]):
        if columns := find_columns(row):
            heading, lines, rows = row, lines[number + 1 :], rows[number + 1 :]
            for line, cells in zip(lines, rows, strict=True):
                if any(cells[len(row) :]):
                    raise DpfmError(f"{path}: line {line}: has more cells than the heading")
            break
    if not rows:
        raise DpfmError(f"{path}: is empty: it has no rows")
    empty_lines = [line for line in empty_lines if lines[0] < line < lines[-1]]
    return Sheet(path, columns, lines, rows, delimiter, heading, empty_lines)


def without_total(sheet: Sheet) -> Sheet:
    """A spreadsheet's last row may sum up the others."""
    if len(sheet.rows) < 2 or not any(map(_TOTAL.fullmatch, sheet.rows[-1])):
        return sheet
    logging.getLogger("dpfm").warning(
        "%s: skipped the totals on line %d", sheet.path, sheet.lines[-1]
    )
    return sheet.subset(range(len(sheet.rows) - 1))


def read_label_sheet(path: PathLike) -> Sheet:
    return parse_sheet(read_text(path), path, _label_columns, spaced=True)


def whole_number(cell: str) -> int | None:
    return int(float(cell)) if _INTEGER.fullmatch(cell) and float(cell).is_integer() else None


def as_typed(cell: str) -> str:
    """Undoes `_spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.fullmatch(cell) else cell


def _in_quotes(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _spreadsheet_text(text: str) -> str:
    return _in_quotes("'" + text if _NOT_TEXT.fullmatch(text) else text)


def key_cell(text: str) -> str:
    """For a column that tables are joined on: `007` stays, and only a formula is marked."""
    if _FORMULA.match(text) or as_typed(text) != text:
        return _spreadsheet_text(text)
    return text if _COUNTING_NUMBER.fullmatch(text) else _in_quotes(text)


def formula_safe(text: str) -> str:
    """For tables that other programs read too: only what could be a formula is marked."""
    return "'" + text if _FORMULA.match(text) else text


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
        if kind == "labels":
            none = "" if is_csv else "-1"
    cells[np.ma.getmaskarray(column)] = none
    return cells.tolist()
