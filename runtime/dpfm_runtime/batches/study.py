"""One template, or several, registered onto every shape in a folder."""

import hashlib
import io
import logging
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import BaseModel, ValidationError

from dpfm_core.errors import DpfmError
from dpfm_core.formats import SHAPE_SUFFIXES, read_shape
from dpfm_core.formats.landmarks import (
    NamedPoints,
    landmark_suffix,
    read_landmarks,
    read_specimens,
    write_landmarks,
)
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.formats.shapes import is_shape_name, unpacked_name
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.storage.files import PathLike, atomic_file, check_writable
from dpfm_runtime.batches.workers import Workers
from dpfm_runtime.matcher import Matcher, recipe_of
from dpfm_runtime.results.match import Match, warning_of
from dpfm_runtime.results.registration import fitted_suffix

if TYPE_CHECKING:
    from dpfm_core.fitting.schedules import Stiffness

TABLE, SPREADS, SUMMARY, PAGE = "landmarks.csv", "spread.csv", "summary.csv", "index.html"
_RECORDS = ".dpfm-study"  # a hidden folder: what a rerun needs to skip a shape


class Record(BaseModel):
    """What is known of one registered shape. Lengths are in its own unit."""

    key: str  # of everything that the outputs depend on
    confidence: float
    warning: str | None
    mirrored: bool
    residual: float | None
    size: float  # the median distance from its centre
    with_counterpart: float  # share of the template's vertices
    points: list[tuple[float, float, float] | None]  # the landmarks
    spreads: list[float | None]  # of each, among the templates


@dataclass(frozen=True)
class Specimen:
    name: str
    file: Path
    record: Record | None = None
    skipped: bool = False
    problem: str | None = None


class Study:
    """The templates and the place of the results. The meshes come from the first template."""

    def __init__(
        self,
        templates: Sequence[PathLike],
        landmark_files: Sequence[PathLike],
        output: Path,
        stiffness: "Stiffness" = "medium",
        base: int = 0,
    ) -> None:
        self.output, self._stiffness, self._base = output, stiffness, base
        self._template_files, self._landmark_files = templates, landmark_files
        self.templates = [read_shape(path) for path in templates]
        self.landmarks = _template_landmarks(self.templates, landmark_files, base)
        self._suffixes = [fitted_suffix(self.templates[0])]
        if landmark_files:
            suffix = landmark_suffix(landmark_files[0])
            # A .txt would hold vertex numbers, and lose the places between them.
            self._suffixes.append(".csv" if suffix in (None, ".txt") else str(suffix))
        self._inputs = [*templates, *landmark_files]

    def specimens_in(self, folder: Path) -> list[Specimen]:
        """Raises if their results could not be written."""
        specimens = _specimens(folder)
        if self.output.exists() and self.output.samefile(folder):
            raise DpfmError(
                f"{self.output}: holds the shapes; choose another folder for the results"
            )
        shared = [self.output / name for name in (TABLE, SPREADS, SUMMARY, PAGE)]
        for path in [*shared, *(path for each in specimens for path in self._outputs(each))]:
            if path.exists() or path is shared[0]:
                check_writable(path, self._inputs)
        return specimens

    def _outputs(self, specimen: Specimen) -> list[Path]:
        return [self.output / f"{specimen.name}{suffix}" for suffix in self._suffixes]

    def mesh_of(self, specimen: Specimen) -> Path:
        return self._outputs(specimen)[0]

    def picture_of(self, specimen: Specimen) -> Path:
        return self.output / _RECORDS / f"{specimen.name}.jpg"

    def run(self, specimens: Sequence[Specimen], workers: Workers) -> Iterator[Specimen]:
        """Each specimen in turn, with its record or its problem."""
        setup: Callable[[Matcher], Callable[[Specimen], Specimen]] = self.registrar
        if workers.executor is not None:  # each worker reads the templates for itself
            files = self._template_files, self._landmark_files
            places = [*([*map(workers.path, each)] for each in files), workers.path(self.output)]
            setup = partial(_registrar, (*places, self._stiffness, self._base))
        # A task that is run again finds its own result, which no earlier run made.
        begun = [os.path.lexists(self._record_of(each)) for each in specimens]
        sent = [replace(each, file=workers.path(each.file)) for each in specimens]
        results = workers.run(setup, sent, _failed)
        return (
            replace(result, file=given.file, skipped=result.skipped and earlier)
            for result, given, earlier in zip(results, specimens, begun, strict=True)
        )

    def registrar(self, matcher: Matcher) -> Callable[[Specimen], Specimen]:
        """The function that registers one specimen, with the templates prepared."""
        templates = [matcher.prepare(shape) for shape in self.templates]
        recipe = recipe_of(matcher).with_options(precise=self._stiffness, base=str(self._base))
        settings = hashlib.sha256(recipe.model_dump_json().encode())
        for path in self._inputs:
            settings.update(hashlib.sha256(read_bytes(path)).digest())

        def data_beside(path: PathLike) -> bytes:
            """What the model reads of a shape may be in other files than the shape's own."""
            reads_data = "vertex_data" in recipe.options
            return recipe.digest_of(read_shape(path)).encode() if reads_data else b""

        settings.update(b"".join(map(data_beside, self._template_files)))

        def finish(specimen: Specimen) -> Specimen:
            content = read_bytes(specimen.file) + data_beside(specimen.file)
            key = hashlib.sha256(settings.digest() + content).hexdigest()
            if record := self._finished(specimen, key):
                return replace(specimen, record=record, skipped=True)
            target = matcher.prepare(specimen.file)
            matches = [matcher.match(each, target).precise(self._stiffness) for each in templates]
            return replace(specimen, record=self._write(specimen, matches, key))

        return finish

    def _record_of(self, specimen: Specimen) -> Path:
        return self.output / _RECORDS / f"{specimen.name}.json"

    def _finished(self, specimen: Specimen, key: str) -> Record | None:
        with suppress(OSError, ValidationError):
            record = Record.model_validate_json(self._record_of(specimen).read_bytes())
            outputs = [*self._outputs(specimen), self.picture_of(specimen)]
            if record.key == key and all(path.is_file() for path in outputs):
                return record
        return None

    def _write(self, specimen: Specimen, matches: Sequence[Match], key: str) -> Record:
        from dpfm_runtime.pictures.image import render_fit

        match, (mesh_path, *landmark_paths) = matches[0], self._outputs(specimen)
        registration, target = match.register(self._stiffness), match.target
        # The record goes first and comes back last, so a kill between leaves the shape unfinished.
        self._record_of(specimen).unlink(missing_ok=True)
        registration.save(mesh_path)
        points, spreads = np.empty((0, 3)), np.empty(0)
        for path in landmark_paths:
            points, spreads = consensus(matches, self.landmarks)
            write_landmarks(path, self.landmarks[0].moved(points), target, self._base)
        picture = io.BytesIO()
        render_fit(registration, match.map, points).save(picture, "JPEG", quality=85)
        centred = target.vertices - np.nanmedian(target.vertices, axis=0)
        record = Record(
            key=key,
            confidence=match.confidence,
            warning=warning_of(match),
            mirrored=registration.mirrored,
            residual=_known(registration.residual),
            size=float(np.nanmedian(np.linalg.norm(centred, axis=1))),
            with_counterpart=float(registration.has_counterpart.mean()),
            points=[None if np.isnan(point).any() else tuple(point) for point in points.tolist()],
            spreads=list(map(_known, spreads)),
        )
        for path, content in [
            (self.picture_of(specimen), picture.getvalue()),
            (self._record_of(specimen), record.model_dump_json().encode()),
        ]:
            with atomic_file(path) as stream:
                stream.write(content)
        return record


def _registrar(arguments: tuple, matcher: Matcher) -> Callable[[Specimen], Specimen]:
    return Study(*arguments).registrar(matcher)


def _failed(specimen: Specimen, cause: str) -> Specimen:
    return replace(specimen, problem=cause)


def consensus(
    matches: Sequence[Match], landmarks: Sequence[NamedPoints]
) -> tuple[np.ndarray, np.ndarray]:
    """The templates' median landmarks (m, 3) on their common target, and the spread (m,) of each.

    The spread is the estimates' root mean square distance from their median. Doubtful matches
    have a say only if all are doubtful. What most templates cannot place is nan.
    """
    voters = [at for at, match in enumerate(matches) if match.confidence >= WARNING_LEVEL]
    voters = voters or list(range(len(matches)))
    estimates = np.ma.stack(
        [matches[at].transfer_points(landmarks[at].points, to="target") for at in voters]
    )
    asked = np.sum([~landmarks[at].missing for at in voters], axis=0)
    answers = estimates.count(axis=0)[:, 0]
    placed = (answers > 0) & (2 * answers >= asked)
    median = np.ma.median(estimates, axis=0)
    spreads = np.ma.filled(((estimates - median) ** 2).sum(axis=2).mean(axis=0), np.nan) ** 0.5
    points, target = np.where(placed[:, None], np.ma.getdata(median), np.nan), matches[0].target
    if len(voters) > 1 and not target.is_cloud:
        points[placed] = SurfacePoints.closest(target, points[placed]).blend(target.vertices)
    return points, np.where(placed & (answers > 1), spreads, np.nan)


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _specimens(folder: Path) -> list[Specimen]:
    """Named by their files' stems, or with the extension too where those would clash."""
    try:
        files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise DpfmError(f"{folder}: cannot read: {error.strerror}") from error
    files = [path for path in files if is_shape_name(path) and not path.is_dir()]
    if not files:
        raise DpfmError(f"{folder}: holds no shape files ({', '.join(SHAPE_SUFFIXES)})")
    stems = [unpacked_name(path).stem for path in [*files, *map(Path, (TABLE, SPREADS, SUMMARY))]]
    uses = Counter(map(str.casefold, stems))
    names = [
        stem if uses[stem.casefold()] == 1 else path.name
        for path, stem in zip(files, stems, strict=False)
    ]
    name, count = Counter(name.casefold() for name in names).most_common(1)[0]
    if count > 1:
        raise DpfmError(f"{folder}: several shapes would be written as {name}; rename one")
    return [Specimen(name, path) for name, path in zip(names, files, strict=True)]


def _template_landmarks(
    templates: Sequence[Shape], files: Sequence[PathLike], base: int
) -> list[NamedPoints]:
    """One set for each template, all in the first one's order."""
    if len(files) == 1 < len(templates) and len(read_specimens(files[0])) > 1:
        files = list(files) * len(templates)
    if len(files) != len(templates) and (files or len(templates) > 1):
        raise DpfmError(
            f"give --landmarks once for each template, in their order: there are {len(templates)} "
            f"templates and {len(files)} landmark files"
        )
    sets = [
        read_landmarks(path, shape, base) for path, shape in zip(files, templates, strict=False)
    ]
    for at, (path, own) in enumerate(zip(files, sets, strict=True)):
        wanted, names = list(sets[0].names), list(own.names)
        if len(names) != len(wanted):
            raise DpfmError(f"{path}: has {len(names)} landmarks, but {files[0]} has {len(wanted)}")
        if set(names) == set(wanted) and len(set(names)) == len(names):
            sets[at] = (
                NamedPoints(wanted, own.points[[names.index(name) for name in wanted]])
                if at
                else own
            )
        elif names != wanted:
            logging.getLogger("dpfm").info(
                "%s: other names than %s; going by order", path, files[0]
            )
    return sets
