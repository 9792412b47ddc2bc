"""A table of figures as CSV, Markdown, LaTeX or HTML. Names in it stay text in each."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from dpfm_core.errors import DpfmError
from dpfm_core.formats.tables.sheets import formula_safe
from dpfm_core.storage.files import PathLike, atomic_file, check_writable
from dpfm_core.storage.names import readable
from dpfm_runtime.reports.html import HEAD, html_table

Figures = dict[str, Any]  # a row, by its columns' keys; None where there is no figure
_CSV_DIGITS = 4
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # which a row's end would take as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


class TableColumn(NamedTuple):
    key: str  # in JSON and CSV
    heading: str
    digits: int | None = None  # None for text
    meaning: str = ""


Columns = Sequence[TableColumn]


def cells(columns: Columns, rows: Sequence[Figures]) -> list[list[str]]:
    """The heading, then each row."""

    def cell(value: Any, digits: int | None) -> str:
        if value is None:
            return "-"
        return _one_line(value) if digits is None else f"{value:.{digits}f}"

    body = [[cell(row[each.key], each.digits) for each in columns] for row in rows]
    return [[each.heading for each in columns], *body]


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in readable(text))


def _csv(_: Columns, rows: Sequence[Figures]) -> str:
    """For programs, so it has every figure."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return formula_safe(_one_line(value))
        return None if value is None else round(value, _CSV_DIGITS)

    writer = csv.writer(stream := io.StringIO(), lineterminator="\n")
    writer.writerows([rows[0], *(map(cell, row.values()) for row in rows)])
    mark = "" if stream.getvalue().isascii() else "\ufeff"  # or Excel assumes a code page
    return mark + stream.getvalue()


def _markdown(columns: Columns, rows: Sequence[Figures]) -> str:
    heading, *body = (
        [re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", cell) for cell in line]
        for line in cells(columns, rows)
    )
    rule = ["---" if each.digits is None else "---:" for each in columns]
    return "".join(f"| {' | '.join(line)} |\n" for line in [heading, rule, *body])


def _latex(columns: Columns, rows: Sequence[Figures]) -> str:
    heading, *body = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in line) + r" \\"
        for line in cells(columns, rows)
    )
    sides = "".join("l" if each.digits is None else "r" for each in columns)
    lines = [r"\hline", heading, r"\hline", *body, r"\hline"]
    return "\n".join([f"\\begin{{tabular}}{{{sides}}}", *lines, "\\end{tabular}\n"])


def _html(columns: Columns, rows: Sequence[Figures]) -> str:
    heading, *body = cells(columns, rows)
    notes = "".join(
        f"<dt>{escape(each.heading)}</dt><dd>{escape(each.meaning)}</dd>"
        for each in columns
        if each.meaning
    )
    title = "<title>Benchmark</title><h1>Benchmark</h1>"
    return f"{HEAD}\n{title}\n{html_table(heading, body)}\n<dl>{notes}</dl></html>\n"


_WRITERS: dict[str, Callable[[Columns, Sequence[Figures]], str]] = {
    ".csv": _csv,
    ".md": _markdown,
    ".tex": _latex,
    ".html": _html,
}


def check_table_output(path: PathLike, inputs: Iterable[PathLike]) -> None:
    if Path(path).suffix.lower() not in _WRITERS:
        raise DpfmError(f"{path}: a table can be written as {', '.join(_WRITERS)}")
    check_writable(path, inputs)


def write_figures(path: PathLike, columns: Columns, rows: Sequence[Figures]) -> None:
    with atomic_file(path) as stream:
        stream.write(_WRITERS[Path(path).suffix.lower()](columns, rows).encode())
