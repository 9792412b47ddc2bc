"""Lines of numbers as arrays, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.geometry import kernels

_ROWS_AT_ONCE = 50_000
_WHOLE_WORDS = -1


def spans(starts: np.ndarray, counts: np.ndarray, step: int = 1) -> np.ndarray:
    """`counts[i]` positions from each `starts[i]`, `step` apart, end to end."""
    positions = np.repeat(starts - step * (np.cumsum(counts) - counts), counts)
    positions += np.arange(0, step * len(positions), step)
    return positions


@dataclass(frozen=True)
class Rows:
    """The non-blank lines of some text; they may differ in length."""

    values: np.ndarray  # (total,) float64
    starts: np.ndarray  # (r,) where each row begins in values
    widths: np.ndarray  # (r,)
    lines: np.ndarray  # (r,) 1-based line numbers, for messages
    name: object

    def __len__(self) -> int:
        return len(self.widths)

    def __getitem__(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(self.values, self.starts[rows], self.widths[rows], self.lines[rows], self.name)

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """Raise for the first row marked `bad`; `{width}` in `cause` is that row's length."""
        if bad.any():
            row = bad.argmax()
            cause = cause.replace("{width}", str(self.widths[row]))
            raise DpfmError(f"{self.name}: line {self.lines[row]}: {cause}")

    def columns(self, first: int, count: int) -> np.ndarray:
        """(r, count), from rows known to be long enough."""
        return self.values[self.starts[:, None] + np.arange(first, first + count)]

    def table(self) -> np.ndarray:
        """(r, width), from one or more rows that must be equally long."""
        width, start = self.widths[0], self.starts[0]
        self.refuse(
            self.widths != width, f"has {{width}} values, but line {self.lines[0]} has {width}"
        )
        if self.starts[-1] != start + width * (len(self) - 1):  # some rows were left out
            return self.columns(0, width)
        return self.values[start : start + width * len(self)].reshape(-1, width)


def is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return b"_" not in word


def _read(text: bytes, name: object, start: int, keyword: bytes, part: int) -> Rows:
    values, widths, lines, fault = kernels.number_rows(bytes(text), start, keyword, part)
    if fault:
        word, line = fault
        hint = "; write decimals with a point" if b"," in word.strip(b",") else ""
        raise DpfmError(f"{name}: line {line}: {quoted(word)} is not a number{hint}")
    return Rows(values, np.cumsum(widths) - widths, widths, lines, name)


def number_rows(text: bytes, name: object, start: int = 0) -> Rows:
    """Every non-blank line from the offset `start` on."""
    return _read(text, name, min(start, len(text)), b"", _WHOLE_WORDS)


def keyword_rows(text: bytes, keyword: bytes, name: object, part: int = _WHOLE_WORDS) -> Rows:
    """The numbers after `keyword` on the lines that start with it, in any letter case.

    `part` picks one number from words such as 7/3/5, counted from 0. One that is left out is 0.
    """
    return _read(text, name, 0, keyword, part)


def write_rows(stream: BinaryIO, template: str, table: np.ndarray) -> None:
    for start in range(0, len(table), _ROWS_AT_ONCE):
        block = table[start : start + _ROWS_AT_ONCE]
        stream.write((template * len(block) % tuple(block.ravel().tolist())).encode())


def write_polygons(
    stream: BinaryIO, template: Callable[[int], str], values: np.ndarray, sizes: np.ndarray
) -> None:
    """Line i takes the next `sizes[i]` rows of `values`, and the template for that size."""
    templates = {size: template(size) for size in np.unique(sizes).tolist()}
    used = 0
    for start in range(0, len(sizes), _ROWS_AT_ONCE):
        block = sizes[start : start + _ROWS_AT_ONCE].tolist()
        numbers = values[used : (used := used + sum(block))].ravel().tolist()
        stream.write(("".join(map(templates.__getitem__, block)) % tuple(numbers)).encode())
