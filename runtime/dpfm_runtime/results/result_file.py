"""The arrays of a result's .npz, written, read and checked."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_core.storage.versions import require_version
from dpfm_runtime.results.provenance import MEMBER, Provenance
from dpfm_runtime.results.registration import Registration

_FORMAT_VERSION = 1  # members that an older release can ignore do not raise it
ARRAYS = ("map", "source_overlap", "target_overlap", "fmap", "confidence")
# Optional arrays with a row for each vertex, and the member that is as long as each.
MARKS = {"vertex_confidence": "map", "source_aside": "map", "target_aside": "target_overlap"}
_OPTIONAL = "hints", "ignored", "mirrored", "deviations"
_PLACES = ("triangle", "corners", "barycentric")
_REGISTRATION = ("fitted", "mirrored", *_PLACES, *(f"inverse_{name}" for name in _PLACES))
_FMAP_BYTES_LIMIT = 8 * 4096**2


def write_arrays(
    path: PathLike, arrays: Mapping[str, Any], origin: Provenance, registration: Registration | None
) -> None:
    """Those of `arrays` that are None are left out."""
    members = {name: value for name, value in arrays.items() if value is not None}
    if registration is not None:
        fitted = [registration.vertices, registration.mirrored]
        for places in registration.on_target, registration.on_source:
            fitted += [places.triangles, places.corners, places.weights]
        members |= dict(zip(_REGISTRATION, fitted, strict=True))
        optional = {name: getattr(registration, name) for name in ("ignored", "deviations")}
        members |= {name: value for name, value in optional.items() if value is not None}
    members |= {"format_version": _FORMAT_VERSION, MEMBER: json.dumps(origin.model_dump())}
    with atomic_file(path) as stream:
        np.savez(stream, **members)


def read_arrays(path: PathLike, vertex_count: int) -> dict[str, np.ndarray]:
    def read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
        if f"{name}.npy" not in archive.namelist():
            raise DpfmError(f"{path}: not a saved match: it has no {name!r}")
        if archive.getinfo(f"{name}.npy").file_size > _FMAP_BYTES_LIMIT + 24 * vertex_count:
            raise DpfmError(f"{path}: {name!r} is far too large for these shapes")
        with archive.open(f"{name}.npy") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
        if array.dtype.kind not in "biuf":
            raise DpfmError(f"{path}: {name!r} does not hold numbers")
        return array

    try:
        with zipfile.ZipFile(path) as archive:
            require_version(read(archive, "format_version").tolist(), _FORMAT_VERSION, path)
            names = list(ARRAYS)
            for optional in _REGISTRATION, *((name,) for name in (*_OPTIONAL, *MARKS)):
                names += optional if f"{optional[0]}.npy" in archive.namelist() else ()
            return {name: read(archive, name) for name in names}
    except OSError as error:
        raise DpfmError(f"{path}: cannot read: {error.strerror or error}") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        MemoryError,
        RuntimeError,
    ) as error:
        raise DpfmError(
            f"{path}: not a match saved as .npz, or damaged: {first_line(error)}"
        ) from error


def check_fit(path: PathLike, stored: dict[str, np.ndarray], source: Shape, target: Shape) -> None:
    indices = stored["map"]
    dimensions = [stored[name].ndim for name in ARRAYS]
    if dimensions != [1, 1, 1, 2, 0] or len(indices) != len(stored["source_overlap"]):
        raise DpfmError(f"{path}: damaged: its arrays have the wrong shapes")
    saved = len(indices), len(stored["target_overlap"])
    given = len(source.vertices), len(target.vertices)
    if saved != given:
        hint = "; give the shapes in the order they were matched" if saved == given[::-1] else ""
        raise DpfmError(
            f"{path}: made for shapes of {saved[0]:,} and {saved[1]:,} vertices, but "
            f"{source.name} and {target.name} have {given[0]:,} and {given[1]:,}{hint}"
        )
    if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= given[1]:
        raise DpfmError(f"{path}: damaged: its map does not hold vertices of {target.name}")


def stored_marks(path: PathLike, stored: Mapping[str, np.ndarray]) -> dict[str, Any]:
    marks = {name: stored[name] for name in MARKS if name in stored}
    for name, values in marks.items():
        is_mask = name.endswith("aside")
        if (
            values.shape != stored[MARKS[name]].shape
            or values.dtype.kind != ("b" if is_mask else "f")
            or not np.isfinite(values).all()
            or (is_mask and values.all())
        ):
            raise DpfmError(f"{path}: damaged: {name!r} does not describe the vertices")
    return marks


def stored_hints(path: PathLike, hints: np.ndarray, source: Shape, target: Shape) -> np.ndarray:
    counts = len(source.vertices), len(target.vertices)
    if (
        hints.shape[1:] != (2,)
        or hints.dtype.kind != "i"
        or ((hints < 0) | (hints >= counts)).any()
    ):
        raise DpfmError(f"{path}: damaged: its hints are not pairs of vertices")
    return hints


def stored_places(
    path: PathLike, arrays: Mapping[str, np.ndarray], prefix: str, count: int, shape: Shape
) -> SurfacePoints:
    """`count` points on `shape`, checked."""
    triangles, corners, weights = (arrays[prefix + name] for name in _PLACES)
    if (
        (triangles.shape, corners.shape, weights.shape) != ((count,), (count, 3), (count, 3))
        or not {triangles.dtype.kind, corners.dtype.kind} <= {"i"}
        or not ((corners >= 0) & (corners < len(shape.vertices)) & np.isfinite(weights)).all()
    ):
        raise DpfmError(f"{path}: damaged: it does not hold points on {shape.name}")
    on_faces = triangles >= 0
    if triangles.max() >= len(shape.faces) or not np.array_equal(
        shape.faces[triangles[on_faces]], corners[on_faces]
    ):
        raise DpfmError(f"{path}: made for other triangles than {shape.name} has; match again")
    return SurfacePoints(triangles, corners, weights)
