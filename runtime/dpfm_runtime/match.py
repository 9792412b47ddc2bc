"""The result of matching two shapes, and the files it is kept in."""

import json
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.transfer import carry, carry_landmarks, in_overlap, invert_map
from dpfm_core.storage.files import PathLike, atomic_file, check_writable
from dpfm_core.storage.versions import require_version
from dpfm_runtime.provenance import Fingerprint, Provenance, Recipe, read_provenance

OUTPUT_SUFFIXES = (".npz", ".map", ".ply", ".png", ".html")
_FORMAT_VERSION = 1
_ARRAYS = ("map", "source_overlap", "target_overlap", "fmap")
_FMAP_BYTES_LIMIT = 8 * 4096**2
_USUAL_DOUBT = "the shapes may have little in common, or not be of the kind that the model knows"

Side = Literal["source", "target"]


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Fail now, before any work, if `Match.save` could not write `path`."""
    if Path(path).suffix.lower() not in OUTPUT_SUFFIXES:
        raise DpfmError(f"{path}: unknown output format; use {', '.join(OUTPUT_SUFFIXES)}")
    check_writable(path, inputs)


@dataclass(frozen=True, eq=False, repr=False)
class Match:
    """Which point of `source` is which point of `target`, by the vertices of the user's files."""

    map: np.ndarray  # (n_source,) the best target vertex, outside the overlap too
    source_overlap: np.ndarray  # (n_source,) probability of existing on the target
    target_overlap: np.ndarray  # (n_target,) probability of existing on the source
    fmap: np.ndarray  # (k, k) target coefficients -> source coefficients
    confidence: float
    source: Shape
    target: Shape
    model: str | None = None  # the name of the model that ran
    doubt: str | None = None  # why the confidence is low
    recipe: Recipe | None = None  # not public

    def __repr__(self) -> str:
        sides = [
            f"{Path(shape.name).name!r} ({len(overlap):,} vertices, "
            f"{in_overlap(overlap).mean():.0%} in the overlap)"
            for shape, overlap in [
                (self.source, self.source_overlap),
                (self.target, self.target_overlap),
            ]
        ]
        return f"<Match {sides[0]} -> {sides[1]}, confidence {self.confidence:.2f}>"

    def _repr_html_(self) -> str:
        from dpfm_runtime.pictures import notebook_frame

        return notebook_frame(*self._pictured(), self.confidence, warning_of(self))

    def save(self, path: PathLike) -> None:
        """Write the match in the format that the extension names: .npz, .map, .ply, .png, .html."""
        check_output(path, [self.source.name, self.target.name])
        suffix = Path(path).suffix.lower()
        if suffix == ".npz":
            with atomic_file(path) as stream:
                np.savez(
                    stream,
                    **{name: getattr(self, name) for name in _ARRAYS},
                    confidence=float(self.confidence),
                    format_version=_FORMAT_VERSION,
                    provenance=json.dumps(self._provenance().model_dump()),
                )
        elif suffix == ".map":
            from dpfm_core.formats import write_indices

            write_indices(path, np.where(in_overlap(self.source_overlap), self.map, -1))
        else:
            self._save_picture(path, suffix)

    def _provenance(self) -> Provenance:
        return Provenance(
            source=Fingerprint.of(self.source),
            target=Fingerprint.of(self.target),
            recipe=self.recipe,
            model=self.model,
            doubt=self.doubt,
        )

    def _save_picture(self, path: PathLike, suffix: str) -> None:
        from dpfm_core import formats
        from dpfm_runtime import pictures

        if suffix == ".ply":
            both, colours = pictures.coloured_pair(*self._pictured())
            formats.write_ply(path, both, colours)
        elif suffix == ".png":
            image = pictures.render_match(*self._pictured())
            with atomic_file(path) as stream:
                image.save(stream, "PNG")
        else:
            page = pictures.match_page(*self._pictured(), self.confidence, warning_of(self))
            with atomic_file(path) as stream:
                stream.write(page.encode())

    def _pictured(self) -> tuple[Shape, Shape, np.ndarray, np.ndarray, np.ndarray]:
        return self.source, self.target, self.map, self.source_overlap, self.target_overlap

    @classmethod
    def load(cls, path: PathLike, source: object, target: object) -> Self:
        """Read a saved .npz, given its two shapes as paths, (vertices, faces) or meshes."""
        from dpfm_core.formats import as_shape

        shapes = as_shape(source), as_shape(target)
        stored = _read_arrays(path, max(len(shape.vertices) for shape in shapes))
        _check_fit(path, stored, *shapes)
        match = cls(
            stored["map"].astype(np.int64),
            stored["source_overlap"],
            stored["target_overlap"],
            stored["fmap"],
            float(stored["confidence"]),
            *shapes,
        )
        if (origin := read_provenance(path)) is None:
            return match
        origin.check(path, *shapes)
        return replace(match, model=origin.model, doubt=origin.doubt, recipe=origin.recipe)

    def transfer(self, values: ArrayLike, *, to: Side | None = None) -> np.ma.MaskedArray:
        """Carry labels, scalars, colours or UVs, one row a vertex, to the other shape.

        Rows outside the overlap are masked. `to` names the receiving shape, and is needed only
        when both have the same number of vertices.
        """
        rows = np.asanyarray(values)
        side = receiving_side(len(rows) if rows.ndim else 0, self.source, self.target, to, "values")
        if side == "source":
            return carry(rows, self.map, self.source_overlap)
        return carry(rows, self._inverse(), self.target_overlap)

    def transfer_landmarks(self, vertices: ArrayLike, *, to: Side) -> np.ma.MaskedArray:
        """The vertices of `to` that match these vertices of the other shape.

        Landmarks outside the overlap are masked.
        """
        if _checked_side(to) == "target":
            return carry_landmarks(vertices, self.map, self.source_overlap, self.source.name)
        return carry_landmarks(vertices, self._inverse(), self.target_overlap, self.target.name)

    def _inverse(self) -> np.ndarray:
        return invert_map(self.source, self.target, self.map, self.source_overlap)


def warning_of(match: Match) -> str | None:
    """What to tell whoever uses a doubtful match, in the log and on its page."""
    if match.confidence >= WARNING_LEVEL:
        return match.doubt
    cause = match.doubt or _USUAL_DOUBT
    return f"the match is probably wrong (confidence {match.confidence:.2f}); {cause}"


def _checked_side(to: Side) -> Side:
    if to not in ("source", "target"):
        raise DpfmError(f'to must be "source" or "target", not {to!r}')
    return to


def receiving_side(rows: int, source: Shape, target: Shape, to: Side | None, name: object) -> Side:
    """The shape that per-vertex data of this length goes to."""
    givers: dict[Side, Shape] = {"target": source, "source": target}
    if to is not None:
        givers = {to: givers[_checked_side(to)]}
    fitting = [side for side, giver in givers.items() if len(giver.vertices) == rows]
    if not fitting:
        counts = " and ".join(f"{each.name} has {len(each.vertices):,}" for each in givers.values())
        one_over = any(len(each.vertices) == rows - 1 for each in givers.values())
        hint = "; if the first row is a heading, remove it" if one_over else ""
        raise DpfmError(f"{name}: {rows:,} rows, but {counts} vertices{hint}")
    if len(fitting) > 1:
        raise DpfmError(
            f"{name}: both shapes have {rows:,} vertices, so name the one that receives the data: "
            '--to source or --to target (in Python, to="source" or to="target")'
        )
    return fitting[0]


def _read_arrays(path: PathLike, vertex_count: int) -> dict[str, np.ndarray]:
    def read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
        if f"{name}.npy" not in archive.namelist():
            raise DpfmError(f"{path}: not a saved match: it has no {name!r}")
        if archive.getinfo(f"{name}.npy").file_size > _FMAP_BYTES_LIMIT + 8 * vertex_count:
            raise DpfmError(f"{path}: {name!r} is far too large for these shapes")
        with archive.open(f"{name}.npy") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
        if array.dtype.kind not in "biuf":
            raise DpfmError(f"{path}: {name!r} does not hold numbers")
        return array

    try:
        with zipfile.ZipFile(path) as archive:
            require_version(read(archive, "format_version").tolist(), _FORMAT_VERSION, path)
            return {name: read(archive, name) for name in (*_ARRAYS, "confidence")}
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


def _check_fit(path: PathLike, stored: dict[str, np.ndarray], source: Shape, target: Shape) -> None:
    indices = stored["map"]
    dimensions = [stored[name].ndim for name in (*_ARRAYS, "confidence")]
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
