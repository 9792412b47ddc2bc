"""Uploaded shapes, kept prepared in memory up to a size."""

import threading
from collections import OrderedDict

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.matching.prepared import Prepared, held_bytes

_WHEN_USED = 3  # a shape also comes to hold its mirror image, and the levels of a fit


class Refusal(DpfmError):
    """A mistake that has an HTTP status of its own."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class ShapeStore:
    """The least recently used go first."""

    def __init__(self, limit: float) -> None:
        self.limit, self.size = limit, 0  # bytes
        self._shapes: OrderedDict[str, tuple[Prepared, int]] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._shapes)

    def find(self, key: str) -> Prepared | None:
        with self._lock:
            if key not in self._shapes:
                return None
            self._shapes.move_to_end(key)
            return self._shapes[key][0]

    def get(self, key: str) -> Prepared:
        if (found := self.find(key)) is None:
            raise Refusal(
                404, f"{quoted(key)} is not the id of a stored shape; upload the file to /v1/shapes"
            )
        return found

    def add(self, key: str, prepared: Prepared) -> None:
        size = _WHEN_USED * held_bytes(prepared) + len(prepared.shape.content or b"")
        if size > self.limit:
            raise Refusal(
                413,
                f"{prepared.shape.name}: needs {size / 1e6:.0f} MB when prepared, and the store "
                f"holds {self.limit / 1e6:g}; raise --store-mb, or send the file with each request",
            )
        with self._lock:
            self._drop(key)
            while self.size + size > self.limit:
                self._drop(next(iter(self._shapes)))
            self._shapes[key] = prepared, size
            self.size += size

    def remove(self, key: str) -> None:
        self.get(key)
        with self._lock:
            self._drop(key)

    def _drop(self, key: str) -> None:
        self.size -= self._shapes.pop(key, (None, 0))[1]
