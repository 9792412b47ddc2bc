"""A study's shapes: which files of a folder they are, their names, and what is known of each."""

import os
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from dpfm_core.errors import DpfmError
from dpfm_core.formats import SHAPE_SUFFIXES, read_shape
from dpfm_core.formats.landmarks import landmark_suffix
from dpfm_core.formats.shapes import is_shape_name, unpacked_name
from dpfm_core.storage.files import PathLike
from dpfm_core.storage.names import comparable, name_digest, readable
from dpfm_runtime.pictures.landmarks import CORRECTED, DISPUTED, landmark_states

_MAYBE_SHAPES = (".mat", ".npz", ".npy", ".pts", ".zip")  # their content decides
_SHAPES_OWN_FILES = (".mtl", ".bin", ".png", ".jpg", ".jpeg")
_LEAST_CLOUD = 200  # fewer points in such a file are landmarks
_DISPUTED = 0.1  # of a shape's radius; such a spread is a doubt even if every shape has it


class Record(BaseModel):
    """What is known of one registered shape. Lengths are in its own unit."""

    confidence: float
    warning: str | None
    mirrored: bool
    residual: float | None
    size: float  # the median distance from its centre
    with_counterpart: float  # share of the template's vertices
    points: list[tuple[float, float, float] | None]  # the landmarks
    spreads: list[float | None]  # of each, among the templates
    point_confidences: list[float | None]
    largest_distance: float | None
    folded: int  # triangles
    crossing: int
    marking: str  # a digest of the templates' landmarks
    names: list[str]  # of the landmarks
    corrected: list[int]  # those that a person has placed, or marked as missing
    correcting: str  # a digest of where

    @property
    def places(self) -> np.ndarray:
        """(m, 3) `points`, with nan for the missing."""
        return np.array([point or [np.nan] * 3 for point in self.points]).reshape(-1, 3)

    @property
    def mean_spread(self) -> float | None:
        known = [each for each in self.spreads if each is not None]
        return float(np.mean(known)) if known else None

    @property
    def states(self) -> list[str]:
        states = landmark_states(self.places, np.array(self.point_confidences, float))
        for row, spread in enumerate(self.spreads[: len(states)]):
            if row in self.corrected:
                states[row] = CORRECTED
            elif (spread or 0) > _DISPUTED * self.size:
                states[row] = DISPUTED
        return states

    def named(self, state: str) -> str:
        """The landmarks in that state, in words."""
        rows = zip(self.names, self.states, strict=True)
        return ", ".join(name for name, each in rows if each == state)


@dataclass(frozen=True)
class Specimen:
    name: str
    file: Path
    record: Record | None = None
    skipped: bool = False  # an earlier run had fitted it
    rewritten: bool = False  # even so, since the landmarks have changed
    problem: str | None = None


def find_specimens(
    folder: Path, reserved: Iterable[str], accounted: Collection[PathLike]
) -> tuple[list[Specimen], dict[str, str]]:
    """The specimens, and by name why each other entry is left out.

    No specimen gets a `reserved` name. Nothing is said of `accounted` paths, nor of textures.
    """
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise DpfmError(f"{folder}: cannot read: {error.strerror}") from error
    files = {path for path in entries if is_shape_name(path) and not path.is_dir()}
    stems, known = set(map(_stem, files)), set(map(os.path.realpath, accounted))
    left_out = {}
    for path in entries:
        if path in files or os.path.realpath(path) in known:
            continue
        if (reason := _why_not_a_specimen(path, stems)) is None:
            files.add(path)
        elif path.suffix.lower() not in _SHAPES_OWN_FILES:
            left_out[readable(path.name)] = readable(reason)
    if not files:
        first = "".join(f"; {name}: {reason}" for name, reason in [*left_out.items()][:1])
        raise DpfmError(f"{folder}: holds no shape files ({', '.join(SHAPE_SUFFIXES)}){first}")
    return _named(sorted(files), reserved), left_out


def _stem(path: Path) -> str:
    plain = unpacked_name(path)
    is_packed_file = is_shape_name(plain) or plain.suffix.lower() in _MAYBE_SHAPES
    return plain.stem if is_packed_file else path.stem


def _why_not_a_specimen(path: Path, stems: Collection[str]) -> str | None:
    if path.is_dir():
        return "a folder"
    if not {path.suffix.lower(), unpacked_name(path).suffix.lower()} & set(_MAYBE_SHAPES):
        return "a table or landmarks" if landmark_suffix(path) else "not a known shape format"
    stem = _stem(path)
    if stem in stems or (path.suffix == ".npy" and stem.rpartition(".")[0] in stems):
        return "named after another shape"
    if not path.is_file():  # reading a pipe would never end
        return "not an ordinary file"
    try:
        shape = read_shape(path)
    except DpfmError as error:
        return str(error).removeprefix(f"{path}: ")
    is_few = shape.is_cloud and len(shape.vertices) < _LEAST_CLOUD
    return "too few points for a shape" if is_few else None


def _named(files: list[Path], reserved: Iterable[str]) -> list[Specimen]:
    """By their files' stems; where those clash, with the extension, and then with a tag."""
    names, taken = [readable(_stem(path)) for path in files], [*reserved]
    for longer in (lambda name: name, lambda name: f"{name}~{name_digest(name)[:8]}"):
        uses = Counter(map(comparable, [*names, *taken]))
        names = [
            name if uses[comparable(name)] == 1 else readable(longer(path.name))
            for name, path in zip(names, files, strict=True)
        ]
    return [Specimen(name, path) for name, path in zip(names, files, strict=True)]
