"""From a file or an object to a checked Shape, and from a mesh to a file, by format plugins."""

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from dpfm_core.config import Choice
from dpfm_core.errors import DpfmError, PluginError, first_line
from dpfm_core.formats.arrays.objects import raw_mesh, vertex_columns
from dpfm_core.formats.builtin import Volume
from dpfm_core.formats.mesh import RawMesh, checked_mesh, checked_shape
from dpfm_core.formats.parsing.advice import folder_advice, unknown_format
from dpfm_core.formats.parsing.archives import gunzip, open_zip, read_member
from dpfm_core.formats.parsing.sniffing import sniffed_suffix
from dpfm_core.formats.parsing.text import quoted, read_bytes
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Format
from dpfm_core.plugin.registry import registry
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_core.storage.streams import (
    MemoryFile,
    as_only_file,
    in_memory,
    is_content,
    is_file,
    only_file,
)

if TYPE_CHECKING:
    from dpfm_core.rigging.rig import RiggedMesh

_GZIP_START = b"\x1f\x8b\x08"
_ARCHIVE_SUFFIXES = (".gz", ".zip")


@lru_cache(maxsize=64)  # looking through the installed packages takes longer than a small file
def _format(suffix: str, revision: object) -> Format | None:
    for installed in (False, True):  # other packages are imported only for a format of theirs
        if any(f".{e.name}" == suffix for e in registry.entries("format", installed=installed)):
            return registry.create("format", Choice(name=suffix[1:]), installed=False)
    return None


def _format_of(name: PathLike) -> Format | None:
    return _format(Path(name).suffix.lower(), registry.revision)


@lru_cache(maxsize=1)
def _formats(revision: object) -> dict[str, object]:
    return {f".{entry.name}": entry.definition for entry in registry.entries("format")}


def writable_suffixes() -> tuple[str, ...]:
    return tuple(key for key, each in _formats(registry.revision).items() if hasattr(each, "write"))


class _ShapeSuffixes:
    """The extensions that mean a shape, unlike `.csv`. Plugins may add some at any time."""

    def __iter__(self) -> Iterator[str]:
        formats = _formats(registry.revision)
        return (key for key, each in formats.items() if not getattr(each, "generic", False))


SHAPE_SUFFIXES = _ShapeSuffixes()


def unpacked_name(path: PathLike) -> Path:
    """`a.ply` for `a.ply.gz`."""
    plain = Path(path)
    return plain.with_suffix("") if plain.suffix.lower() in _ARCHIVE_SUFFIXES else plain


def is_shape_name(path: PathLike) -> bool:
    return unpacked_name(path).suffix.lower() in SHAPE_SUFFIXES


def shape_name(path: PathLike) -> str | None:
    """`a` for `a.ply` and `a.ply.gz`; None unless the extension always means a shape."""
    return unpacked_name(path).stem if is_shape_name(path) else None


def _only_shape(members: list[str], path: PathLike) -> str:
    visible = [each for each in members if not PurePosixPath(each).name.startswith(".")]
    readable = [each for each in visible if _format_of(each)]
    shapes = [*filter(is_shape_name, readable)] or readable
    if len(shapes) == 1:
        return shapes[0]
    if not shapes:
        inner = f"{path}/{visible[0]}" if len(visible) == 1 else ""
        raise (
            _unknown(inner) if inner.isprintable() and inner else DpfmError(f"{path}: has no shape")
        )
    names = ", ".join(map(quoted, shapes[:3]))
    raise DpfmError(f"{path}: holds {len(shapes)} shapes ({names}); unpack it and give one")


def _unknown(name: PathLike) -> DpfmError:
    return unknown_format(name, unpacked_name(name).suffix.lower(), _formats(registry.revision))


def shape_bytes(path: PathLike) -> tuple[bytes, str, Format]:
    """A shape file's unpacked content, its name for messages, and its format."""
    if only_file() is None and os.path.isdir(path):  # noqa: PTH112 (Path's can raise)
        raise folder_advice(Path(path), is_shape_name)
    name, suffix = str(path), Path(path).suffix.lower()
    found = _format_of(unpacked_name(path) if suffix == ".gz" else path)
    if found is None and suffix != ".zip" and is_file(path):
        raise _unknown(path)  # before a huge volume is read
    data = read_bytes(path)
    if found is None and suffix == ".zip":
        archive = open_zip(data, path)
        member = _only_shape(archive.namelist(), path)
        data, found = read_member(archive, member, path), _format_of(member)
        name = f"{path}/{member}" if member.isprintable() else name
    elif data.startswith(_GZIP_START):  # by content: browsers unpack files and keep their names
        data = gunzip(data, path, sparse=isinstance(found, Volume))
    if found is None:
        raise _unknown(path)
    if not data:
        raise DpfmError(f"{name}: is empty")
    return data, name, found


@contextmanager
def _blamed_on(plugin: Format, name: str) -> Iterator[None]:
    try:
        yield
    except (DpfmError, OSError):
        raise
    except MemoryError as error:
        raise DpfmError(f"{name}: is too large for this computer's memory") from error
    except Exception as error:  # a plugin may raise anything
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise PluginError(f"{name}: the format {type(plugin).__name__} failed: {cause}") from error


def parse_shape(
    data: bytes, name: str, found: Format, attributes: bool, label: int | str | None = None
) -> RawMesh:
    # Damaged files hold any bit pattern; what matters is refused afterwards, without warnings.
    with np.errstate(all="ignore"), _blamed_on(found, name):
        if isinstance(found, Volume):
            return found.read(data, name, attributes, label)
        return raw_mesh(found.read(data, name, attributes), name)


def read_shape(path: PathLike, *, label: int | str | None = None) -> Shape:
    """The file's vertices, in its order, with polygons split into triangles.

    `label` chooses what to take from a volume. Other formats ignore it.
    """
    shape = checked_shape(parse_shape(*shape_bytes(path), False, label), str(path))
    return replace(shape, path=Path(path).absolute())


def shape_from_content(file: MemoryFile, label: int | str | None = None) -> Shape:
    """As `read_shape`. If the name has no extension, the content tells the format."""
    data, name = file.getvalue(), file.name
    if not data:
        raise DpfmError(f"{name}: is empty")
    if Path(name).suffix.lower() in ("", ".bin", ".tmp") and _format_of(name) is None:
        if (suffix := sniffed_suffix(data)) is None:
            raise DpfmError(f"{name}: its format cannot be told; name it with its extension")
        name += suffix
    with as_only_file(MemoryFile(data, name)):
        return replace(read_shape(name, label=label), path=None, content=data)


def own_file(shape: Shape) -> AbstractContextManager[object]:
    """In the block, the shape's name leads to its file, also if that was given as bytes."""
    if shape.content is None:
        return nullcontext()
    return as_only_file(MemoryFile(shape.content, shape.name))


def read_mesh(path: PathLike) -> RawMesh:
    """All that the file holds, with its polygons whole."""
    return checked_mesh(parse_shape(*shape_bytes(path), attributes=True), str(path))


def read_rig(path: PathLike) -> "RiggedMesh | None":
    """The mesh with its skeleton, weights, morph targets and clips; None if it has none of them."""
    mesh = read_mesh(path)
    return mesh.rig() if mesh.rig else None


def read_vertex_attributes(path: PathLike) -> dict[str, np.ndarray]:
    """Those the file has of "colours" (n, 3) uint8, "uv" (n, 2), and named scalars (n,)."""
    return read_mesh(path).attributes


def as_shape(thing: object, name: str = "shape", label: int | str | None = None) -> Shape:
    """A checked copy of the shape in a file, bytes or a stream, or of a Shape, arrays or a mesh.

    `name` labels messages about things that have no name of their own.
    """
    if isinstance(thing, str | os.PathLike):
        return read_shape(thing, label=label)
    if is_content(thing):
        return shape_from_content(in_memory(thing, name), label)
    if isinstance(thing, Shape) and thing.name != Shape.name:
        name = thing.name
    shape = checked_shape(mesh := raw_mesh(thing, name), name)
    given, path = (
        (thing.vertex_data, thing.path) if isinstance(thing, Shape) else (mesh.attributes, None)
    )
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise DpfmError(f"{name}: vertex_data must be a dict of names to arrays")
    count = len(shape.vertices)
    data = {key: vertex_columns(each, count, key, name).copy() for key, each in given.items()}
    content = thing.content if isinstance(thing, Shape) else None
    return replace(shape, vertex_data=data, path=path and Path(path), content=content)


def check_shape_output(path: PathLike) -> None:
    """Fail now, before any work, if no format writes files of this name."""
    if not hasattr(_format_of(path), "write"):
        raise DpfmError(f"{path}: a shape can be written as {', '.join(writable_suffixes())}")


def write_mesh(path: PathLike, mesh: RawMesh) -> None:
    check_shape_output(path)
    with atomic_file(path) as stream:
        write_mesh_to(stream, path, mesh)


def write_mesh_to(stream: BinaryIO, path: PathLike, mesh: RawMesh) -> None:
    found: Any = _format_of(path)
    with _blamed_on(found, str(path)):
        found.write(stream, mesh, str(path))
