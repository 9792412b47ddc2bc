"""Results that any tool has saved, as a method to score."""

import logging
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats import read_indices
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Dataset
from dpfm_core.storage.files import PathLike
from dpfm_core.storage.output_folder import file_digest
from dpfm_runtime.reports.methods import Answer, precise_answer
from dpfm_runtime.results.provenance import Recipe, read_provenance

log = logging.getLogger("dpfm")

_SUFFIXES = (".npz", ".map", ".txt", ".vts")  # in order of preference
_LARGEST_FMAP = 4096


class Saved:
    """A folder with a file SOURCE_TARGET.* for each pair."""

    def __init__(
        self,
        dataset: Dataset,
        folder: PathLike,
        index_base: int | None = None,
        precise: bool = False,
    ) -> None:
        self._precise = precise
        self.name = str(folder)
        self._dataset, self._base = dataset, index_base
        self._recipes: list[Recipe] = []
        if not Path(folder).is_dir():
            raise DpfmError(f"{folder}: no such folder")
        self.files = {pair: self._find(Path(folder), "_".join(pair)) for pair in dataset.pairs()}

    def _find(self, folder: Path, stem: str) -> Path:
        for suffix in _SUFFIXES:
            if (file := folder / f"{stem}{suffix}").is_file():
                if suffix in (".txt", ".vts") and self._base is None:
                    raise DpfmError(f"{file}: may count from 0 or 1; say which with --results-base")
                return file
        raise DpfmError(f"{folder}: no result {stem} ({', '.join(_SUFFIXES)})")

    def key(self, source: str, target: str) -> object:
        return file_digest(self.files[source, target]), self._base, self._precise

    def result(self, source: str, target: str) -> Answer:
        file = self.files[source, target]
        shapes = self._dataset.shape(source), self._dataset.shape(target)
        rows, limit = (len(shape.vertices) for shape in shapes)
        if file.suffix == ".npz":
            result = _read_npz(file, rows, limit)
            self._check_origin(file, *shapes)
        else:
            matches = read_indices(file, base=self._base or 0, rows=rows, limit=limit)
            result = Answer(matches, matches >= 0)
        if (result.map < 0).all():
            raise DpfmError(f"{file}: matches no vertex, so it has no error to measure")
        return precise_answer(result, *shapes) if self._precise else result

    def _check_origin(self, file: Path, source: Shape, target: Shape) -> None:
        if (origin := read_provenance(file)) is None:
            return
        origin.check(file, source, target)
        if origin.recipe is not None and origin.recipe not in self._recipes:
            if self._recipes:
                log.warning("%s: made by another model or other options than earlier results", file)
            self._recipes.append(origin.recipe)

    def references(self, source: str, target: str) -> dict[str, np.ndarray]:
        return {}


def _read_npz(file: Path, rows: int, limit: int) -> Answer:
    sizes = {"map": rows, "source_overlap": rows, "target_overlap": limit}
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            room = 1024 + 8 * max(rows, limit, _LARGEST_FMAP**2)
            arrays = {}
            for name in (*sizes, "fmap"):
                if name in archive:
                    if archive.zip.getinfo(f"{name}.npy").file_size > room:
                        raise ValueError(f"`{name}` is far too large for this pair")
                    arrays[name] = archive[name]
    except Exception as error:  # a damaged archive fails in many ways
        raise DpfmError(f"{file}: cannot read: {first_line(error)}") from error
    if "map" not in arrays or arrays["map"].dtype.kind not in "iu":
        raise DpfmError(f"{file}: has no array of integers named `map`")
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise DpfmError(f"{file}: `{name}` must hold finite numbers")
        if name in sizes and array.shape != (sizes[name],):
            raise DpfmError(f"{file}: `{name}` has shape {array.shape}, not ({sizes[name]},)")
    if arrays["map"].min() < -1 or arrays["map"].max() >= limit:
        raise DpfmError(f"{file}: `map` is out of range for {limit} target vertices")
    if "fmap" in arrays and (arrays["fmap"].ndim != 2 or arrays["fmap"].size == 0):
        raise DpfmError(f"{file}: `fmap` must be a matrix")
    arrays["map"] = arrays["map"].astype(np.int64)
    return Answer(**{"source_overlap": arrays["map"] >= 0, **arrays})
