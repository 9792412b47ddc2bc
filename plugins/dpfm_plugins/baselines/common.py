"""What the baselines share: their libraries, and the start that a local method needs."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dpfm_core import DpfmError, Shape
from dpfm_core.toolkit import Mesh, fit_similarity, interpolate

_ICP_POINTS, _ICP_STEPS = 1000, 20


def library(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        raise DpfmError(
            f"this baseline needs {package} ({error}): pip install {package}, or install "
            "dpfm-core with the [baselines] extra"
        ) from error


def require_meshes(*shapes: Shape) -> None:
    if any(each.is_cloud for each in shapes):
        raise DpfmError("it needs meshes, not point clouds")


def sampled(points: np.ndarray, shape: Shape, count: int) -> np.ndarray:
    """At most `count` of `points`, which stand for the shape's vertices, drawn by area."""
    chances = np.ones(len(points)) if shape.is_cloud else Mesh(shape.vertices, shape.faces).mass
    count = min(count, int(np.count_nonzero(chances)))
    return np.random.default_rng(0).choice(points, count, replace=False, p=chances / chances.sum())


def placed(source: Shape, target: Shape, aligned: bool) -> tuple[np.ndarray, np.ndarray]:
    """Both shapes' vertices, where the target has its centre at 0 and a spread of 1.

    Unless they are `aligned`, the source is put on it by its principal axes and ICP.
    """
    ours, theirs = (sampled(each.vertices, each, _ICP_POINTS) for each in (source, target))
    fixed, goals = (_standardised(each, theirs) for each in (target.vertices, theirs))
    if aligned:
        return _standardised(source.vertices, theirs), fixed
    moving, points = (_standardised(each, ours) for each in (source.vertices, ours))
    tree, fits = KDTree(goals), []
    for turn in _principal_turns(points, goals):
        moved = points @ turn
        for _ in range(_ICP_STEPS):
            motion = fit_similarity(points, goals[tree.query(moved)[1]], np.ones(len(points)), 1.0)
            moved = motion(points)
        fits.append((tree.query(moved)[0].mean() + KDTree(moved).query(goals)[0].mean(), motion))
    return min(fits, key=lambda fit: fit[0])[1](moving), fixed


def _standardised(points: np.ndarray, like: np.ndarray) -> np.ndarray:
    return (points - like.mean(axis=0)) / np.sqrt(like.var(axis=0).sum())


def _principal_turns(points: np.ndarray, goals: np.ndarray) -> Iterator[np.ndarray]:
    ours, theirs = (np.linalg.eigh(each.T @ each)[1] for each in (points, goals))
    hand = np.linalg.det(ours) * np.linalg.det(theirs)
    for x, y in (1, 1), (1, -1), (-1, 1), (-1, -1):
        yield ours * [x, y, x * y * hand] @ theirs.T


def carried(points: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """`points`, moved as the nearest of `before` were."""
    distances, neighbours = KDTree(before).query(points, 4)
    weights = 1 / (distances + 1e-9)
    return points + interpolate(after - before, neighbours, weights / weights.sum(1, keepdims=True))
