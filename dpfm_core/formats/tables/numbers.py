"""Tables of numbers, as scripts and spreadsheets save them."""

import logging
import re

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.rows import Rows, is_number, number_rows
from dpfm_core.formats.parsing.text import (
    line_at,
    numeric_text,
    quoted,
    read_bytes,
    without_comments,
)
from dpfm_core.formats.tables.frames import without_frame
from dpfm_core.storage.files import PathLike

_LINE = re.compile(rb"[^\n]+")
_WORD = re.compile(rb"[^\s,;]+")
_MISSING_WORDS = {b"na", b"n/a", b"none", b"null", b"true", b"false"}
_MAX_HEADING_LINES = 20
# Would pass for a comment and shift every later row.
_SPREADSHEET_ERROR = re.compile(rb"#(?:N/A|NAME\?|(?:VALUE|REF|DIV/0|NUM|NULL)!|IND|INF|QNAN)")
_SPACED_VALUES = re.compile(rb"[^\s,][ \t]+[^\s,]")
_EMPTY_CELL = re.compile(rb"(?:^|[,;])[ \t]*[,;]|\t *\t", re.MULTILINE)
_EMPTY_ROW = re.compile(rb"\n([,;])[,; \t]*+\n[\s,;]*+.")  # with another row after it
_SPLIT_CELL = re.compile(rb"[^\s;][ \t]+[^\s;]")
_TRAILING_SEPARATORS = re.compile(rb"(?<![,; \t])[,; \t]++$", re.MULTILINE)
_NOT_ONE_DECIMAL = re.compile(rb"^(?![ \t]*(?:[-+]?\d+(?:,\d+(?:[eE][-+]?\d+)?)?)?$)", re.MULTILINE)
_COMMA_NUMBER = re.compile(rb"(?<![^\s;])[^\s;,]*+,[^\s;]*")
_THOUSANDS = re.compile(rb"[-+]?[1-9]\d{0,2}(?:,\d{3})+")


def _refusal(text: bytes, offset: int, name: object, cause: str) -> DpfmError:
    return DpfmError(f"{name}: line {line_at(text, offset)}: {cause}")


def _is_heading(words: list[bytes]) -> bool:
    """True of titles and column names, but not of a mistyped or missing first value."""
    if any(word.lower() in _MISSING_WORDS for word in words):
        return False
    initial = b"".join(words[:2]).decode(errors="replace").lstrip('/%"_')[:1]
    is_letter = initial.isalpha() or initial == "\ufffd"  # or one in some code page
    return is_letter and not is_number(words[0]) and 2 * sum(map(is_number, words)) < len(words)


def _column_names(line: bytes) -> list[bytes]:
    """Names may hold spaces if something else parts them, and may be followed by a unit."""
    line = re.sub(rb"[ ]?[(\[][^()\[\]]*[)\]]", b"", line).rstrip(b",; \t")
    cells = re.split(rb"[,;]|\t+", line.strip())
    return [cell.strip(b'" \t') for cell in cells] if len(cells) > 1 else _WORD.findall(line)


def _split_heading(text: bytes, name: object) -> tuple[list[str], bytes]:
    """The last heading line's words, and the text with the heading blanked."""
    names: list[bytes] = []
    end = 0
    for line, _ in zip(_LINE.finditer(text), range(_MAX_HEADING_LINES), strict=False):
        if words := _WORD.findall(line[0]):
            if not _is_heading(words):
                break
            names, end = _column_names(line[0]), line.end()
    if names:
        logging.getLogger("dpfm").info(
            "%s: skipped a heading, to line %d", name, line_at(text, end)
        )
        text = b"\n" * text.count(b"\n", 0, end) + text[end:]
    return [word.decode(errors="replace").strip("/").lower() for word in names], text


def _with_decimal_points(text: bytes, name: object) -> bytes:
    """For text whose columns are not separated by commas."""
    if not (first := _COMMA_NUMBER.search(text)):
        return text
    if b"." in text or all(_THOUSANDS.fullmatch(m[0]) for m in _COMMA_NUMBER.finditer(text)):
        cause = f"the comma in {quoted(first[0])} is ambiguous; use decimal points and no grouping"
        raise _refusal(text, first.start(), name, cause)
    return text.replace(b",", b".")


def _warn_of_an_empty_row(text: bytes, name: object) -> None:
    """It is a spreadsheet's gap, or pandas' missing row, after which all would be renumbered."""
    if (first := _WORD.search(text)) and (empty := _EMPTY_ROW.search(text, first.end())):
        logging.getLogger("dpfm").warning(
            "%s: line %d: skipped a row of empty cells; if it is a vertex's, write nan in each",
            *(name, line_at(text, empty.start(1))),
        )


def _space_separated(text: bytes, names: list[str], name: object) -> bytes:
    if b"," in text or b";" in text:
        _warn_of_an_empty_row(text, name)
        text = _TRAILING_SEPARATORS.sub(b"", text)
    if b"," not in text and b";" not in text:
        return text
    if empty := _EMPTY_CELL.search(text):
        raise _refusal(text, empty.start(), name, "has an empty cell")
    if b";" in text:
        if split := _SPLIT_CELL.search(text):
            raise _refusal(text, split.start(), name, "mixes spaces and semicolons as separators")
        return _with_decimal_points(text, name).replace(b";", b" ")
    if spaced := _SPACED_VALUES.search(text):
        if b"." in text:
            raise _refusal(text, spaced.start(), name, "mixes spaces and commas as separators")
        return _with_decimal_points(text, name)
    if b"," in text and len(names) != 2 and not _NOT_ONE_DECIMAL.search(text):
        first = _COMMA_NUMBER.search(text)
        assert first
        cause = f"{quoted(first[0])} may be one number or two; use a decimal point, or a space"
        raise _refusal(text, first.start(), name, cause)
    return text.replace(b",", b" ")


def table_rows(data: bytes, name: object) -> tuple[list[str], Rows]:
    """The column names in lower case, if there are any, and at least one row."""
    text = numeric_text(data, name)
    if error := _SPREADSHEET_ERROR.search(text):
        raise _refusal(text, error.start(), name, f"{quoted(error[0])} is not a number")
    text = without_comments(without_frame(text, name, row_names=False, missing=b"nan"))
    if b'"' in text:
        text = re.sub(rb'"([^"\n,;]+)"', rb"\1", text)
    names, text = _split_heading(text, name)
    rows = number_rows(_space_separated(text, names, name), name)
    if len(rows) == 0:
        raise DpfmError(f"{name}: is empty: it has no rows of numbers")
    return names, rows


def read_table(path: PathLike, *, finite: bool = True) -> np.ndarray:
    """(rows, columns) float64. With `finite`, nan and inf are refused."""
    _, rows = table_rows(read_bytes(path), path)
    table = rows.table()
    if finite:
        rows.refuse(~np.isfinite(table).all(1), "has a value that is not finite")
    return table
