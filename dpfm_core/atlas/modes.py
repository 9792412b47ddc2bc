"""Principal modes, and the three measures of a model's quality (Davies 2002).

All is worked out from the specimens' inner products, so nothing is squared in the vertices.
Lengths are root mean squares over the surface.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

MOST_MODES = 64
_VALUES_AT_ONCE = 2**22
_NOISE = 1e-10  # of the first mode's variance: what float32 leaves
_FOLDS, _DRAWS = 25, 200


class Modes(NamedTuple):
    directions: np.ndarray  # (k, n, 3) float32, each of length 1
    scores: np.ndarray  # (s, k)
    variances: np.ndarray  # (k,)
    total: float  # variance, with that of the modes that were not kept


class Quality(NamedTuple):
    """(k + 1,) each, for a model of the first 0 to k modes."""

    compactness: np.ndarray  # its share of the variance
    generalisation: np.ndarray  # how far it stays from a specimen that it was not made from
    specificity: np.ndarray  # how far its random shapes lie from the nearest specimen


def _blocks(shapes: np.ndarray, mean: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(_VALUES_AT_ONCE // (3 * len(shapes)), 1)
    for first in range(0, len(mean), step):
        rows = slice(first, first + step)
        yield rows, shapes[:, rows] - mean[rows]


def inner_products(shapes: np.ndarray, mean: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(s, s) of the departures of `shapes` (s, n, 3) from their mean."""
    products = np.zeros((len(shapes), len(shapes)))
    for rows, block in _blocks(shapes, mean):
        flat = (block * np.sqrt(shares[rows, None])).reshape(len(shapes), -1)
        products += flat @ flat.T
    return products


def _spectrum(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that are not noise, the largest first, and their vectors as columns."""
    values, vectors = np.linalg.eigh(products)
    order = np.flatnonzero(values > _NOISE * max(values[-1], np.finfo(float).tiny))[::-1]
    return values[order], vectors[:, order]


def principal_modes(shapes: np.ndarray, mean: np.ndarray, products: np.ndarray) -> Modes:
    count = min(MOST_MODES, len(shapes) - 1)
    values, vectors = (each[..., :count] for each in _spectrum(products))
    vectors = vectors * np.sign((vectors**3).sum(axis=0) + 1e-9)  # the long tail is positive
    directions = np.empty((len(values), *mean.shape), np.float32)
    for rows, block in _blocks(shapes, mean):
        directions[:, rows] = np.tensordot((vectors / np.sqrt(values)).T, block, 1)
    freedom = len(shapes) - 1
    return Modes(
        directions, vectors * np.sqrt(values), values / freedom, products.trace() / freedom
    )


def quality(products: np.ndarray, modes: Modes) -> Quality:
    return Quality(
        np.append(0, np.cumsum(modes.variances)) / (modes.total or 1),
        _generalisation(products, len(modes.variances)),
        _specificity(products, modes),
    )


def _generalisation(products: np.ndarray, count: int) -> np.ndarray:
    """Each specimen is left out alone, or in a large atlas with one part in 25."""
    every, misses = np.arange(len(products)), np.zeros((len(products), count + 1))
    for fold in range(min(_FOLDS, len(every))):
        out = every % _FOLDS == fold
        centred = products - products[~out].mean(axis=0)
        centred -= centred[:, ~out].mean(axis=1, keepdims=True)
        values, vectors = _spectrum(centred[np.ix_(~out, ~out)])
        scores = (centred[np.ix_(out, ~out)] @ vectors / np.sqrt(values))[:, :count]
        explained = np.pad(scores**2, [(0, 0), (1, count - scores.shape[1])]).cumsum(axis=1)
        misses[out] = centred.diagonal()[out, None] - explained
    return np.sqrt(misses.clip(0)).mean(axis=0)


def _specificity(products: np.ndarray, modes: Modes) -> np.ndarray:
    draws = np.random.default_rng(0).normal(size=(len(modes.variances), _DRAWS, 1))
    squares = np.tile(products.diagonal(), (_DRAWS, 1))
    nearest = [squares.min(axis=1)]
    for draw, variance, scores in zip(draws, modes.variances, modes.scores.T, strict=True):
        squares += (draw * np.sqrt(variance) - scores) ** 2 - scores**2
        nearest.append(squares.min(axis=1))
    return np.sqrt(np.clip(nearest, 0, None)).mean(axis=1)
