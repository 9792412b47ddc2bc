"""Lines of numbers as arrays, and back, a block at a time so that memory stays small."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, Self

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.text import quoted

BLOCK_BYTES = 2**16
_ROWS_AT_ONCE = 50_000
_TO_SPACES = bytes.maketrans(b"\t\n\v\f", b"    ")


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

    @classmethod
    def joined(cls, parts: Iterable[tuple[np.ndarray, ...]], name: object) -> Self:
        """From (values, widths, lines) triples."""
        nothing = (np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))
        values, widths, lines = map(np.concatenate, zip(nothing, *parts, strict=True))
        return cls(values, np.cumsum(widths) - widths, widths, lines, name)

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


def _blocks(text: bytes, start: int = 0) -> Iterator[tuple[bytes, np.ndarray, np.ndarray]]:
    """Whole lines, the offset of each one's line feed, and their line numbers."""
    line = text.count(b"\n", 0, start) + 1
    while start < len(text):
        stop = text.find(b"\n", start + BLOCK_BYTES) + 1 or len(text)
        block = text[start:stop].removesuffix(b"\n") + b"\n"
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
        yield block, ends, np.arange(line, line + len(ends))
        start, line = stop, line + len(ends)


def _floats(text: bytes, word_ends: np.ndarray) -> np.ndarray:
    # Integers parse several times faster, and most of a mesh file is indices.
    whole = b"." not in text and not text.translate(None, b"0123456789- \t\n")
    kind = np.int64 if whole and np.diff(word_ends, prepend=-1).max() <= 18 else np.float64
    # One long row: loadtxt is strict and fast, but cannot take rows of different lengths.
    row = text.translate(_TO_SPACES).decode("ascii")
    return np.loadtxt([row], kind, comments=None, ndmin=1).astype(np.float64, copy=False)


def is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return b"_" not in word


def _not_a_number(block: bytes, lines: np.ndarray, name: object) -> DpfmError:
    for number, line in zip(lines, block.split(b"\n"), strict=False):
        for word in line.split():
            if not is_number(word):
                hint = "; write decimals with a point" if b"," in word.strip(b",") else ""
                return DpfmError(f"{name}: line {number}: {quoted(word)} is not a number{hint}")
    return DpfmError(f"{name}: lines {lines[0]} to {lines[-1]} are not all numbers")


def _parse(block: bytes, lines: np.ndarray, name: object) -> tuple[np.ndarray, ...]:
    codes = np.frombuffer(block, np.uint8)
    ink = codes > ord(" ")
    word_ends = np.flatnonzero(ink[:-1] & ~ink[1:])
    widths = np.diff(np.searchsorted(word_ends, np.flatnonzero(codes == ord("\n"))), prepend=0)
    try:
        values = _floats(block, word_ends) if len(word_ends) else np.empty(0)
    except ValueError as error:
        raise _not_a_number(block, lines, name) from error
    if len(values) != len(word_ends):
        raise _not_a_number(block, lines, name)
    return values, widths, lines


def number_rows(text: bytes, name: object, start: int = 0) -> Rows:
    """Every non-blank line from the offset `start` on."""
    parsed = (_parse(block, lines, name) for block, _, lines in _blocks(text, start))
    return Rows.joined(
        ((values, widths[widths > 0], lines[widths > 0]) for values, widths, lines in parsed), name
    )


def keyword_rows(
    text: bytes, keyword: bytes, name: object, tidy: Callable[[bytes], bytes] = bytes
) -> Rows:
    """The numbers after `keyword` on the lines that start with it, in any letter case.

    `tidy` rewrites a block of such lines, keywords removed, before it is read.
    """
    parts = []
    for block, ends, lines in _blocks(text):
        codes = np.frombuffer(block.lower() + b" " * len(keyword), np.uint8).copy()
        ink = codes > ord(" ")
        word_starts = np.flatnonzero(ink & np.r_[True, ~ink[:-1]])
        begins = np.r_[0, ends[:-1] + 1]
        first = np.append(word_starts, ends[-1])[np.searchsorted(word_starts, begins)]
        chosen = (first < ends) & ~ink[first + len(keyword)]
        for offset, letter in enumerate(keyword):
            chosen &= codes[first + offset] == letter
        if chosen.any():
            codes[first[chosen, None] + np.arange(len(keyword))] = ord(" ")
            kept = codes[: len(block)][np.repeat(chosen, ends + 1 - begins)]
            parts.append(_parse(tidy(kept.tobytes()), lines[chosen], name))
    return Rows.joined(parts, name)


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
