"""Point maps and other lists of vertex indices, one a line."""

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.rows import write_rows
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.formats.tables.numbers import table_rows
from dpfm_core.storage.files import PathLike, atomic_file

_LARGEST = 2**53  # whole numbers are exact in float64 up to here


def _other_base_hint(values: np.ndarray, base: int, limit: int | None) -> str:
    present = values[values != -1]
    other = 1 - base
    if len(present) and present.min() >= other and present.max() < (limit or _LARGEST) + other:
        return f"; the file looks {other}-based but is read as {base}-based"
    return ""


def read_indices(
    path: PathLike,
    *,
    base: int,
    rows: int | None = None,
    limit: int | None = None,
    allow_missing: bool = True,
) -> np.ndarray:
    """(rows,) int64, 0-based, with -1 for none.

    `base` is the number the file gives to the first of `limit` vertices; -1 is none in both bases.
    """
    if base not in (0, 1):
        raise DpfmError(f"{path}: the index base must be 0 or 1, not {base!r}")
    _, found = table_rows(read_bytes(path), path)
    if len(found) > 1:  # a single line is a row vector
        found.refuse(found.widths != 1, "has {width} values; expected one index a line")
    values = found.values
    if rows is not None and len(values) != rows:
        raise DpfmError(f"{path}: has {len(values):,} entries, but {rows:,} are expected")

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            line = np.repeat(found.lines, found.widths)[bad.argmax()]
            raise DpfmError(f"{path}: line {line}: {values[bad.argmax()]:.15g} {cause}")

    refuse(~np.isfinite(values) | (values != np.rint(values)), "is not an integer")
    missing = values == -1
    refuse(missing & (not allow_missing), "means no match, but every row here needs an index")
    end = _LARGEST if limit is None else limit + base
    allowed = f"indices start at {base}" if limit is None else f"{base} to {end - 1}"
    refuse(
        ~missing & ((values < base) | (values >= end)),
        f"is out of range ({allowed}){_other_base_hint(values, base, limit)}",
    )
    return np.where(missing, -1, values - base).astype(np.int64)


def write_indices(path: PathLike, indices: np.ndarray) -> None:
    """One a line, as given."""
    array = np.asarray(indices)
    if array.ndim != 1 or array.dtype.kind not in "biu":
        raise DpfmError(f"{path}: indices must be (n,) integers, not {array.dtype} {array.shape}")
    with atomic_file(path) as stream:
        write_rows(stream, "%d\n", array)
