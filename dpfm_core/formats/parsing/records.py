"""Records of scalars and counted lists, in text or binary: the body of PLY and binary OFF."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import cut_short
from dpfm_core.formats.parsing.rows import Rows, spans
from dpfm_core.formats.parsing.text import quoted


@dataclass(frozen=True)
class RecordField:
    name: str
    kind: np.dtype
    length_kind: np.dtype | None = None  # set for a list


@dataclass(frozen=True)
class Element:
    name: str
    count: int
    fields: list[RecordField] = field(default_factory=list)

    @property
    def claim(self) -> str:
        return f"{self.count:,} {quoted(self.name)} records"


@dataclass
class Records:
    scalars: dict[str, np.ndarray] = field(default_factory=dict)
    lists: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # items, lengths
    lines: np.ndarray | None = None


def text_records(rows: Rows, element: Element) -> Records:
    """One record a row. Values stay float64 whatever type the header gives them."""
    records = Records(lines=rows.lines)
    cursor, ends = rows.starts.copy(), rows.starts + rows.widths
    mismatch = f"its {{width}} values are not one {quoted(element.name)} as the header describes it"
    for each in element.fields:
        rows.refuse(cursor >= ends, mismatch)
        values = rows.values[cursor]
        cursor += 1
        if each.length_kind is None:
            records.scalars[each.name] = values
            continue
        rows.refuse((values < 0) | (values > ends - cursor) | (values != np.rint(values)), mismatch)
        lengths = values.astype(np.int64)
        records.lists[each.name] = rows.values[spans(cursor, lengths)], lengths
        cursor += lengths
    # MeshLab can end every face with values that its header does not describe.
    surplus = ends - cursor
    rows.refuse(surplus != (surplus[:1] if records.lists else 0), mismatch)
    return records


def _at_every_byte(data: bytes, kind: np.dtype) -> np.ndarray:
    """A view whose entry i is the value stored at byte i."""
    return np.ndarray(max(len(data) - kind.itemsize + 1, 0), kind, data, strides=(1,))


def _stepper(data: bytes, element: Element) -> Callable[[int], int]:
    """A function from the start of a record to its end."""
    lists, gap = [], 0
    for each in element.fields:
        if (kind := each.length_kind) is None:
            gap += each.kind.itemsize
        else:
            code = "q" if kind.itemsize == 8 else kind.char  # struct's long has 4 bytes
            unpack = struct.Struct(kind.str[0].replace("|", "<") + code).unpack_from
            lists.append((gap, unpack, kind.itemsize, each.kind.itemsize))
            gap = 0

    def step(offset: int) -> int:
        for before, unpack, length_bytes, item_bytes in lists:
            (length,) = unpack(data, offset + before)
            if length < 0:
                raise struct.error("negative length")
            offset += before + length_bytes + length * item_bytes
        return offset + gap

    return step


def _all_like_the_first(data: bytes, starts: np.ndarray, element: Element) -> bool:
    offset = 0
    for each in element.fields:
        if each.length_kind is None:
            offset += each.kind.itemsize
            continue
        lengths = _at_every_byte(data, each.length_kind)[starts + offset]
        if (lengths != lengths[0]).any():
            return False
        offset += each.length_kind.itemsize + int(lengths[0]) * each.kind.itemsize
    return True


def _boundaries(data: bytes, start: int, element: Element) -> np.ndarray:
    """(count + 1,) offsets of the records and of their end."""
    if element.count == 0:
        return np.array([start])
    step = _stepper(data, element)
    size = step(start) - start
    if start + size * element.count <= len(data):
        even = start + size * np.arange(element.count + 1)
        if _all_like_the_first(data, even[:-1], element):
            return even
    # With mixed lengths, only the end of one record tells where the next begins.
    offset = start
    ends = np.fromiter((offset := step(offset) for _ in range(element.count)), np.int64)
    return np.r_[start, ends]


def binary_records(data: bytes, start: int, element: Element, name: str) -> tuple[Records, int]:
    """The records that begin at byte `start`, and the byte after them."""
    smallest = sum(
        (each.kind if each.length_kind is None else each.length_kind).itemsize
        for each in element.fields
    )
    if start + max(smallest, 1) * element.count > len(data):
        raise cut_short(name, element.claim)
    try:
        boundaries = _boundaries(data, start, element)
    except (struct.error, OverflowError) as error:
        raise DpfmError(f"{name}: the {element.claim} are damaged or cut off") from error
    end = int(boundaries[-1])
    if end > len(data):
        raise cut_short(name, element.claim)
    records, cursor = Records(), boundaries[:-1]
    for each in element.fields:
        values = _at_every_byte(data, each.kind)
        if each.length_kind is None:
            records.scalars[each.name] = values[cursor]
            cursor += each.kind.itemsize
            continue
        lengths = _at_every_byte(data, each.length_kind)[cursor].astype(np.int64)
        cursor += each.length_kind.itemsize
        records.lists[each.name] = values[spans(cursor, lengths, each.kind.itemsize)], lengths
        cursor += lengths * each.kind.itemsize
    return records, end


def require_end(data: bytes, end: int, name: str) -> None:
    """Bytes left over mean that the header's counts or types are wrong."""
    if data[end : end + 3] not in (b"", b"\n", b"\r\n"):
        raise DpfmError(f"{name}: holds {len(data) - end:,} more bytes than its header describes")
