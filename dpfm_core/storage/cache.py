"""Arrays kept on disk under a hash of what they were computed from.

The cache is never the cause of a failure: an entry that cannot be read is computed again, and one
that cannot be written is dropped.
"""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.storage.files import atomic_file, remove_abandoned

FORMAT_VERSION = 1  # raise it whenever the geometry code changes what it computes
_ENTRY = re.compile(r"[0-9a-f]{40}\.npz")
_SLACK = 0.05  # of the limit: what a trim frees, and what a process writes before it looks again
Arrays = dict[str, np.ndarray]


def content_key(*parts: object) -> str:
    digest = hashlib.sha256(str(FORMAT_VERSION).encode())
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            digest.update(f"{part!r}\0".encode())
    return digest.hexdigest()[:40]


class Cache:
    def __init__(self, folder: Path, limit: float | None = None) -> None:
        self.folder = folder
        self.limit = limit  # bytes; the least recently used entries go first
        self._unchecked_room, self._is_swept = 0.0, False

    @classmethod
    def from_environment(cls) -> "Cache | None":
        from platformdirs import user_cache_path  # not loaded where the cache is off

        megabytes = os.environ.get("DPFM_CACHE_MB") or "2000"
        if not megabytes.isdecimal():
            raise DpfmError(f"DPFM_CACHE_MB must be a whole number, not {megabytes!r}")
        folder = Path(os.environ.get("DPFM_CACHE_DIR") or user_cache_path("dpfm"))
        return cls(folder, int(megabytes) * 1e6) if int(megabytes) else None

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.npz"

    def get(self, key: str, compute: Callable[[], Arrays], again: bool = False) -> Arrays:
        if again:
            with suppress(OSError):
                self.path(key).unlink()
        # Damage shows as a zip, checksum, header or key error, depending on where it falls.
        with suppress(Exception), self.path(key).open("rb") as stream, np.load(stream) as entry:
            arrays = dict(entry)
            if arrays.pop("format_version") == FORMAT_VERSION and arrays.pop("count") == len(
                arrays
            ):
                with suppress(OSError):
                    os.utime(self.path(key))
                return arrays
        arrays = compute()
        if self.limit is None or sum(each.nbytes for each in arrays.values()) < self.limit:
            header = {"format_version": FORMAT_VERSION, "count": len(arrays)}
            with suppress(DpfmError), atomic_file(self.path(key)) as draft:
                np.savez(draft, **header, **arrays)  # type: ignore[arg-type]
            self._note_written(self.path(key))
        return arrays

    def _note_written(self, path: Path) -> None:
        """Listing the folder takes as long as it is full, so it is done only now and then."""
        if not self._is_swept:
            self._is_swept = True
            remove_abandoned(self.folder)
        if self.limit is None:
            return
        with suppress(OSError):
            self._unchecked_room -= path.stat().st_size
        if self._unchecked_room < 0:
            room = self.limit - self._trim(self.limit)
            self._unchecked_room = min(room, _SLACK * self.limit)

    def _trim(self, limit: float) -> int:
        """Returns the bytes that are left."""
        entries = []
        with suppress(OSError), os.scandir(self.folder) as files:
            for file in files:
                with suppress(OSError):  # another process may be trimming too
                    if _ENTRY.fullmatch(file.name):
                        entries.append((file.stat().st_mtime, file.stat().st_size, file.path))
        total = sum(size for _, size, _ in entries)
        if total > limit:
            for _, size, path in sorted(entries)[:-1]:  # the newest is about to be used
                if total <= (1 - _SLACK) * limit:
                    break
                total -= size
                with suppress(OSError):
                    Path(path).unlink()
        return total
