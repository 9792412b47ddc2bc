"""The source's vertices that a user wants only to ride along in a fit."""

import os

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.objects import without_torch
from dpfm_core.geometry.shape import Shape


def as_ignored(given: object, source: Shape, base: int = 0) -> np.ndarray | None:
    """(n,) bool, from vertex numbers or a 0 or 1 for every vertex, or from a file of either."""
    if given is None:
        return None
    count, name = len(source.vertices), "ignore"
    if isinstance(given, str | os.PathLike):
        from dpfm_core.formats import read_indices

        name, values = str(given), read_indices(given, base=0, allow_missing=False)
    else:
        try:
            values = np.asarray(without_torch(given))
        except ValueError:  # rows of different lengths
            values = np.array(None)
    if values.ndim != 1 or (values.size and values.dtype.kind not in "biu"):
        raise DpfmError(f"{name}: must be vertex numbers, or a 0 or 1 for every vertex")
    if len(values) == count and np.isin(values, (0, 1)).all():
        ignored = values.astype(bool)
    elif values.dtype.kind == "b" or (len(values) > 2 and np.isin(values, (0, 1)).all()):
        raise DpfmError(f"{name}: {len(values):,} rows, but {source.name} has {count:,} vertices")
    elif len(wrong := values[(values < base) | (values >= count + base)]):
        raise DpfmError(
            f"{name}: {wrong[0]} is not a vertex of {source.name}, "
            f"which has {base} to {count - 1 + base}"
        )
    else:
        ignored = np.isin(np.arange(count) + base, values)
    if ignored.all():
        raise DpfmError(f"{name}: names every vertex of {source.name}, so none is left to fit")
    return ignored
