"""Looking inside an ONNX file before a runtime does, without the `onnx` package.

A graph can name other files to read its weights from, and operators that load native code.
Field numbers are those of onnx.proto.
"""

from collections.abc import Container, Iterator

from dpfm_core.errors import DpfmError

# For each kind of message, the fields that can lead to a node or a tensor.
_CHILDREN = {
    "model": {7: "graph"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
    "tensor": {},
}
_OPERATOR, _DOMAIN = ("node", 4), ("node", 7)
_REFUSED = {
    ("tensor", 13): "keeps weights in another file",
    ("tensor", 14): "keeps weights in another file",
    ("model", 20): "holds a training program",
    ("model", 25): "defines operators of its own",
}
_WANTED = {
    kind: {*children, *(n for each, n in (_OPERATOR, _DOMAIN, *_REFUSED) if each == kind)}
    for kind, children in _CHILDREN.items()
}


def standard_operators(content: bytes, where: object) -> set[str]:
    """The operators that a graph uses. Raises unless it is self-contained and plain ONNX."""
    operators = set()
    pending = [("model", slice(0, len(content)))]
    try:
        while pending:
            kind, span = pending.pop()
            for number, value in _fields(content, span, _WANTED[kind]):
                if value and (kind, number) in _REFUSED:
                    raise DpfmError(f"{where}: refused, because it {_REFUSED[kind, number]}")
                if not isinstance(value, slice):
                    continue
                if number in _CHILDREN[kind]:
                    pending.append((_CHILDREN[kind][number], value))
                elif (kind, number) == _OPERATOR:
                    operators.add(_text(content, value))
                elif (kind, number) == _DOMAIN and _text(content, value) not in {"", "ai.onnx"}:
                    domain = _text(content, value)[:80]
                    raise DpfmError(f"{where}: refused, because it uses operators of {domain!r}")
    except (IndexError, ValueError) as error:
        raise DpfmError(f"{where}: not an ONNX file, or damaged") from error
    return operators


def input_shapes(content: bytes, where: object) -> dict[str, list[int | None]]:
    """Each input's sizes; None where an axis is free."""

    def below(span: slice, *path: int) -> list[slice]:
        if not path:
            return [span]
        found = (value for _, value in _fields(content, span, path[:1]))
        return [
            last for each in found if isinstance(each, slice) for last in below(each, *path[1:])
        ]

    def size(axis: slice) -> int | None:
        value = dict(_fields(content, axis, [1])).get(1)
        return value if isinstance(value, int) else None

    try:
        return {
            _text(content, below(each, 1)[0]): [size(axis) for axis in below(each, 2, 1, 2, 1)]
            for each in below(slice(0, len(content)), 7, 11)
        }
    except (IndexError, ValueError) as error:
        raise DpfmError(f"{where}: not an ONNX file, or damaged") from error


def _text(content: bytes, span: slice) -> str:
    return content[span].decode()


def _fields(
    content: bytes, span: slice, wanted: Container[int]
) -> Iterator[tuple[int, int | slice]]:
    """One protobuf message's whole numbers and nested byte ranges, by field number."""
    at, end = span.start, span.stop
    while at < end:
        key, at = _number(content, at)
        encoding = key & 7
        # Other parsers drop a long key's high bits, and would see another field than we do.
        if key >> 32 or encoding not in {0, 1, 2, 5}:
            raise ValueError("bad field key")
        if encoding == 0:
            value, at = _number(content, at)
            if key >> 3 in wanted:
                yield key >> 3, value
        elif encoding == 2:
            length, start = _number(content, at)
            at = start + length
            if at <= end and key >> 3 in wanted:
                yield key >> 3, slice(start, at)
        else:
            at += 8 if encoding == 1 else 4
    if at > end:
        raise ValueError("a field runs past its message")


def _number(content: bytes, at: int) -> tuple[int, int]:
    """A variable-length integer, and where it ends."""
    if content[at] < 0x80:
        return content[at], at + 1
    value = 0
    for place in range(10):
        value |= (content[at + place] & 0x7F) << 7 * place
        if content[at + place] < 0x80:
            return value, at + place + 1
    raise ValueError("a number is too long")
