"""Lists of shapes to match: a pair of paths a line, parted by a tab, a semicolon or a comma."""

import csv
import logging
import os
import re
import unicodedata
from pathlib import Path

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.text import quoted, read_text
from dpfm_core.formats.tables.frames import without_frame
from dpfm_core.storage.files import PathLike

MAX_LIST_BYTES = 2**28
_HEADING_LINES = 20
_SIDES = re.compile(r"(source|target|src|tgt)(?:[-_ ]?(?:file|path|shape|mesh)?[-_ ]?(?:name)?s?)")
_NUMBERED_ROW = re.compile(r'[^\n]*\n"?[0-9]+"?[,;\t]')  # under the heading of a data frame
_QUOTED_AND_SPACED = re.compile(r'"[^"]+"( "[^"]+")+')  # as R's write.table has it

_Line = tuple[int, str]


def _unquoted(cell: str) -> str:
    if len(cell) >= 2 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"').strip()
    return cell


def _cells(line: str, separator: str) -> list[str]:
    if separator == "\t":
        return [_unquoted(cell.strip()) for cell in line.split("\t")]
    try:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _heading(lines: list[_Line]) -> tuple[int, str, list[int]] | None:
    """How many lines it ends after, its separator, and the source's and target's columns.

    No columns are given for a plain `source, target`, under which empty cells are ignored.
    """
    for at, (_, line) in enumerate(lines[:_HEADING_LINES], 1):
        for separator in "\t;,":
            cells = _cells(line, separator)
            words = [_SIDES.fullmatch(cell.lower()) for cell in cells]
            sides = [word[1][0] if word else "" for word in words]
            if "s" in sides and "t" in sides:
                columns = [sides.index("s"), sides.index("t")]
                is_plain = columns[0] < columns[1] and len([*filter(None, cells)]) == 2
                return at, separator, [] if is_plain else columns
    return None


def _separator(lines: list[_Line]) -> str:
    """File names may hold commas and semicolons, so the one that gives most pairs is taken."""
    if any("\t" in line.strip() for _, line in lines):
        return "\t"

    def pairs(separator: str) -> int:
        return sum(len([*filter(None, _cells(line, separator))]) == 2 for _, line in lines)

    return max(";,", key=pairs)


def _located(cell: str, folder: Path) -> Path:
    # Lists travel between systems: Windows writes backslashes, and macOS splits accents off.
    slashed = os.path.expanduser(cell.replace("\\", "/"))  # noqa: PTH111 (Path's can raise)
    for spelling in (cell, slashed, *(unicodedata.normalize(f, slashed) for f in ("NFC", "NFD"))):
        for candidate in (Path(spelling), folder / spelling):
            if os.path.exists(candidate):  # noqa: PTH110 (Path's can raise)
                return candidate
    return Path(cell)


def read_pair_list(path: PathLike) -> list[tuple[Path, Path]]:
    """Relative paths are looked for in the working directory, then in the list's folder.

    A path found in neither is returned as written, so that a batch can go on past it.
    """
    text = re.sub(r"(?m)\Asep=.$", "", read_text(path, MAX_LIST_BYTES))
    if all(map(_QUOTED_AND_SPACED.fullmatch, text.strip().split("\n"))):
        text = text.replace('" "', '"\t"')
    if _NUMBERED_ROW.match(text):
        text = without_frame(text.encode(), path, row_names=False, missing=b"").decode()
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t;,"') and not line.lstrip().startswith("#")
    ]
    start, separator, columns = _heading(lines) or (0, _separator(lines), [])
    if any(Path(cell).suffix for _, line in lines[:start] for cell in _cells(line, separator)[1:]):
        raise DpfmError(f"{path}: line {lines[start - 1][0]}: the heading must be above every pair")
    pairs: list[tuple[Path, Path]] = []
    folder = Path(path).parent
    for number, line in lines[start:]:
        cells = _cells(line, separator)
        cells = [
            *filter(None, [cells[at] for at in columns if at < len(cells)] if columns else cells)
        ]
        if len(cells) != 2:
            raise DpfmError(
                f"{path}: line {number}: expected two paths with a tab, a comma or a semicolon "
                f"between them, found {len(cells)} in {quoted(line)}"
            )
        pairs.append((_located(cells[0], folder), _located(cells[1], folder)))
    # Another heading, such as `scan,template`, is told by its having no extensions.
    named = [any(each.suffix for each in pair) for pair in pairs[:2]]
    if not start and named == [False, True]:
        logging.getLogger("dpfm").info("%s: skipped a heading; the source comes first", path)
        del pairs[0]
    if not pairs:
        raise DpfmError(f"{path}: is empty: it lists no pairs")
    return pairs
