"""The most typical of some shapes, judged without matching any."""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.shape import Shape
from dpfm_core.preparation.clean import clean
from dpfm_runtime.batches.specimens import Specimen
from dpfm_runtime.batches.workers import Workers
from dpfm_runtime.matcher import Matcher

_EIGENVALUES = 6
Measures = list[float] | str  # or why the shape cannot be a template


def measured(specimens: Sequence[Specimen], workers: Workers) -> Generator[Measures, None, None]:
    files = [workers.path(each.file) for each in specimens]
    return workers.run(_measurer, files, _cause)


def _measurer(matcher: Matcher) -> Callable[[Path], Measures]:
    return partial(_measures, matcher)


def _measures(matcher: Matcher, file: Path) -> Measures:
    """Logarithms of lengths: its size, and for that size its extents and longest wavelengths."""
    prepared = matcher.prepare(file)
    if prepared.shape.is_cloud:
        return f"{file}: is a point cloud"
    surface = prepared.discretised.surface
    extents = np.linalg.eigvalsh(np.cov(surface.xyz.T, aweights=surface.mass))
    squares = np.concatenate([extents, surface.evals[1 : 1 + _EIGENVALUES]]).clip(1e-9)
    return [float(np.log(prepared.discretised.scale)), *(np.log(squares) / 2).tolist()]


def _cause(file: Path, cause: str) -> Measures:
    return cause


def most_typical(specimens: Sequence[Specimen], measures: Sequence[Measures]) -> Specimen:
    """The one whose measures lie nearest to all the others'."""
    usable = [at for at, each in enumerate(measures) if not isinstance(each, str)]
    if not usable:
        raise DpfmError(f"no shape can be the first template, so give --template: {measures[0]}")
    table = np.array([measures[at] for at in usable])
    return specimens[usable[np.abs(table[:, None] - table).sum(axis=(1, 2)).argmin()]]


def subject_of(shape: Shape, find_subject: bool) -> Shape:
    """Welded and turned outward, without strays or a floor, in the file's own coordinates."""
    cleaned = clean(shape, find_subject)
    vertices = (cleaned.mesh.vertices + cleaned.offset) * cleaned.scale
    return Shape(vertices, cleaned.mesh.faces.astype(np.int64))
