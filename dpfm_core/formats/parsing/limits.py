"""How large a shape may be. One that cannot be matched is refused before it fills the memory."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.shape import Shape

MAX_VERTICES = 50_000_000
MAX_TRIANGLES = 100_000_000
MAX_PARTS = 100_000  # of a scene, counting each instance
MAX_COORDINATE = 1e30  # fourth powers, as in squared areas, stay far from overflow
# Matching two meshes of a million vertices peaks at up to 1.1 GB; this is one shape's share.
BYTES_PER_VERTEX = 550
BYTES_PER_REGISTERED_VERTEX = 1150  # the same for a registration, which works on every vertex
_TRIANGLES_PER_VERTEX = 2  # on a closed surface
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _installed_memory() -> float:
    """In bytes: the computer's, or its container's if that is less. Unknown on Windows."""
    sizes = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)


def _memory() -> float:
    stated = os.environ.get("DPFM_MEMORY_GB")
    try:
        return float(stated) * 1e9 if stated else _installed_memory()
    except ValueError as error:
        raise DpfmError(f"DPFM_MEMORY_GB must be a number, not {stated!r}") from error


def check_parts(count: int, name: object) -> None:
    if count > MAX_PARTS:
        raise DpfmError(f"{name}: is over the limit of {MAX_PARTS:,} parts")


def check_memory(vertices: int, triangles: int, name: object) -> None:
    """Called as soon as the counts are known, which for most formats is from the header."""
    if vertices > MAX_VERTICES:
        raise DpfmError(f"{name}: {vertices:,} vertices is over the limit of {MAX_VERTICES:,}")
    if triangles > MAX_TRIANGLES:
        raise DpfmError(f"{name}: {triangles:,} faces is over the limit of {MAX_TRIANGLES:,}")
    _check_need(BYTES_PER_VERTEX, vertices, triangles, f"{name}: matching")


def check_memory_to_register(source: Shape, target: Shape) -> None:
    vertices, triangles = (
        len(source.vertices) + len(target.vertices),
        len(source.faces) + len(target.faces),
    )
    task = f"{target.name}: with {source.name}, registering their"
    _check_need(BYTES_PER_REGISTERED_VERTEX, vertices, triangles, task)


def _check_need(bytes_per_vertex: int, vertices: int, triangles: int, task: str) -> None:
    needed = bytes_per_vertex * max(vertices, triangles / _TRIANGLES_PER_VERTEX)
    if needed > (memory := _memory()):
        raise DpfmError(
            f"{task} {vertices:,} vertices and {triangles:,} triangles needs about "
            f"{needed / 1e9:.2g} GB, and this computer has {memory / 1e9:.2g}; reduce the shape, "
            "for example in MeshLab, or set DPFM_MEMORY_GB to try anyway"
        )
