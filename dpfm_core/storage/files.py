"""Writing files so that a kill or a full disk leaves the old content or the new, never half."""

import ctypes
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dpfm_core.errors import DpfmError

PathLike = str | os.PathLike[str]
_WORKING_FOLDER = -100  # Linux's AT_FDCWD
_EXCHANGE = 2  # Linux's RENAME_EXCHANGE, and macOS's RENAME_SWAP
_WINDOWS_WAITS = 0.02, 0.05, 0.1, 0.3, 0.5  # seconds; a reader or virus scanner soon lets go


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.part")


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DpfmError(f"{path}: cannot write: {error.strerror or error}") from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A binary stream whose content replaces `path` only if the block finishes."""
    final = Path(os.path.realpath(path))
    draft = _beside(final)
    with _writing(path):
        try:
            final.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            _replace(draft, final)
        finally:
            with suppress(OSError):
                draft.unlink()


def _replace(draft: Path, final: Path) -> None:
    """Windows refuses while another process has either file open."""
    for wait in _WINDOWS_WAITS if sys.platform == "win32" else ():
        with suppress(PermissionError):
            draft.replace(final)
            return
        time.sleep(wait)
    draft.replace(final)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """An empty folder that replaces `path` only if the block finishes.

    The caller decides beforehand whether an existing `path` may be replaced.
    """
    final = Path(os.path.realpath(path))
    draft = _beside(final)
    with _writing(path):
        try:
            draft.mkdir(parents=True)
            yield draft
            if not final.exists():
                draft.rename(final)
            elif not _exchanged(draft, final):
                _replace_in_two_steps(draft, final)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _exchanged(first: Path, second: Path) -> bool:
    """Swap two folders in one step, if the system and the file system can."""
    if sys.platform not in ("linux", "darwin"):
        return False
    library, one, other = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    if hasattr(library, "renameat2"):
        return library.renameat2(_WORKING_FOLDER, one, _WORKING_FOLDER, other, _EXCHANGE) == 0
    return hasattr(library, "renamex_np") and library.renamex_np(one, other, _EXCHANGE) == 0


def _replace_in_two_steps(draft: Path, final: Path) -> None:
    """A kill between the steps leaves the old content beside `final`, under a name that says so."""
    old = final.with_name(f"{final.name}.old-{uuid.uuid4().hex[:8]}")
    try:
        final.rename(old)
        draft.rename(final)
    finally:
        if old.exists() and not final.exists():
            old.rename(final)
    shutil.rmtree(old, ignore_errors=True)


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Fail now, before any work, if the file `path` cannot be written or is one of `inputs`."""
    final = Path(path)
    with _writing(path):
        if final.is_dir():
            raise DpfmError(f"{path}: cannot write: it is a folder")
        if final.exists() and any(Path(each).exists() and final.samefile(each) for each in inputs):
            raise DpfmError(f"{path}: refusing to overwrite an input; choose another output name")
        folder = next(parent for parent in final.absolute().parents if parent.exists())
        probe = _beside(folder / final.name)
        probe.touch()
        probe.unlink()
