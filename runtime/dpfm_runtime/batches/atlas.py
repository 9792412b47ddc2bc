"""From a folder to an atlas: studies, each of which starts from the mean of the one before."""

import logging
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.fitting.warp import Warp
from dpfm_core.formats import read_shape, write_moved
from dpfm_core.formats.landmarks import (
    NamedPoints,
    read_landmarks,
    write_landmarks,
)
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.formats.tables.groups import read_groups
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.transfer import without_gaps
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_core.storage.output_folder import file_digest
from dpfm_runtime.batches.landmarks import written_suffix
from dpfm_runtime.batches.registrar import Design
from dpfm_runtime.batches.sample import FEWEST, REFLECTION, Sample, sample_of
from dpfm_runtime.batches.specimens import Specimen, find_specimens
from dpfm_runtime.batches.study import RESERVED, Study, check_hints_folder
from dpfm_runtime.batches.typical import measured, most_typical, subject_of
from dpfm_runtime.batches.workers import Workers
from dpfm_runtime.reports.atlas import FITS, MEAN, AtlasFolder
from dpfm_runtime.reports.study import write_study
from dpfm_runtime.sides import Mirror

_ROUNDS = 2  # before the last; a further one changes the mean by little
_SEARCHED = 50  # shapes in those rounds, whose mean is then as good a template as that of all
_log = logging.getLogger("dpfm")

# Does a batch's items on the caller's workers, and lists the results.
Run = Callable[
    [Callable[[Sequence[Any], Workers], Generator[Any, None, None]], Sequence[Any]], list
]


@dataclass(frozen=True)
class AtlasDesign:
    folder: Path
    output: Path
    template: PathLike | None = None
    landmarks: PathLike | None = None  # on the template; without one, on an earlier run's mean
    groups: PathLike | None = None
    with_size: bool = False
    base: int = 0
    aligned: bool = False
    mirror: Mirror = "auto"
    hints: PathLike | None = None  # as a study's; every round's template has the same numbering
    label: int | str | None = None
    find_subject: bool = True

    @property
    def inputs(self) -> list[PathLike]:
        return [each for each in (self.template, self.landmarks, self.groups) if each]


@dataclass(frozen=True)
class Built:
    specimens: list[Specimen]
    excluded: dict[str, str]
    start: Path
    study: Study


def build(design: AtlasDesign, run: Run) -> Built:
    if os.path.realpath(design.output) == os.path.realpath(design.folder):
        raise DpfmError(f"{design.output}: holds the shapes; choose another folder for the results")
    found = find_specimens(design.folder, RESERVED, [*design.inputs, design.output])[0]
    check_hints_folder(design.hints)
    if len(found) < FEWEST:
        raise DpfmError(f"{design.folder}: has {len(found)} shapes, but an atlas needs {FEWEST}")
    files = {each.name: each.file.name for each in found}
    groups = read_groups(design.groups, files) if design.groups else {}
    marked = _marked(design)
    some = [found[at] for at in np.unique(np.linspace(0, len(found) - 1, _SEARCHED).astype(int))]
    suffix = written_suffix(design.landmarks) if design.landmarks else None
    results = AtlasFolder(design.output, found, suffix, bool(groups))
    with results.claimed([*design.inputs, *(each.file for each in found)]):
        if (kept := _marked_mean(design)) and not kept.is_file():
            with atomic_file(kept) as stream:
                stream.write(read_bytes(design.output / MEAN))
        start = Path(design.template or most_typical(some, run(measured, some)).file)
        origin = read_shape(start, label=design.label)
        if origin.is_cloud:
            raise DpfmError(f"{start}: is a point cloud, but an atlas's template needs triangles")
        whole = without_gaps(origin) if design.template else subject_of(origin, design.find_subject)
        template = Shape(whole.vertices, whole.faces)
        for number in range(1, _ROUNDS + 1):
            _log.info("round %d of %d%s", number, _ROUNDS + 1, f", from {start}" * (number == 1))
            output = design.output / results.private_name(f"round{number}")
            study, fitted = _study(design, template, origin, output, None, some, run)
            template = _moved(template, sample_of(study, fitted), design.template is None)
        _log.info("round %d of %d", _ROUNDS + 1, _ROUNDS + 1)
        marks = marked and _carried(*marked, template, design)
        study, fitted = _study(design, template, origin, design.output / FITS, marks, found, run)
        sample = sample_of(study, fitted, design.with_size)
        results.write(study, fitted, sample, groups, design.with_size)
    return Built(fitted, sample.excluded, start, study)


def _marked(design: AtlasDesign) -> tuple[NamedPoints, Shape] | None:
    """The landmarks, and the shape that they lie on."""
    if design.landmarks is None:
        return None
    if design.template is None and not (design.output / MEAN).is_file():
        raise DpfmError(
            f"{design.landmarks}: give the --template that these landmarks are on; or build the "
            f"atlas without them, place them on its {MEAN}, and run this again"
        )
    kept = _marked_mean(design)
    mean = kept if kept and kept.is_file() else design.output / MEAN
    shape = read_shape(design.template or mean, label=design.label)
    return read_landmarks(design.landmarks, shape, design.base), without_gaps(shape)


def _marked_mean(design: AtlasDesign) -> Path | None:
    """For a copy of the mean that these landmarks were placed on, since new shapes move it."""
    if design.template is not None or design.landmarks is None:
        return None
    return design.output / AtlasFolder.private_name(f"{file_digest(Path(design.landmarks))}.ply")


def _carried(marks: NamedPoints, on: Shape, moved: Shape, design: AtlasDesign) -> NamedPoints:
    is_alike = np.array_equal(np.sort(on.faces), np.sort(moved.faces))  # or its mirror image
    if not is_alike or on.vertices.shape != moved.vertices.shape:
        raise DpfmError(
            f"{design.landmarks}: is for a {MEAN} that the folder's new shapes have outdated; "
            f"copy {on.name} elsewhere, and give it as --template"
        )
    return marks.moved(Warp(on, moved.vertices)(marks.points))


def _study(
    design: AtlasDesign,
    template: Shape,
    origin: Shape,
    output: Path,
    marks: NamedPoints | None,
    specimens: Sequence[Specimen],
    run: Run,
) -> tuple[Study, list[Specimen]]:
    """The template goes by a file, so that workers can read it. It is in the axes of `origin`."""
    path, landmarks = design.output / AtlasFolder.private_name(f"{output.name}.ply"), []
    write_moved(path, template, template.vertices, onto=origin)
    if marks is not None and design.landmarks:
        landmarks = [path.with_name(output.name + written_suffix(design.landmarks))]
        write_landmarks(landmarks[0], marks, read_shape(path), design.base)
    asked = Design([path], landmarks, output, base=design.base, label=design.label)
    asked = replace(asked, aligned=design.aligned, mirror=design.mirror, hints=design.hints)
    study = Study(replace(asked, any_side=design.mirror == "auto" and not design.aligned))
    with study.opened(design.folder, [*design.inputs, design.output]), _unsaid(path):
        fitted = run(study.run, specimens)
        write_study(study, fitted)
    return study, fitted


@contextmanager
def _unsaid(template: Path) -> Iterator[None]:
    """Each fit's own warnings name a hidden file, and the atlas says in the end which hold."""

    def is_said(record: logging.LogRecord) -> bool:
        return str(template) not in record.getMessage()

    _log.addFilter(is_said)
    try:
        yield
    finally:
        _log.removeFilter(is_said)


def _moved(template: Shape, sample: Sample, any_side: bool) -> Shape:
    """To the mean; with `any_side`, to the side that most specimens have."""
    mirrored = sum(bool(each.record and each.record.mirrored) for each in sample.used)
    if any_side and 2 * mirrored > len(sample.used):
        return Shape(sample.mean * REFLECTION, template.faces[:, ::-1])
    return replace(template, vertices=sample.mean)
