"""A z-buffer in NumPy. Work is done in batches, so memory does not grow with the mesh."""

from collections.abc import Iterator

import numpy as np

_BATCH = 200_000
_FACE_BITS = 32
_DEPTH_LEVELS = 2**30
_EMPTY = np.iinfo(np.int64).max


def nearest_faces(screen: np.ndarray, faces: np.ndarray, width: int, height: int) -> np.ndarray:
    """(height, width) the face seen at each pixel, or -1.

    `screen` (n, 3) holds column, row and distance; pixel centres lie at whole numbers.
    """
    near, span = screen[:, 2].min(), np.ptp(screen[:, 2]) or 1.0
    # Depth in the high bits and the face in the low ones: one minimum settles both.
    buffer = np.full(width * height, _EMPTY)
    for first in range(0, len(faces), _BATCH):
        corners = screen[faces[first : first + _BATCH]]
        corners[:, :, 2] = (corners[:, :, 2] - near) / span
        for face, pixel, depth in _fragments(corners, width, height):
            level = (np.clip(depth, 0, 1) * _DEPTH_LEVELS).astype(np.int64)
            np.minimum.at(buffer, pixel, level << _FACE_BITS | (face + first))
    return np.where(buffer == _EMPTY, -1, buffer & (2**_FACE_BITS - 1)).reshape(height, width)


def _fragments(
    corners: np.ndarray, width: int, height: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of (face, pixel, depth). Faces are cut into rows, so a sliver costs little."""
    by_row = np.argsort(corners[:, :, 1], axis=1)
    top, middle, bottom = np.take_along_axis(corners, by_row[:, :, None], axis=1).swapaxes(0, 1)
    for face, row in _whole_numbers(top[:, 1], bottom[:, 1], height):
        above = (row < middle[face, 1])[:, None]
        one = _at_row(top[face], bottom[face], row)
        other = _at_row(
            np.where(above, top[face], middle[face]),
            np.where(above, middle[face], bottom[face]),
            row,
        )
        left, right = np.minimum(one[:, 0], other[:, 0]), np.maximum(one[:, 0], other[:, 0])
        slope = (other[:, 2] - one[:, 2]) / np.where(right > left, other[:, 0] - one[:, 0], 1)
        for line, column in _whole_numbers(left, right, width):
            depth = one[line, 2] + slope[line] * (column - one[line, 0])
            yield face[line], row[line] * width + column, depth


def _at_row(start: np.ndarray, end: np.ndarray, row: np.ndarray) -> np.ndarray:
    share = (row - start[:, 1]) / (end[:, 1] - start[:, 1])
    return start + share[:, None] * (end - start)


def _whole_numbers(
    low: np.ndarray, high: np.ndarray, limit: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of (i, k) for every whole k with low[i] <= k < high[i] and 0 <= k < limit."""
    first, stop = np.clip(np.ceil([low, high]), 0, limit).astype(np.int64)
    ends = np.cumsum(stop - first)
    total = int(ends[-1])
    for start in range(0, total, _BATCH):
        position = np.arange(start, min(start + _BATCH, total))
        owner = np.searchsorted(ends, position, side="right")
        yield owner, stop[owner] - (ends[owner] - position)


def corner_weights(corners: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """(p, 3) barycentric weights of `pixels` (p, 2) in their triangles `corners` (p, 3, 2)."""
    offsets = corners - pixels[:, None]
    after, before = np.roll(offsets, -1, axis=1), np.roll(offsets, 1, axis=1)
    areas = np.abs(after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]) + 1e-12
    return areas / areas.sum(axis=1, keepdims=True)
