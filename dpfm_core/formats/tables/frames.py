"""What R, pandas and MATLAB put around a table: row names, and headings that only count."""

import logging
import re

from dpfm_core.formats.parsing.rows import is_number
from dpfm_core.formats.parsing.text import quoted

_FIRST_ROWS = re.compile(
    rb"\A(?:[ \t]*+(?:#[^\n]*+|sep=.)?\n)*+([^\n]++)\n\s*?^([^\n]+)", re.MULTILINE
)
_QUOTED = rb'"(?:[^"\\\n]|""|\\.)*+"'
_COUNTING_HEADING = re.compile(rb"(?:v|x|var|col|column)[ ._]?(\d{1,4})|(\d{1,4})", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(rb"(%s)|(?<=\d),(?=\d)" % _QUOTED)
_LOOKED_AT_BYTES = 2**16


def _cell_pattern(delimiter: bytes) -> bytes:
    """A cell with the delimiter after it."""
    if delimiter == b" ":
        return rb" *+(%s|[^ \n]++)(?: ++|$)" % _QUOTED
    return rb" *+(%s|[^%s\n]*+) *+(?:%s|$)" % (_QUOTED, delimiter, delimiter)


def _cells(line: bytes, delimiter: bytes) -> list[bytes]:
    cells = [cell.strip() for cell in re.findall(_cell_pattern(delimiter), line)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _only_counts(names: list[bytes]) -> bool:
    """`V1 V2 V3`, `X1`, `Var1`, pandas' `0 1 2`, or R's `x` for a vector."""
    found = [_COUNTING_HEADING.fullmatch(name) for name in names]
    numbers = [int(each[1] or each[2]) for each in found if each]
    bases = (0,) if names[0].isdigit() else (0, 1)
    return names == [b"x"] or any(numbers == [*range(at, at + len(names))] for at in bases)


def _are_words(names: list[bytes]) -> bool:
    return not any(is_number(name) or name.lower() in (b"", b"na") for name in names)


def _in_quotes(cells: list[bytes]) -> bool:
    return all(cell.startswith(b'"') for cell in cells)


def _lacks_first_heading(heading: list[bytes], row: list[bytes], body: bytes) -> bool:
    """R's `write.table` gives its row names no heading. The extra cell could also be the last."""
    names = [cell.strip(b'"').lower() for cell in heading]
    if len(row) != len(heading) + 1 or not _are_words(names):
        return False
    if _in_quotes([*heading, row[0]]) or (len(names) > 1 and _only_counts(names)):
        return True
    firsts = re.findall(rb"(?m)^ *([^\s,;#]+)", body[:_LOOKED_AT_BYTES])[:3]
    rows_count = firsts == [b"1", b"2", b"3"][: max(len(firsts), 2)]
    if names == [b"x", b"y", b"z"]:
        return rows_count or not any(map(is_number, firsts))
    return rows_count and (_only_counts(names) or (b"x" in names and not is_number(row[1])))


def _is_surely_heading(heading: list[bytes], row: list[bytes], name: object) -> bool:
    """Of one that only counts, above no row names: V1 may be a label, and 0 1 2 a point."""
    if not heading[0].isdigit():
        return len(heading) > 2 or heading == [b'"x"'] or all(map(is_number, row))
    if len(heading) < 3 or not all(b"." in cell for cell in row):
        return False
    logging.getLogger("dpfm").warning(
        "%s: took %s for column numbers, as pandas writes them; if it is data, write 0.0 for 0",
        *(name, quoted(b" ".join(heading))),
    )
    return True


def _has_names_but_no_heading(first: list[bytes], second: list[bytes]) -> bool:
    """R's `write.table` with `col.names = FALSE` puts only the row names in quotes."""
    values = first[1:] + second[1:]
    are_numbers = all(is_number(cell) or cell == b"NA" for cell in values)
    return (first[0], second[0]) == (b'"1"', b'"2"') and bool(values) and are_numbers


def _without_row_names(body: bytes, delimiter: bytes, width: int) -> bytes:
    """A row of empty cells, as pandas writes missing values, must not pass for a blank line."""

    def rest(first_cell: re.Match[bytes]) -> bytes:
        if first_cell["end"] is None or not first_cell[1]:
            return b""
        return delimiter.join([b"NA"] * width) if delimiter in first_cell[0] else b'""'

    pattern = rb"(?m)^(?=[^\n#])%s(?P<end>[%s ]*+$)?" % (_cell_pattern(delimiter), delimiter)
    return re.sub(pattern, rest, body)


def _with_missing(body: bytes, delimiter: bytes, missing: bytes) -> bytes:
    if b"NA" not in body:
        return body
    bare_na = rb"(%s)|(?<![^%s\n])NA(?![^%s\n])" % (_QUOTED, delimiter, delimiter)
    return re.sub(bare_na, lambda found: found[1] or missing, body)


def without_frame(text: bytes, name: object, *, row_names: bool, missing: bytes = b"NA") -> bytes:
    """The same lines without a heading that only counts, and without row names unless wanted.

    Row names that stay get an empty heading. If the table is a data frame, NA becomes `missing`.
    """
    if not (start := _FIRST_ROWS.match(text, 0, _LOOKED_AT_BYTES)):
        return text
    outside_quotes = re.sub(_QUOTED, b"", start[1] if b" " in start[1] else start[1] + start[2])
    delimiter = next((each for each in (b"\t", b";", b",") if each in outside_quotes), b" ")
    heading, row = _cells(start[1], delimiter), _cells(start[2], delimiter)
    if not heading or not row or not row[0]:
        return text
    if not row_names and _has_names_but_no_heading(heading, row):
        body = _without_row_names(text[start.start(1) :], delimiter, len(heading) - 1)
        return text[: start.start(1)] + _with_missing(body, delimiter, missing)
    is_padded = len(heading) > 1 and heading[0] in (b"", b'""') and len(row) <= len(heading)
    heading, body = heading[is_padded:], text[start.end(1) :]
    names = [cell.strip(b'"') for cell in heading]
    only_counts = _only_counts(names)
    if is_padded:
        fills_heading = start[2].count(delimiter) >= len(names)
        has_names = fills_heading and (only_counts or _are_words(names))
    else:
        has_names = _lacks_first_heading(heading, row, body)
    only_counts = only_counts and (has_names or _is_surely_heading(heading, row, name))
    is_from_r = len(heading) + has_names > 1 and _in_quotes(heading) and _are_words(names)
    if not (only_counts or has_names or is_from_r):
        return text
    if is_from_r and has_names and delimiter == b";":  # write.csv2
        body = _DECIMAL_COMMA.sub(lambda found: found[1] or b".", body)
    if has_names and not row_names:
        body = _without_row_names(body, delimiter, len(heading))
    body = _with_missing(body, delimiter, missing)
    if only_counts or has_names:
        kept = [] if only_counts else [b'""'] * row_names + heading
        return text[: start.start(1)] + delimiter.join(kept) + body
    return text[: start.end(1)] + body
