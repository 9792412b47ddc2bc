"""One specimen of a study: registered and written, unless that has been done."""

import io
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import ValidationError

from dpfm_core.formats import read_shape
from dpfm_core.formats.landmarks import NamedPoints, write_landmarks
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_core.storage.names import fitting_stem, readable
from dpfm_core.storage.output_folder import OutputFolder, file_digest, key_of
from dpfm_runtime.batches.corrections import Correction, correction_file, landmark_keys
from dpfm_runtime.batches.landmarks import (
    consensus,
    point_confidences,
    template_landmarks,
    written_suffix,
)
from dpfm_runtime.batches.specimens import Record, Specimen
from dpfm_runtime.matcher import Matcher, recipe_of
from dpfm_runtime.pictures.landmarks import ShownLandmarks, labels_of
from dpfm_runtime.results.ignored import as_ignored
from dpfm_runtime.results.match import Match, view_of, warning_of
from dpfm_runtime.results.registration import fitted_suffix
from dpfm_runtime.sides import Mirror, on_either_side

if TYPE_CHECKING:
    from dpfm_core.fitting.schedules import Stiffness


@dataclass(frozen=True)
class Design:
    """What was asked of a study. It holds only paths and settings, so it can go to a worker."""

    templates: Sequence[PathLike]
    landmarks: Sequence[PathLike]
    output: Path
    stiffness: "Stiffness" = "medium"
    base: int = 0
    aligned: bool = False
    ignore: PathLike | None = None  # of the only template
    label: int | str | None = None  # in every volume
    mirror: Mirror = "auto"
    hints: PathLike | None = None  # a folder, with a file for some specimens; of the first template
    sequence: bool = False
    any_side: bool = False  # left and right are equally likely

    @property
    def folder(self) -> OutputFolder:
        return OutputFolder(self.output, "study")

    def placed(self, place: Callable[[PathLike], Path]) -> Self:
        templates, landmarks = ([*map(place, each)] for each in (self.templates, self.landmarks))
        output, ignore = place(self.output), self.ignore and place(self.ignore)
        placed = replace(self, templates=templates, landmarks=landmarks, output=output)
        return replace(placed, ignore=ignore, hints=self.hints and place(self.hints))

    def hints_of(self, name: str) -> Path | None:
        if self.hints is None:
            return None
        files = (Path(self.hints, name + suffix) for suffix in (".csv", ".tsv", ".txt"))
        return next(filter(os.path.isfile, files), None)


@dataclass(frozen=True)
class Templates:
    design: Design
    shapes: list[Shape]
    landmarks: list[NamedPoints]  # of each shape, or none
    suffixes: list[str]  # of a specimen's mesh, and of its landmarks if there are any
    ignored: np.ndarray | None

    @classmethod
    def read(cls, design: Design) -> Self:
        shapes = [read_shape(path, label=design.label) for path in design.templates]
        landmarks = template_landmarks(shapes, design.landmarks, design.base)
        suffixes = [fitted_suffix(shapes[0]), *map(written_suffix, design.landmarks[:1])]
        return cls(
            design, shapes, landmarks, suffixes, as_ignored(design.ignore, shapes[0], design.base)
        )

    def outputs_of(self, specimen: Specimen) -> list[str]:
        """A name in the output folder for each of `suffixes`, its matches, view and picture."""
        stem = fitting_stem(specimen.name, max(self.suffixes, key=len))
        picture = self.design.folder.private_name(specimen.name, ".jpg")
        hidden = [*self.matches_of(specimen), self.view_of(specimen), picture]
        return [*(stem + each for each in self.suffixes), *hidden]

    def view_of(self, specimen: Specimen) -> str:
        """The script with which the study's page draws it."""
        return self.design.folder.private_name(specimen.name, ".js")

    @property
    def names(self) -> Sequence[str]:
        return self.landmarks[0].names if self.landmarks else []

    @cached_property
    def marking(self) -> str:
        """A digest of the landmarks."""
        files = [file_digest(Path(path)) for path in self.design.landmarks]
        points = [each.points.tolist() for each in self.landmarks]
        return key_of(files, points, self.suffixes, self.design.base)

    def shown(self, record: Record) -> ShownLandmarks:
        own = self.landmarks[0].points if self.landmarks else record.places
        return ShownLandmarks(record.names, own, record.places, record.states)

    def matches_of(self, specimen: Specimen) -> list[str]:
        """Each template's precise match is kept, so that other landmarks need no new fit."""
        suffixes = (f".{number}.npz" for number in range(len(self.shapes)))
        return [self.design.folder.private_name(specimen.name, each) for each in suffixes]


class Registrar:
    """Does one process's share of the specimens. `looks` is a digest of the template's own."""

    def __init__(self, templates: Templates, looks: str, matcher: Matcher) -> None:
        self._templates, self._matcher = templates, matcher
        self._design = design = templates.design
        self._prepared = [matcher.prepare(shape) for shape in templates.shapes]
        self._recipe = recipe_of(matcher, design.aligned, design.mirror).with_options(
            precise=design.stiffness
        )
        self._settings = key_of(
            self._recipe.key(),
            looks,
            [self._recipe.digest_of(shape) for shape in templates.shapes],
            [file_digest(Path(path)) for path in design.templates],
            design.ignore and [design.base, file_digest(Path(design.ignore))],
        )

    def __call__(self, specimen: Specimen) -> Specimen:
        shape = read_shape(specimen.file, label=self._design.label)
        correction = self._correction(specimen, shape)
        hints = self._hints(specimen, correction)
        key = self._key(specimen, shape, hints)
        return self._finished(specimen, shape, key, correction) or replace(
            specimen, record=self._write(specimen, self._matches(shape, hints), key, correction)
        )

    def is_current(self, specimen: Specimen, shape: Shape) -> bool:
        """Whether its files are as a run with these settings left them."""
        hints = self._hints(specimen, self._correction(specimen, shape))
        record = self._record(specimen, self._key(specimen, shape, hints))
        return record is not None and record.marking == self._templates.marking

    def _correction(self, specimen: Specimen, shape: Shape) -> Correction:
        path = correction_file(self._design.output, specimen.name)
        return Correction.read(path, self._templates.shapes[0], shape)

    def _hints(self, specimen: Specimen, correction: Correction) -> Any:
        """Pairs, a file of them, or None."""
        if correction.hints is None:
            return self._design.hints_of(specimen.name)
        return correction.hints or None

    def _key(self, specimen: Specimen, shape: Shape, hints: Any) -> str:
        # The shape may lie partly in other files, and the file says more, such as its axes.
        key = key_of(self._settings, self._recipe.digest_of(shape), file_digest(specimen.file))
        return (
            key_of(key, file_digest(hints) if isinstance(hints, Path) else hints) if hints else key
        )

    def _is_pictured(self) -> bool:
        return True

    def _record(self, specimen: Specimen, key: str) -> Record | None:
        picture = self._templates.outputs_of(specimen)[-1]  # which is written last
        try:
            facts = self._design.folder.finished(specimen.name, key, [picture])
            return Record.model_validate(facts)
        except ValidationError:
            return None

    def _finished(
        self, specimen: Specimen, shape: Shape, key: str, correction: Correction
    ) -> Specimen | None:
        """What an earlier run left, with today's landmarks."""
        if (record := self._record(specimen, key)) is None:
            return None
        wanted = self._templates.marking, key_of(correction.landmarks)
        if (record.marking, record.correcting) == wanted:
            return replace(specimen, record=record, skipped=True)
        record = self._write(specimen, self._stored(specimen, shape), key, correction)
        return replace(specimen, record=record, skipped=True, rewritten=True)

    def _stored(self, specimen: Specimen, shape: Shape) -> list[Match]:
        stored = zip(self._templates.matches_of(specimen), self._templates.shapes, strict=True)
        return [Match.load(self._design.output / name, each, shape) for name, each in stored]

    def _matches(self, shape: Shape, hints: Any) -> list[Match]:
        target, design = self._matcher.prepare(shape), self._design
        match = partial(self._matcher.match, aligned=design.aligned, mirror=design.mirror)
        rough = [match(self._prepared[0], target, hints=hints)]
        if design.any_side:
            again = partial(match, self._prepared[0], target)
            rough[0] = on_either_side(rough[0], lambda side: again(mirror=side))
        rough += (match(each, target) for each in self._prepared[1:])
        return [each.precise(design.stiffness, ignore=self._templates.ignored) for each in rough]

    def _write(
        self, specimen: Specimen, matches: Sequence[Match], key: str, correction: Correction
    ) -> Record:
        from dpfm_runtime.pictures.image import render_fit

        design, landmarks, match = self._design, self._templates.landmarks, matches[0]
        registration, target = match.register(design.stiffness), match.target
        points, spreads, sure = np.empty((0, 3)), np.empty(0), np.empty(0)
        if landmarks:
            points, spreads = consensus(matches, landmarks)
            sure = point_confidences(matches, landmarks)
        keys = landmark_keys(self._templates.names)
        corrected = [row for row, each in enumerate(keys) if each in correction.landmarks]
        for row in corrected:
            point = correction.landmarks[keys[row]]
            points[row], spreads[row], sure[row] = point or np.nan, np.nan, 1 if point else np.nan
        centred, warning = target.vertices - np.nanmedian(target.vertices, 0), warning_of(match)
        record = Record(
            confidence=match.confidence,
            warning=warning and readable(warning),
            mirrored=registration.mirrored,
            residual=_known(registration.residual),
            size=float(np.nanmedian(np.linalg.norm(centred, axis=1))),
            with_counterpart=float(registration.has_counterpart.mean()),
            points=[None if np.isnan(point).any() else tuple(point) for point in points.tolist()],
            spreads=list(map(_known, spreads)),
            point_confidences=list(map(_known, sure)),
            largest_distance=_known(registration.largest_distance),
            folded=int(registration.folded.sum()),
            crossing=int(registration.crossing.sum()),
            marking=self._templates.marking,
            names=labels_of(self._templates.names),
            corrected=corrected,
            correcting=key_of(correction.landmarks),
        )
        picture, view = io.BytesIO(), ""
        if self._is_pictured():
            shown = self._templates.shown(record)
            render_fit(registration, match.map, shown).save(picture, "JPEG", quality=85)
            view = f"specimenLoaded({json.dumps(view_of(match, shown))});"
        names = self._templates.outputs_of(specimen)
        mesh_path, *paths, view_path, picture_path = (design.output / name for name in names)
        landmark_paths, match_paths = paths[: -len(matches)], paths[-len(matches) :]
        with design.folder.writing(specimen.name, names, key, record.model_dump()):
            registration.save(mesh_path)
            for path in landmark_paths:
                placed = replace(
                    landmarks[0].moved(points), specimen=specimen.name, confidence=sure
                )
                write_landmarks(path, placed, target, design.base)
            for path, each in zip(match_paths, matches, strict=True):
                each.save(path)
            for path, content in (view_path, view.encode()), (picture_path, picture.getvalue()):
                with atomic_file(path) as stream:
                    stream.write(content)
        return record


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
