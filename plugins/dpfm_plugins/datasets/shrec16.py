"""SHREC'16 partial matching: parts, each matched to the whole shape of its class in null/."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dpfm_core import DpfmError, Shape, Truth
from dpfm_core.toolkit import read_indices, read_table, truth_from_map
from dpfm_plugins.datasets.folder import Folder, Pair, shape_files


def _layout(path: Path) -> tuple[list[Path], Path]:
    """The folders of parts, and the folder of whole shapes."""
    subsets = [path / name for name in ("cuts", "holes") if (path / name).is_dir()]
    return (subsets, path / "null") if subsets else ([path], path.resolve().parent / "null")


def _class_of(part: str) -> str:
    return part.partition("_")[2].partition("_")[0]  # cuts_cat_shape_1


class Shrec16(Folder):
    """SHREC'16: cuts/ or holes/ with null/ beside it, or the folder that holds all three."""

    @staticmethod
    def recognises(path: Path) -> bool:
        subsets, _ = _layout(path)
        return not (path / "maps").is_dir() and any(
            file.stem.startswith(("cuts_", "holes_"))
            and (file.with_suffix(".baryc_gt").exists() or "_shape_" in file.stem)
            for subset in subsets
            for file in shape_files(subset)
        )

    def _parts(self) -> list[Path]:
        return [file for subset in _layout(self.path)[0] for file in shape_files(subset)]

    def _find_shapes(self) -> list[Path]:
        return self._parts() + shape_files(_layout(self.path)[1])

    def _all_pairs(self) -> Iterable[Pair]:
        for part in self._parts():
            if (whole := _class_of(part.stem)) not in self._files:
                raise DpfmError(f"{part}: its whole shape is not in {_layout(self.path)[1]}")
            yield part.stem, whole

    def truth(self, source: str, target: str) -> Truth | None:
        if _class_of(source) != target:
            return None
        part, whole = self.shape(source), self.shape(target)
        file = self._files[source]
        barycentric = file.with_suffix(".baryc_gt")
        indexed = file.parent.parent / "corres" / f"{source}.vts"
        if barycentric.exists():
            matches = _nearest_corners(barycentric, part, whole)
        elif indexed.exists():
            rows, limit = len(part.vertices), len(whole.vertices)
            matches = read_indices(indexed, base=1, rows=rows, limit=limit, allow_missing=False)
        else:
            return None
        return truth_from_map(part, whole, matches)


def _nearest_corners(file: Path, part: Shape, whole: Shape) -> np.ndarray:
    table = read_table(file)  # (n_part, 4): 1-based triangle, three weights
    if table.shape != (len(part.vertices), 4):
        raise DpfmError(
            f"{file}: expected {len(part.vertices)} rows of a triangle and three weights, "
            f"found {len(table)} rows and {table.size} numbers"
        )
    triangles = table[:, 0]
    valid = (triangles >= 1) & (triangles <= len(whole.faces)) & (triangles == triangles.round())
    if not valid.all():
        row = valid.argmin()
        raise DpfmError(
            f"{file}: row {row + 1}: {triangles[row]:g} is not one of the "
            f"{len(whole.faces)} triangles of {whole.name}"
        )
    return whole.faces[triangles.astype(np.int64) - 1, table[:, 1:].argmax(axis=1)]
