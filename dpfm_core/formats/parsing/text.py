"""Opening users' files, and the one place where their text is decoded."""

import codecs
import re
import stat
from pathlib import Path

from dpfm_core.errors import DpfmError
from dpfm_core.storage.files import PathLike
from dpfm_core.storage.streams import is_file, only_file

MAX_FILE_BYTES = 4 * 2**30

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ENDS_A_LINE = re.compile(rb'\r(?![\r,;\t]|"[,;\t\n]|\Z)')
# What word processors and web pages put in place of a space, a minus sign or nothing.
_LOOKALIKES = {"\u00a0": b" ", "\u202f": b" ", "\u3000": b" ", "\u2212": b"-", "\u200b": b""}


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    if (only := only_file()) is None:
        data = _from_disk(path, limit)
    elif not is_file(path):
        raise DpfmError(f"{path}: no such file")
    elif len(data := only.getvalue()) > limit:
        raise DpfmError(f"{path}: {len(data):,} bytes is over the limit of {limit:,}")
    if data.startswith(b"version https://git-lfs"):
        raise DpfmError(f"{path}: is a Git LFS pointer, not the file itself; run `git lfs pull`")
    return data


def _from_disk(path: PathLike, limit: int) -> bytes:
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            raise DpfmError(f"{path}: is a folder, not a file")
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISFIFO(status.st_mode)):
            raise DpfmError(f"{path}: is not an ordinary file")
        if status.st_size > limit:
            raise DpfmError(f"{path}: {status.st_size:,} bytes is over the limit of {limit:,}")
        return Path(path).read_bytes()
    except FileNotFoundError as error:
        raise DpfmError(f"{path}: no such file") from error
    except OSError as error:
        raise DpfmError(f"{path}: cannot read: {error.strerror or error}") from error
    except ValueError as error:
        raise DpfmError(f"{str(path)!r}: is not a valid path") from error


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in most of the odd bytes or most of the even ones.
    even, odd = data[0:512:2].count(0), data[1:512:2].count(0)
    if abs(even - odd) > min(len(data), 512) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def normalised(data: bytes, name: object) -> bytes:
    """Text with single-byte ASCII, line feeds and no byte-order mark."""
    if encoding := _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise DpfmError(f"{name}: is not text, or is UTF-16 text that is cut short") from error
    if b"\0" in data:
        raise DpfmError(f"{name}: holds binary data where text is expected")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
        # A program that adds columns to a Windows file leaves the old line end inside each row.
        is_inside_rows = b"\n" in data and not _ENDS_A_LINE.search(data)
        data = data.replace(b"\r", b"" if is_inside_rows else b"\n")
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files have marks in the middle too
    return data.removesuffix(b"\x1a")


def numeric_text(data: bytes, name: object) -> bytes:
    """Text in which only ASCII matters, so names and comments may be in any code page."""
    text = normalised(data, name)
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike.encode(), plain)
    return text


def without_comments(text: bytes) -> bytes:
    return re.sub(rb"#[^\n]*", b"", text) if b"#" in text else text


def line_at(text: bytes, offset: int) -> int:
    return text.count(b"\n", 0, offset) + 1


def quoted(piece: bytes | str) -> str:
    """A piece of a user's file, short and safe to print in a one-line message."""
    text = piece.decode(errors="replace") if isinstance(piece, bytes) else piece
    return repr(text if len(text) <= 40 else text[:40] + "...")


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    """A UTF-8, UTF-16 or UTF-32 file as text with line feeds. Code pages are never guessed."""
    text = normalised(read_bytes(path, limit), path)
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        raise DpfmError(
            f"{path}: line {line_at(text, error.start)}: byte 0x{text[error.start]:02X} "
            "is not UTF-8; save the file as UTF-8"
        ) from error
