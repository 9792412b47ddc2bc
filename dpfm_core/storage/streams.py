"""Bytes and streams in the place of files."""

import inspect
import io
import logging
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

from dpfm_core.errors import DpfmError
from dpfm_core.storage.files import PathLike, write_errors

_only: ContextVar["MemoryFile | None"] = ContextVar("only", default=None)


class MemoryFile(io.BytesIO):
    """A file's content. Messages call it by its name."""

    def __init__(self, data: bytes, name: str) -> None:
        super().__init__(data)
        self.name = name

    def __str__(self) -> str:
        return self.name


def is_path(thing: object) -> bool:
    return isinstance(thing, str | os.PathLike)


def is_content(thing: object) -> bool:
    """A meshio mesh has a `read` too."""
    is_stream = callable(getattr(thing, "read", None)) and not hasattr(thing, "points")
    return isinstance(thing, bytes | bytearray | memoryview) or (is_stream and not is_path(thing))


def name_of(stream: object) -> str:
    """That of an open file or of a web framework's upload, without folders; else empty."""
    for name in getattr(stream, "filename", None), getattr(stream, "name", None):
        if isinstance(name, str):
            return name.replace("\\", "/").rpartition("/")[2]
    return ""


def in_memory(content: Any, fallback: str) -> MemoryFile:
    """Bytes, or what is left of a stream. `fallback` names it if it has no name."""
    name = name_of(content) or fallback
    if inspect.iscoroutinefunction(getattr(content, "read", None)):  # Starlette's upload
        content = getattr(content, "file", None)
    try:
        data = content.read() if hasattr(content, "read") else content
    except (OSError, ValueError) as error:
        raise DpfmError(f"{name}: cannot read: {error}") from error
    if isinstance(data, str):
        data = data.encode(errors="replace")
    if not isinstance(data, bytes | bytearray | memoryview):
        raise DpfmError(f"{name}: cannot be read without waiting; give its bytes")
    return MemoryFile(bytes(data), name)


@contextmanager
def as_only_file(file: MemoryFile) -> Iterator[str]:
    """In the block, the readers of users' files find this one under its name, and no other.

    So whatever it refers to, such as a texture, is not looked for on this computer.
    """
    before = _only.set(file)
    try:
        yield file.name
    finally:
        _only.reset(before)


def only_file() -> MemoryFile | None:
    return _only.get()


def is_file(path: PathLike) -> bool:
    if (only := _only.get()) is not None:
        return Path(path) == Path(only.name)
    return os.path.isfile(path)  # noqa: PTH113 (Path's can raise)


def suffix_for(stream: object, format: str | None, default: str) -> str:
    """The extension that says what to write to a stream."""
    if not callable(getattr(stream, "write", None)) or isinstance(stream, io.TextIOBase):
        raise DpfmError(f"expected a path or a binary stream, not {type(stream).__name__}")
    if format is not None:
        return f".{format.lower().removeprefix('.')}"
    return Path(name_of(stream)).suffix.lower() or default


def save_to_stream(stream: BinaryIO, name: str, save: Callable[[Path], None]) -> None:
    """Give the stream what `save` writes as a file of that name, and nothing if it fails."""
    if name != Path(name).name:
        raise DpfmError(f"{name}: is not the name of a format")
    with write_errors(name), TemporaryDirectory() as folder:
        try:
            save(path := Path(folder, name))
        except DpfmError as error:
            raise type(error)(str(error).replace(f"{folder}{os.sep}", "")) from error
        if others := sorted(each.name for each in Path(folder).iterdir() if each != path):
            logging.getLogger("dpfm").warning(
                "%s: a stream holds one file, so it lacks %s; a .glb would keep all",
                *(name, ", ".join(others)),
            )
        with path.open("rb") as written:
            shutil.copyfileobj(written, stream)


def check_no_format(path: PathLike, format: str | None) -> None:
    if format is not None:
        raise DpfmError(f"{path}: a file's format is its extension; `format` is for streams")
