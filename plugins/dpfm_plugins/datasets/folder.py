"""What every dataset in a folder shares: finding shape files and selecting pairs."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from dpfm_core import DpfmError, Shape
from dpfm_core.toolkit import read_shape, shape_name

Pair = tuple[str, str]
Patterns = str | tuple[str, ...]
# Beside one of these, a file of the same name in another format is a converted copy.
_PREFERRED = (".off", ".coff", ".obj", ".ply", ".stl", ".glb", ".xyz")
_MAYBE_SHAPES = (".mat", ".npz", ".npy", ".pts", ".zip")  # or ground truth, or vertex data


def files_in(folder: Path, suffixes: Iterable[str] | None = None) -> list[Path]:
    """Sorted, without hidden files; none if there is no such folder."""
    if not folder.is_dir():
        return []
    try:
        found = sorted(folder.iterdir())
    except OSError as error:
        raise DpfmError(f"{folder}: cannot read: {error.strerror}") from error
    visible = [file for file in found if not file.name.startswith(".")]
    return [file for file in visible if suffixes is None or file.suffix.lower() in suffixes]


def _shapes_in(folder: Path) -> list[Path]:
    preferred = files_in(folder, _PREFERRED)
    taken = {file.stem for file in preferred}
    others = filter(shape_name, files_in(folder))
    return sorted([*preferred, *(file for file in others if shape_name(file) not in taken)])


def shape_files(folder: Path) -> list[Path]:
    """The shapes in `shapes/`, else in `off/`, else in the folder itself."""
    places = (folder / "shapes", folder / "off", folder)
    return next(filter(None, map(_shapes_in, places)), [])


def by_name(files: Iterable[Path]) -> dict[str, Path]:
    named: dict[str, Path] = {}
    for file in files:
        if (first := named.setdefault(shape_name(file) or file.stem, file)) != file:
            raise DpfmError(f"{file}: has the same name as {first}; keep one of them")
    return named


def _name_left_out(shapes: dict[str, Path]) -> None:
    """Warn of files beside `shapes` that may be shapes too."""
    stems = {name.partition(".")[0] for name in shapes}
    for folder in sorted({file.parent for file in shapes.values()}):
        names = [file.name for file in files_in(folder, _MAYBE_SHAPES)]
        if names := [name for name in names if name.partition(".")[0] not in stems]:
            more = f" and {len(names) - 5} more" if len(names) > 5 else ""
            logging.getLogger("dpfm").warning(
                "%s: left out %s%s; convert any that are shapes, for example to .ply",
                *(folder, ", ".join(names[:5]), more),
            )


@lru_cache(maxsize=4)  # a pair's shapes are wanted for its truth and again for matching
def _read(file: Path, version: tuple[int, int]) -> Shape:
    return read_shape(file)


def _matches(name: str, patterns: Patterns) -> bool:
    listed = (patterns,) if isinstance(patterns, str) else patterns
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in listed)


@dataclass
class Folder(ABC):
    path: Path
    include: Patterns = "*"  # both shapes of a pair must match
    exclude: Patterns = ()  # neither may match
    involving: Patterns = "*"  # at least one must match
    max_pairs: int | None = None  # evenly spread over the selected pairs

    def __post_init__(self) -> None:
        self.path = Path(self.path).expanduser()
        if self.max_pairs is not None and self.max_pairs < 1:
            raise DpfmError(f"{self.path}: max_pairs must be at least 1")

    @abstractmethod
    def _all_pairs(self) -> Iterable[Pair]: ...

    def _find_shapes(self) -> list[Path]:
        return shape_files(self.path)

    @cached_property
    def _files(self) -> dict[str, Path]:
        if not self.path.is_dir():
            raise DpfmError(f"{self.path}: no such folder")
        if not (files := by_name(self._find_shapes())):
            raise DpfmError(f"{self.path}: no shape files")
        _name_left_out(files)
        return files

    @cached_property
    def _selected(self) -> set[str]:
        return {
            name
            for name in self._files
            if _matches(name, self.include) and not _matches(name, self.exclude)
        }

    @cached_property
    def _pairs(self) -> list[Pair]:
        wanted = {name for name in self._selected if _matches(name, self.involving)}
        pairs = [
            pair
            for pair in self._all_pairs()
            if self._selected.issuperset(pair) and not wanted.isdisjoint(pair)
        ]
        if not pairs:
            raise DpfmError(
                f"{self.path}: no pairs among the {len(self._selected)} selected of "
                f"{len(self._files)} shapes, which have names like {next(iter(self._files))}"
            )
        count = min(self.max_pairs or len(pairs), len(pairs))
        return [pairs[i] for i in np.arange(count) * len(pairs) // count]

    def pairs(self) -> list[Pair]:
        return self._pairs

    def shape(self, name: str) -> Shape:
        if name not in self._files:
            raise DpfmError(f"{self.path}: no shape named {name}")
        file = self._files[name]
        try:
            status = file.stat()
        except OSError as error:
            raise DpfmError(f"{file}: cannot read: {error.strerror}") from error
        return _read(file.absolute(), (status.st_mtime_ns, status.st_size))
