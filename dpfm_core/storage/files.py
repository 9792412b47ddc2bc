"""Writing files so that a kill or a full disk leaves the old content or the new, never half."""

import ctypes
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from dpfm_core.errors import DpfmError
from dpfm_core.storage import locks
from dpfm_core.storage.names import name_digest

PathLike = str | os.PathLike[str]
_WORKING_FOLDER = -100  # Linux's AT_FDCWD
_EXCHANGE = 2  # Linux's RENAME_EXCHANGE, and macOS's RENAME_SWAP
_WINDOWS_WAITS = 0.02, 0.05, 0.1, 0.3, 0.5  # seconds; a reader or virus scanner soon lets go
_LOCK_WAITS = 0.02, 0.1, 0  # whoever looks for abandoned files holds a lock for an instant
_LEFTOVER = re.compile(r"\.[0-9a-f]{32}\.(part|lock)")
_GRACE = 2  # seconds; a draft is unlocked just after it is made and just before it is renamed
_SURELY_DEAD = 24 * 3600  # seconds without a change, where locks cannot tell
Watcher = Callable[[BinaryIO, Path], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.part")


@contextmanager
def write_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DpfmError(f"{path}: cannot write: {error.strerror or error}") from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A binary stream whose content replaces `path` only if the block finishes."""
    final = Path(os.path.realpath(path))
    draft, watcher = _beside(final), _watcher.get()
    with write_errors(path):
        try:
            final.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w+b") if watcher else draft.open("wb") as stream:
                if sys.platform != "win32":  # there, an open file cannot be removed anyway
                    locks.try_lock(stream.fileno())
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
                if watcher:
                    stream.seek(0)
                    watcher(stream, final)
            _replace(draft, final)
        finally:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def watching_writes(watcher: Watcher | None) -> Iterator[None]:
    """In this thread, `atomic_file` calls it with each finished draft and the path it is for."""
    before = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(before)


@contextmanager
def exclusive(path: PathLike, name: PathLike | None = None) -> Iterator[None]:
    """Raises while another run is in such a block for `path`, which messages call `name`."""
    final = Path(os.path.realpath(path))
    with _holding(final.with_name(f".{name_digest(final.name)}.lock"), name or path):
        yield


@contextmanager
def _holding(lock: Path, name: PathLike) -> Iterator[None]:
    with write_errors(name):
        lock.parent.mkdir(parents=True, exist_ok=True)
        for wait in _LOCK_WAITS:
            if (held := locks.acquire(lock)) is not None:
                break
            time.sleep(wait)
        else:
            raise DpfmError(
                f"{name}: another run is writing there; wait for it, or choose another output"
            )
    try:
        yield
    finally:
        locks.release(lock, held)


def remove_abandoned(folder: Path, grace: float = _GRACE) -> None:
    """Remove the drafts and locks that killed runs left in `folder`."""
    with suppress(OSError), os.scandir(folder) as entries:
        for path in [Path(each) for each in entries if _LEFTOVER.fullmatch(each.name)]:
            with suppress(OSError):
                age = time.time() - path.lstat().st_mtime
                held = locks.is_held(path.with_suffix(".lock") if path.is_dir() else path)
                is_draft = path.suffix == ".part" and not path.is_dir()
                if held or max(age, 0) < (_SURELY_DEAD if held is None else grace * is_draft):
                    continue
                if path.is_dir():
                    shutil.rmtree(path)
                elif is_draft:
                    path.unlink()
                elif (taken := locks.acquire(path)) is not None:
                    locks.release(path, taken)


_remove_abandoned_once = lru_cache(256)(remove_abandoned)  # a batch asks for each of its files


def _replace(draft: Path, final: Path) -> None:
    """Windows refuses while another process has either file open."""
    for wait in _WINDOWS_WAITS if sys.platform == "win32" else ():
        with suppress(PermissionError):
            draft.replace(final)
            return
        time.sleep(wait)
    draft.replace(final)


@contextmanager
def atomic_folder(path: PathLike, check: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """An empty folder that replaces `path` only if the block finishes.

    `check` raises if what is at `path` may not be replaced. It is asked before the block and
    after it, since files may arrive meanwhile.
    """
    final = Path(os.path.realpath(path))
    draft = _beside(final)
    with exclusive(path), _holding(draft.with_suffix(".lock"), path), write_errors(path):
        check()
        remove_abandoned(final.parent)
        try:
            draft.mkdir()
            yield draft
            check()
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
    with write_errors(path):
        if final.is_dir():
            raise DpfmError(f"{path}: cannot write: it is a folder")
        if final.exists() and any(Path(each).exists() and final.samefile(each) for each in inputs):
            raise DpfmError(f"{path}: refusing to overwrite an input; choose another output name")
        folder = next(parent for parent in final.absolute().parents if parent.exists())
        probe = _beside(folder / final.name)
        probe.touch()
        probe.unlink()
    if _watcher.get() is None:  # else it is up to the run that holds the folder
        _remove_abandoned_once(folder)
