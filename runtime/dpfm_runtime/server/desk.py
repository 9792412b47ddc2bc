"""A finished study, open for corrections. Each is saved, and applied as a rerun would apply it."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from dpfm_core.errors import DpfmError
from dpfm_core.formats import read_shape
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import atomic_file
from dpfm_core.storage.output_folder import file_digest
from dpfm_runtime.batches.corrections import Correction, correction_file, landmark_keys
from dpfm_runtime.batches.registrar import Design, Registrar
from dpfm_runtime.batches.specimens import Record, Specimen
from dpfm_runtime.batches.study import Study
from dpfm_runtime.batches.study_file import read_study_file
from dpfm_runtime.batches.workers import Workers
from dpfm_runtime.hints import as_hints
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.reports.study import doubts_of, write_study
from dpfm_runtime.reports.study_page import card, heading, study_page
from dpfm_runtime.results.match import Match, view_of
from dpfm_runtime.server.store import Refusal

if TYPE_CHECKING:
    from dpfm_runtime.server.forms import CorrectionForm, LandmarkMove

_OUTDATED = "the study's files have changed since it was run; run its command again"


class Desk:
    """Of `options`, only those that change no result count. The study has its own."""

    def __init__(self, output: Path, options: Mapping[str, Any]) -> None:
        self._output, self._lock = output, threading.Lock()
        self._own = {name: options[name] for name in ("device", "threads") if name in options}
        self._take_up()

    def _take_up(self) -> None:
        self._stored = stored = read_study_file(self._output)
        self._digests, self._study = _digests(stored.design), Study(stored.design)
        self._study.resume(stored)
        self._options = {**stored.options, **self._own, "cache": False}
        self._registrar: Registrar | None = None

    def _specimens(self) -> list[Specimen]:
        """As they are on disk, where a rerun may have changed them."""
        stored, found = read_study_file(self._output), []
        for each in stored.specimens:
            if not each.problem:
                try:
                    record = Record.model_validate(stored.design.folder.facts(each.name))
                    each = replace(each, record=record)
                except ValidationError:
                    each = replace(each, problem=_OUTDATED)
            found.append(each)
        if stored != self._stored or _digests(stored.design) != self._digests:
            self._take_up()
        return found

    def page(self) -> Iterator[bytes]:
        with self._lock:
            specimens = self._specimens()
            return study_page(self._study, specimens, doubts_of(specimens), served=True)

    def view(self, name: str) -> dict[str, Any]:
        with self._lock:
            specimen = _named(self._specimens(), name)
            return self._view(specimen, self._shape_of(specimen))

    def _shape_of(self, specimen: Specimen) -> Shape:
        return read_shape(specimen.file, label=self._study.design.label)

    def _view(self, specimen: Specimen, shape: Shape) -> dict[str, Any]:
        templates = self._study.templates
        if specimen.record is None or specimen.record.marking != templates.marking:
            raise Refusal(409, _OUTDATED)
        stored = self._output / templates.matches_of(specimen)[0]
        match = Match.load(stored, templates.shapes[0], shape)
        return view_of(match, templates.shown(specimen.record))

    def correct(self, name: str, change: "CorrectionForm") -> dict[str, Any]:
        with self._lock:
            specimens = self._specimens()
            specimen = _named(specimens, name)
            shape = self._shape_of(specimen)
            if self._study.design.sequence:  # later frames start from this one
                with self._study.opened(self._stored.folder) as found:
                    self._changed(specimen, shape, change)
                    specimens = [*self._study.run(found, Workers(self._options))]
                    write_study(self._study, specimens)
            else:
                with self._study.design.folder.claimed({}):
                    done = self._refitted(specimen, shape, change)
                    specimens = [done if each is specimen else each for each in specimens]
                    write_study(self._study, specimens)
            specimen, doubts = _named(specimens, name), doubts_of(specimens)
            return {
                "view": self._view(specimen, shape),
                "card": card(self._study, specimen, doubts[name], served=True),
                "heading": heading(specimens, doubts),
            }

    def _refitted(self, specimen: Specimen, shape: Shape, change: "CorrectionForm") -> Specimen:
        self._registrar = self._registrar or self._study.registrar(Matcher(**self._options))
        if not self._registrar.is_current(specimen, shape):  # else it would differ from the others
            raise Refusal(409, _OUTDATED)
        path = correction_file(self._output, specimen.name)
        before = path.read_bytes() if path.is_file() else None
        self._changed(specimen, shape, change)
        try:
            return self._registrar(specimen)
        except Exception:  # what cannot be applied would fail every rerun too
            with suppress(OSError):
                path.unlink()
            if before is not None:
                with atomic_file(path) as stream:
                    stream.write(before)
            raise

    def _changed(self, specimen: Specimen, shape: Shape, change: "CorrectionForm") -> None:
        templates, path = self._study.templates, correction_file(self._output, specimen.name)
        correction = Correction.read(path, templates.shapes[0], shape)
        keys = landmark_keys(templates.names)
        for row in change.restore, change.move.landmark if change.move else None:
            if row is not None and row >= len(keys):
                raise DpfmError(f"landmark: {row} is not one of the study's {len(keys)}")
        if change.hints is not None:
            as_hints(change.hints, templates.shapes[0], shape)
            correction.hints = change.hints
        if change.restore is not None:
            correction.landmarks.pop(keys[change.restore], None)
        if change.move is not None:
            correction.landmarks[keys[change.move.landmark]] = _place(change.move, shape)
        correction.write(path, templates.shapes[0], shape)


def _digests(design: Design) -> list[str | None]:
    """Of the files that are read only once."""
    files = [*design.templates, *design.landmarks, design.ignore]
    return [file_digest(Path(each)) for each in files if each]


def _named(specimens: list[Specimen], name: str) -> Specimen:
    found = next((each for each in specimens if each.name == name), None)
    if found is None or found.record is None:
        raise Refusal(404, f"the study has no fit of {quoted(name)}")
    return found


def _place(move: "LandmarkMove", shape: Shape) -> tuple[float, float, float] | None:
    if not move.vertices:
        return None
    is_known = all(0 <= each < len(shape.vertices) for each in move.vertices)
    is_blend = len(move.weights) == len(move.vertices) and sum(move.weights) > 0
    if not (is_known and is_blend and np.isfinite(shape.vertices[move.vertices]).all()):
        raise DpfmError(f"move: needs vertices of {Path(shape.name).name}, and a weight for each")
    point = np.average(shape.vertices[move.vertices], axis=0, weights=move.weights)[None]
    if not shape.is_cloud:  # a thinned view's triangles cut corners
        point = SurfacePoints.closest(shape, point).blend(shape.vertices)
    x, y, z = point[0].tolist()
    return x, y, z
