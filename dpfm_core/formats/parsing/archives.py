"""Compressed data. Its size is learnt in small blocks first, so a bomb costs no memory."""

import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.parsing.text import quoted, read_bytes
from dpfm_core.storage.streams import is_file

MAX_EXPANDED_BYTES = 2**30
# Real shapes shrink 2 to 30 times; deflate's limit, reached by a run of one byte, is 1,032.
_MAX_RATIO = 250
_ALWAYS_ALLOWED_BYTES = 2**26  # a mostly empty depth image shrinks more than any ratio allows
_BLOCK_BYTES = 2**20
_INPUT_BYTES = 2**13  # inflates to 8 MB at most
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # Python cannot bound the others' output


def check_expansion(expanded: int, packed: int, name: object) -> None:
    limit = min(MAX_EXPANDED_BYTES, max(_ALWAYS_ALLOWED_BYTES, _MAX_RATIO * packed))
    if expanded > limit:
        raise DpfmError(
            f"{name}: expands past the limit of {limit:,} bytes for a compressed file of its "
            "size; if you trust it, unpack it or save it uncompressed"
        )


@contextmanager
def unpacking(name: object) -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        OverflowError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise DpfmError(f"{name}: cannot be unpacked: {first_line(error)}") from error


def gunzip(data: bytes, name: object, *, sparse: bool = False) -> bytes:
    """`sparse` content, such as a mask, may have shrunk by any ratio."""
    with unpacking(name), gzip.GzipFile(fileobj=(packed := io.BytesIO(data))) as stream:
        size = 0
        while block := stream.read(_BLOCK_BYTES):
            size += len(block)
            check_expansion(size, MAX_EXPANDED_BYTES if sparse else packed.tell(), name)
        stream.seek(0)
        return stream.read(size)


def open_zip(data: bytes, name: object) -> zipfile.ZipFile:
    """Checked so that all its members together are within the limit."""
    with unpacking(name):
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_expansion(sum(each.file_size for each in archive.infolist()), len(data), name)
    if any(each.compress_type not in _ZIP_METHODS for each in archive.infolist()):
        raise DpfmError(f"{name}: uses a compression other than deflate; unpack it first")
    return archive


def read_member(archive: zipfile.ZipFile, member: str, name: object) -> bytes:
    if member not in archive.namelist():
        raise DpfmError(f"{name}: has no file {quoted(member)}")
    with unpacking(name), archive.open(member) as stream:
        # With no size given, all is inflated before the stated size is applied.
        return stream.read(archive.getinfo(member).file_size + 1)


def enclosing_zip(name: str) -> Path | None:
    """A file inside a zip is named as if the zip were a folder."""
    zips = (each for each in Path(name).parents if each.suffix.lower() == ".zip")
    return next(filter(is_file, zips), None)


def zip_member(path: Path, member: str) -> bytes:
    return read_member(open_zip(read_bytes(path), path), member, path)


def inflate(data: bytes, name: object, whole: int, before: int) -> bytes:
    """One zlib stream of a file of `whole` bytes, whose earlier ones gave `before` bytes."""
    with unpacking(name):
        stream, size = zlib.decompressobj(), before
        for start in range(0, len(data), _INPUT_BYTES):
            size += len(stream.decompress(data[start : start + _INPUT_BYTES]))
            check_expansion(size, whole, name)
        return zlib.decompress(data)
