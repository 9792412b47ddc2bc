"""An atlas, and `atlas.npz`. The shape readers take that file for its mean."""

import io
import zipfile
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.npy import parse_npy
from dpfm_core.formats.parsing.archives import open_zip, read_member
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.formats.shapes import own_file
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_core.storage.versions import require_version

FORMAT_VERSION = 1
_MARK = "modes.npy"  # with a version, what tells an atlas from other arrays of a mesh


@dataclass(frozen=True, eq=False)
class Atlas:
    """Of s specimens. Lengths are in their unit, and are root mean squares over the surface."""

    vertices: np.ndarray  # (n, 3) the mean, at the specimens' mean size
    faces: np.ndarray  # (f, 3)
    modes: np.ndarray  # (k, n, 3) each of length 1; a specimen is the mean + its scores @ these
    variances: np.ndarray  # (k,)
    names: np.ndarray  # (s,)
    scores: np.ndarray  # (s, k)
    sizes: np.ndarray  # (s,) centroid sizes
    with_size: bool  # if not, each specimen was brought to the mean size
    unexplained: float  # how far the modes stay from a specimen that they were not made from

    def save(self, path: PathLike) -> None:
        members = {each.name: getattr(self, each.name) for each in fields(self)}
        with atomic_file(path) as stream:
            np.savez(stream, format_version=FORMAT_VERSION, **members)


def read_atlas(path: PathLike) -> Atlas:
    archive = open_zip(read_bytes(path), path)

    def read(name: str) -> np.ndarray:
        return parse_npy(read_member(archive, f"{name}.npy", path), str(path))

    require_version(read("format_version").tolist(), FORMAT_VERSION, path)
    stored = {each.name: read(each.name) for each in fields(Atlas)}
    n, k, s = (stored[name].size for name in ("vertices", "variances", "sizes"))
    shapes = {"vertices": (n // 3, 3), "modes": (k, n // 3, 3), "variances": (k,)}
    shapes |= {"scores": (s, k), "sizes": (s,), "with_size": (), "unexplained": ()}
    for name, shape in shapes.items():
        array = stored[name]
        is_sound = array.shape == shape and array.dtype.kind in "biuf" and np.isfinite(array).all()
        if not is_sound or (name in ("variances", "sizes") and (s < 2 or (array <= 0).any())):
            raise DpfmError(f"{path}: damaged: {name!r} does not describe an atlas")
    with_size, unexplained = bool(stored.pop("with_size")), float(stored.pop("unexplained"))
    return Atlas(**stored, with_size=with_size, unexplained=unexplained)


def atlas_of(shape: Shape) -> Atlas | None:
    """The atlas whose mean this is, if it was read from one and has not been changed."""
    return kept(shape, _atlas_of)


def _atlas_of(shape: Shape) -> Atlas | None:
    path = shape.path if shape.content is None else Path(shape.name)
    if path is None or path.suffix.lower() != ".npz":
        return None
    members: list[str] = []
    file = path if shape.content is None else io.BytesIO(shape.content)
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        members = archive.namelist()
    if not {_MARK, "format_version.npy"} <= set(members):
        return None
    with own_file(shape):
        atlas = read_atlas(path)
    return atlas if np.array_equal(atlas.vertices, shape.vertices) else None
