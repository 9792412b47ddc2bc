"""Locks on open files. The system lets go of them when their process ends, however it ends."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

_open: set[int] = set()


def try_lock(descriptor: int) -> bool | None:
    """False if someone else holds it, and None where the file system has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def is_held(path: Path) -> bool | None:
    """None if that cannot be known."""
    try:
        descriptor = os.open(path, os.O_RDWR)
    except FileNotFoundError:
        return False
    except OSError:
        return None
    try:
        return None if (taken := try_lock(descriptor)) is None else not taken
    finally:
        os.close(descriptor)


def acquire(path: Path) -> int | None:
    """Make and lock the file `path`. Returns what `release` needs, or None if it is held."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    with suppress(FileNotFoundError):
        # Its last holder may have removed it between our two steps.
        if try_lock(descriptor) is not False and os.path.samestat(
            os.fstat(descriptor), path.stat()
        ):
            _open.add(descriptor)
            return descriptor
    os.close(descriptor)
    return None


def release(path: Path, descriptor: int) -> None:
    if descriptor not in _open:  # this is a fork of the holder
        return
    _open.discard(descriptor)
    steps = [path.unlink, lambda: os.close(descriptor)]
    for step in reversed(steps) if sys.platform == "win32" else steps:  # it keeps open files
        with suppress(OSError):
            step()


def _close_inherited() -> None:
    """Or a pool's workers would hold a killed parent's locks."""
    while _open:
        os.close(_open.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)
