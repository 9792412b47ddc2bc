"""Which way a person stands, found by matching them to a body at rest."""

from functools import cache
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.lift import lift_values
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import Prepared
from dpfm_core.matching.transfer import in_overlap
from dpfm_runtime import models
from dpfm_runtime.models.auto import HUMAN
from dpfm_runtime.pictures.view import fitted_turn, some
from dpfm_runtime.threads import single_threaded_blas

STANDING = Path(__file__).parent / "standing.npz"  # from scripts/make_demo_pair.py
_MOST_VERTICES = 100_000  # of a larger shape, a cloud of `_CLOUD` points is matched
_CLOUD = 10_000
_TRUNK = 0.2  # metres from the middle plane; arms say little about the way up


@cache
def _standing() -> tuple[Pipeline, Prepared]:
    pipeline = models.pipeline(HUMAN)
    with np.load(STANDING) as body:
        shape = Shape(body["vertices"].astype(float), body["faces"].astype(np.int64))
    return pipeline, pipeline.prepare(shape)


def upright_view(shape: Shape) -> np.ndarray | None:
    """(3, 3) as `natural_view`, if the shape is a person or a part of one."""
    with single_threaded_blas():
        return kept(shape, _view)  # a study draws its template again and again


def _view(shape: Shape) -> np.ndarray | None:
    if len(shape.vertices) > _MOST_VERTICES:
        shape = Shape(shape.vertices[some(len(shape.vertices), _CLOUD)])
    pipeline, body = _standing()
    try:
        pair = pipeline.prepare(shape), body
        match = pipeline.correspond(pair)
    except DpfmError:
        return None
    places = body.shape.vertices[pipeline.lift(pair, match)]
    rows = in_overlap(lift_values(pair[0].discretised, match.source_overlap))
    assert match.verdict is not None
    if match.verdict.confidence < WARNING_LEVEL or not rows.any():
        return None
    trunk = rows & (np.abs(places[:, 0]) < _TRUNK)
    if 3 * trunk.sum() > rows.sum():
        rows = trunk
    points = shape.vertices[rows]
    return fitted_turn((points - points[0]) / (np.ptp(points, axis=0).max() or 1), places[rows])[0]
