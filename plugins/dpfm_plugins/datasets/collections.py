"""Folders in which any two shapes make a pair."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations, permutations
from pathlib import Path
from typing import ClassVar

import numpy as np

from dpfm_core import DpfmError, Shape, Truth
from dpfm_core.toolkit import read_indices, read_shape
from dpfm_plugins.datasets.folder import Folder, Pair, shape_files
from dpfm_plugins.datasets.shrec16 import Shrec16


@dataclass
class _Collection(Folder):
    both_ways: bool = False  # list B to A as well as A to B
    labelled_per_shape: ClassVar[bool] = True  # so checking each shape once checks every pair

    def _all_pairs(self) -> Iterable[Pair]:
        return (permutations if self.both_ways else combinations)(sorted(self._selected), 2)


def _whole_to_whole(matches: np.ndarray, target: Shape) -> Truth:
    return Truth(matches, np.ones(len(matches), bool), np.ones(len(target.vertices), bool))


class _TemplatePoints(_Collection):
    def _points(self, name: str) -> tuple[Path, np.ndarray]:
        file, limit = self.path / "corres" / f"{name}.vts", len(self.shape(name).vertices)
        return file, read_indices(file, base=1, limit=limit, allow_missing=False)

    def truth(self, source: str, target: str) -> Truth:
        source_file, source_points = self._points(source)
        target_file, target_points = self._points(target)
        if len(source_points) != len(target_points):
            raise DpfmError(
                f"{source_file}: has {len(source_points)} rows, "
                f"but {target_file} has {len(target_points)}"
            )
        matches = np.full(len(self.shape(source).vertices), -1)
        labelled, first = np.unique(source_points, return_index=True)
        matches[labelled] = target_points[first]
        return _whole_to_whole(matches, self.shape(target))


class Faust(_TemplatePoints):
    """Remeshed FAUST: off/ beside corres/NAME.vts, the 1-based vertex of each template point."""

    @staticmethod
    def recognises(path: Path) -> bool:
        rival = (path / "maps").is_dir() or Shrec16.recognises(path)
        return (path / "corres").is_dir() and not rival


class Scape(_TemplatePoints):
    """Remeshed SCAPE, in the `faust` layout."""


def _same_mesh(a: Shape, b: Shape) -> bool:
    return len(a.vertices) == len(b.vertices) and np.array_equal(a.faces, b.faces)


def _bare_shapes(path: Path) -> list[Path]:
    """The shape files of a folder that holds no ground truth."""
    labelled = (path / "maps").is_dir() or (path / "corres").is_dir() or Shrec16.recognises(path)
    return [] if labelled else shape_files(path)


def _look_registered(files: list[Path]) -> bool:
    """Judged on three files; `truth` checks every pair."""
    first = read_shape(files[0])
    others = {files[len(files) // 2], files[-1]}
    return not first.is_cloud and all(_same_mesh(first, read_shape(f)) for f in sorted(others))


class Registered(_Collection):
    """A folder of shapes with one connectivity: vertex i is the same point on all of them."""

    @staticmethod
    def recognises(path: Path) -> bool:
        return bool(files := _bare_shapes(path)) and _look_registered(files)

    def truth(self, source: str, target: str) -> Truth:
        a, b = self.shape(source), self.shape(target)
        if not _same_mesh(a, b):
            raise DpfmError(
                f"{b.name}: its vertex count or faces differ from those of {a.name}; "
                "exclude one, or use the dataset `unlabelled`"
            )
        return _whole_to_whole(np.arange(len(a.vertices)), b)


class Unlabelled(_Collection):
    """A folder of shapes with no ground truth."""

    @staticmethod
    def recognises(path: Path) -> bool:
        return bool(files := _bare_shapes(path)) and not _look_registered(files)

    def truth(self, source: str, target: str) -> None:
        return None
