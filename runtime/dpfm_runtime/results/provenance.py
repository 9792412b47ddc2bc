"""What a stored result belongs to: its two shapes, the model and the options."""

import hashlib
import json
import zipfile
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dpfm_core.errors import DpfmError
from dpfm_core.formats.vertex_data import with_vertex_data
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike
from dpfm_runtime.backends.sessions import installed_version

MEMBER = "provenance"  # of the .npz: one JSON text
_BYTES_LIMIT = 1 << 20
_SUMS = 24  # two exchanged vertices go unnoticed once in 2^24
_ROUNDING = 1e-4  # of a shape's radius; far above what six digits or float32 lose


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)  # a later release may add keys


class Fingerprint(_Record):
    digest: str  # of the exact vertices and triangles, or a cloud's normals, and the vertex data
    sketch: list[float] = Field(min_length=3 * _SUMS, max_length=3 * _SUMS)

    @classmethod
    def of(cls, shape: Shape) -> Self:
        return cls(digest=shape_digest(shape), sketch=_sketch(shape).tolist())

    def fits(self, shape: Shape) -> bool:
        """Whether `shape` has the same vertices in the same order, up to a file's rounding."""
        if self.digest == shape_digest(shape):
            return True
        points = shape.vertices[np.isfinite(shape.vertices).all(axis=1)]
        radius = np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))
        shift = np.linalg.norm(_sketch(shape) - self.sketch) / np.sqrt(_SUMS)
        return bool(shift <= _ROUNDING * radius)


class Recipe(_Record):
    """Equal recipes give equal results on equal shapes."""

    model: str  # a digest of the model's files
    options: dict[str, bool | float | str] = Field(default_factory=dict)  # those not at default

    def with_options(self, **options: bool | float | str) -> "Recipe":
        given = {name: value for name, value in options.items() if value is not False}
        return Recipe(model=self.model, options=self.options | given)

    def key(self) -> str:
        """For deciding whether a result can be reused, which another release's cannot."""
        return json.dumps([installed_version("dpfm-core"), self.model_dump()], sort_keys=True)

    def digest_of(self, shape: Shape) -> str:
        """What a result would record of a shape from a file, with the data that the model reads."""
        widths = json.loads(str(self.options.get("vertex_data", "{}")))
        return shape_digest(with_vertex_data(shape, widths))


class Provenance(_Record):
    source: Fingerprint
    target: Fingerprint
    recipe: Recipe | None = None  # None if no `Matcher` made the result
    model: str | None = None
    doubt: str | None = None
    stiffness: str | None = None  # of a precise match's registration

    def check(self, path: PathLike, source: Shape, target: Shape) -> None:
        """Refuse shapes other than those that the result at `path` was made for."""
        sides = [("source", self.source, source), ("target", self.target, target)]
        wrong = [(side, shape) for side, stored, shape in sides if not stored.fits(shape)]
        if not wrong:
            return
        if self.source.fits(target) and self.target.fits(source):
            raise DpfmError(
                f"{path}: the shapes are swapped: it matches {target.name} to {source.name}; "
                "give them in the order they were matched"
            )
        side, shape = wrong[0]
        raise DpfmError(
            f"{path}: made for another {side} than {shape.name}: the vertices have moved or are "
            "in another order; match the shapes again"
        )


def read_provenance(path: PathLike) -> Provenance | None:
    """None for a result of release 0.2.0 or of another tool."""
    try:
        with zipfile.ZipFile(path) as archive:
            if f"{MEMBER}.npy" not in archive.namelist():
                return None
            if archive.getinfo(f"{MEMBER}.npy").file_size > _BYTES_LIMIT:
                raise ValueError("too large")
            with archive.open(f"{MEMBER}.npy") as stream:
                text = np.lib.format.read_array(stream, allow_pickle=False).item()
    except Exception as error:  # a damaged archive fails in many ways
        raise DpfmError(f"{path}: damaged: its {MEMBER!r} cannot be read") from error
    try:
        return Provenance.model_validate_json(text)
    except ValidationError as error:
        raise DpfmError(f"{path}: damaged: its {MEMBER!r} is not valid") from error


def shape_digest(shape: Shape) -> str:
    digest = hashlib.sha256(str(len(shape.vertices)).encode())
    normals = shape.normals if shape.is_cloud and shape.normals is not None else np.empty(0)
    for values, kind in (shape.vertices, "<f8"), (shape.faces, "<i8"), (normals, "<f8"):
        digest.update(np.ascontiguousarray(values, kind).reshape(-1).data)
    for name, values in sorted(shape.vertex_data.items()):
        digest.update(f"{name}{np.shape(values)}".encode())
        digest.update(np.ascontiguousarray(values, "<f4").reshape(-1).data)
    return digest.hexdigest()


def _sketch(shape: Shape) -> np.ndarray:
    """Sums of the vertices with scrambled signs.

    Two shapes' sums differ by about the root mean square distance between vertices of the same
    number. The signs are bits of SplitMix64, because NumPy's generators may change.
    """
    bits = np.arange(1, len(shape.vertices) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    points = np.nan_to_num(shape.vertices, posinf=0, neginf=0)
    sums = [np.where(bits >> np.uint64(63 - bit) & 1, 1.0, -1.0) @ points for bit in range(_SUMS)]
    return np.ravel(sums) / np.sqrt(len(points))
