"""Opening a dataset by its layout, and checking it before any long work."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dpfm_core.config import Choice
from dpfm_core.errors import DpfmError, PluginError, first_line
from dpfm_core.plugin.protocols import Dataset, Truth
from dpfm_core.plugin.registry import Entry, registry
from dpfm_core.storage.files import PathLike

log = logging.getLogger("dpfm")


def open_dataset(choice: Choice | PathLike) -> Dataset:
    """The chosen dataset. A bare path, or the name `auto` with `path`, is known by its layout."""
    if not isinstance(choice, Choice):
        choice = Choice.model_validate({"name": "auto", "path": os.fspath(choice)})
    if choice.name == "auto":
        path = choice.options.get("path")
        if not isinstance(path, str | os.PathLike):
            raise DpfmError("the dataset needs a `path` to its folder, or a plugin's name")
        choice = choice.model_copy(update={"name": layout_of(Path(path).expanduser())})
        log.info("%s: read as the dataset layout `%s`", path, choice.name)
    dataset: Dataset = registry.create("dataset", choice)
    return dataset


def layout_of(path: Path) -> str:
    if not path.is_dir():
        raise DpfmError(f"{path}: {'not a folder' if path.exists() else 'no such folder'}")
    layouts = [each for each in registry.entries("dataset") if hasattr(each.factory, "recognises")]
    # A plugin written for one layout knows it better than the general built-in readers do.
    added = [each for each in layouts if each.origin != "dpfm-core"]
    names = _recognising(added, path) or _recognising(layouts, path)
    if len(names) > 1:
        raise DpfmError(f"{path}: fits the layouts {' and '.join(names)}; name one of them")
    if not names:
        inner = sorted(each.name for each in path.glob("[!.]*") if each.is_dir())
        hint = f"; it holds the folders {', '.join(inner[:6])}" if inner else ""
        known = ", ".join(each.name for each in layouts)
        raise DpfmError(
            f"{path}: not in a known dataset layout ({known}; see `dpfm plugins`){hint}"
        )
    return names[0]


def _recognising(entries: list[Entry], path: Path) -> list[str]:
    names = []
    for entry in entries:
        try:
            if entry.factory.recognises(path):  # type: ignore[attr-defined]
                names.append(entry.name)
        except DpfmError:
            raise
        except Exception as error:
            raise PluginError(
                f"dataset {entry.name!r} from {entry.origin} failed on {path}: {first_line(error)}"
            ) from error
    return names


def checked_truth(dataset: Dataset, source: str, target: str) -> Truth | None:
    """The pair's truth, refused unless it fits the two shapes."""
    rows, limit = (len(dataset.shape(name).vertices) for name in (source, target))
    if (truth := dataset.truth(source, target)) is None:
        return None
    where = f"the ground truth from {source} to {target}"
    for field, size, kinds in (
        ("map", rows, "i"),
        ("source_overlap", rows, "b"),
        ("target_overlap", limit, "b"),
    ):
        array = np.asarray(getattr(truth, field))
        if array.shape != (size,) or array.dtype.kind not in kinds:
            wanted = f"{size} {'integers' if field == 'map' else 'booleans'}"
            raise DpfmError(f"{where}: {field} must be {wanted}, not {array.shape} {array.dtype}")
    if truth.map.min() < -1 or truth.map.max() >= limit:
        raise DpfmError(f"{where}: an index is out of range for {limit} target vertices")
    return truth


def check_dataset(dataset: Dataset, pairs: Iterable[tuple[str, str]] | None = None) -> bool:
    """Read every shape and map once and name the first bad one. True if all pairs are labelled.

    In a collection whose every two shapes are a pair, the pairs far outnumber the files, so only
    enough pairs are read to reach each shape. `pairs` is `dataset.pairs()`, for a progress bar.
    """
    if not dataset.pairs():
        raise DpfmError("the dataset has no pairs")
    per_shape = getattr(dataset, "labelled_per_shape", False)
    seen: set[str] = set()
    labelled = True
    for pair in dataset.pairs() if pairs is None else pairs:
        if not (per_shape and seen.issuperset(pair)):
            labelled &= checked_truth(dataset, *pair) is not None
            seen.update(pair)
    return labelled


def required_truth(dataset: Dataset, source: str, target: str) -> Truth:
    if (truth := checked_truth(dataset, source, target)) is None:
        raise DpfmError(f"{dataset.shape(source).name}: there is no ground truth to {target}")
    return truth
