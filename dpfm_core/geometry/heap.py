"""Returning freed memory to the system, between the steps on a large mesh.

glibc keeps freed arrays of up to 32 MB, apart for each thread. The next step's arrays seldom fit
those gaps, so a mesh of a million vertices would hold some 300 MB that nothing uses.
"""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_LARGE = 300_000  # vertices; with fewer, asking for the memory again costs more than it is worth


def give_back(vertex_count: float = float("inf")) -> None:
    if _trim is not None and vertex_count >= _LARGE:
        _trim(0)
