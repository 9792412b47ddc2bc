"""Folders of shapes with one ground-truth file for each pair."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dpfm_core import DpfmError, Truth
from dpfm_core.toolkit import read_indices, read_table, truth_from_map
from dpfm_plugins.datasets.folder import Folder, Pair, by_name, files_in

_SUFFIXES = (".map", ".vts", ".txt")


@dataclass
class _MapFolder(Folder):
    index_base: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.index_base not in (0, 1):
            raise DpfmError(f"{self.path}: index_base must be 0 or 1")

    @cached_property
    def _maps(self) -> dict[Pair, Path]:
        files = by_name(files_in(self.path / "maps", _SUFFIXES))
        if not files:
            raise DpfmError(f"{self.path / 'maps'}: no {', '.join(_SUFFIXES)} files")
        return {self._pair_of(file): file for file in files.values()}

    def _pair_of(self, file: Path) -> Pair:
        name = file.stem
        splits = [(name[:i], name[i + 1 :]) for i, letter in enumerate(name) if letter == "_"]
        pairs = [(a, b) for a, b in splits if a in self._files and b in self._files]
        if not pairs:
            raise DpfmError(f"{file}: the name is not SOURCE_TARGET for two of the shapes")
        if len(pairs) > 1:
            readings = " or ".join(f"{a} to {b}" for a, b in pairs)
            raise DpfmError(f"{file}: the name could mean {readings}; rename a shape")
        return pairs[0]

    def _all_pairs(self) -> Iterable[Pair]:
        return self._maps

    def truth(self, source: str, target: str) -> Truth | None:
        if (file := self._maps.get((source, target))) is None:
            return None
        shapes = self.shape(source), self.shape(target)
        rows, limit = (len(shape.vertices) for shape in shapes)
        if read_table(file).size == rows + limit:
            return self._with_stated_overlap(file, rows, limit)
        matches = read_indices(file, base=self.index_base, rows=rows, limit=limit)
        return truth_from_map(*shapes, matches)

    def _with_stated_overlap(self, file: Path, rows: int, limit: int) -> Truth:
        values = read_indices(file, base=0, limit=limit + self.index_base)
        matches, flags = values[:rows], values[rows:]
        if ((flags != 0) & (flags != 1)).any():
            raise DpfmError(f"{file}: the {limit} rows after the map must each be 0 or 1")
        if self.index_base and (matches == 0).any():
            raise DpfmError(f"{file}: holds the index 0, but index_base is 1")
        return Truth((matches - self.index_base).clip(min=-1), matches >= 0, flags == 1)


class Maps(_MapFolder):
    """shapes/ (or off/) beside maps/SOURCE_TARGET.map, a row for each source vertex."""

    @staticmethod
    def recognises(path: Path) -> bool:
        return (path / "maps").is_dir()


class Cp2p(_MapFolder):
    """CP2P: the `maps` layout, each map followed by the target's overlap as 0 or 1."""


class Pfarm(_MapFolder):
    """PFARM: parts of humans matched to one template, in the `maps` layout."""


class PartialSmal(_MapFolder):
    """PARTIALSMAL's train/ or test/: parts of animals, in the `maps` layout."""
