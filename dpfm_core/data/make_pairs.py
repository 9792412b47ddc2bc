"""Making a benchmark of parts, with ground truth, from shapes in correspondence."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice, permutations
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core.data.datasets import required_truth
from dpfm_core.data.partiality import geodesic_holes, part_of, plane_cut
from dpfm_core.errors import DpfmError
from dpfm_core.formats import write_indices, write_off
from dpfm_core.formats.vertex_data import available_vertex_data, data_file
from dpfm_core.geometry.search.geodesic import fill_along, vertex_areas
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Dataset, Truth
from dpfm_core.storage.files import PathLike, atomic_file, atomic_folder

log = logging.getLogger("dpfm")

_OVERLAP = (0.1, 0.9)  # of the source's area, in a pair of two parts
_TRIES = 50
_STRETCH = 10.0  # random scales lie between this and its inverse


@dataclass(frozen=True, eq=False)
class MadePair:
    source: Shape  # `name` is the file's stem
    target: Shape
    map: np.ndarray  # (n_source,) -1 exactly outside the overlap


def make_pairs(
    dataset: Dataset, kind: str, *, count: int, seed: int = 0, rotate_and_scale: bool = False
) -> Iterator[MadePair]:
    """Up to `count` pairs of a kind: cuts, holes, part-to-part, whole or cp2p."""
    if count < 1 or seed < 0:
        raise DpfmError("the count must be at least 1 and the seed at least 0")
    rng = np.random.default_rng(seed)
    if kind == "cp2p":
        made = _parts_of_one_shape(dataset, rng)
    elif kind == "whole":
        made = (_whole(dataset, *pair) for pair in _shuffled(list(dataset.pairs()), rng))
    elif kind in ("cuts", "holes", "part-to-part"):
        made = _cut_pairs(dataset, kind, rng)
    else:
        raise DpfmError(f"unknown kind of pair {kind!r}")
    total = 0
    for pair in islice(made, count):
        total += 1
        if rotate_and_scale:
            pair = MadePair(_moved(pair.source, seed), _moved(pair.target, seed), pair.map)
        yield pair
    if total == 0:
        raise DpfmError(
            "no two parts of one whole shape overlap by 10 to 90%; "
            "cp2p needs a part-to-full dataset such as SHREC'16 cuts"
        )
    if total < count:
        log.info("the dataset has only %d such pairs", total)


def write_pairs(pairs: Iterable[MadePair], folder: PathLike) -> tuple[int, int]:
    """Write a new dataset in the `maps` layout. Returns the numbers of pairs and of shapes."""
    final = Path(folder)

    def check_unused() -> None:
        if final.exists() and (not final.is_dir() or any(final.glob("*"))):
            raise DpfmError(f"{folder}: already exists; choose a new or empty folder")

    stems: dict[str, str] = {}
    total = 0
    with atomic_folder(folder, check_unused) as draft:
        for pair in pairs:
            for shape in (pair.source, pair.target):
                if shape.name not in stems:
                    stem = re.sub(r'[\x00-\x1f/\\:*?"<>|]|^\.', "-", shape.name)
                    file = draft / "shapes" / f"{stem}.off"
                    if file.exists():
                        raise DpfmError(f"{shape.name}: two shapes would be written to {file.name}")
                    write_off(file, shape)
                    for key, values in shape.vertex_data.items():
                        with atomic_file(data_file(file, key)) as stream:
                            np.save(stream, values)
                    stems[shape.name] = stem
            name = f"{stems[pair.source.name]}_{stems[pair.target.name]}.map"
            write_indices(draft / "maps" / name, pair.map)
            total += 1
    return total, len(stems)


def _shuffled(pairs: list[tuple[str, str]], rng: np.random.Generator) -> Iterator[tuple[str, str]]:
    return (pairs[i] for i in rng.permutation(len(pairs)))


def _named(dataset: Dataset, name: str) -> Shape:
    shape = dataset.shape(name)
    return replace(shape, name=name, vertex_data=available_vertex_data(shape), path=None)


def _whole(dataset: Dataset, source: str, target: str) -> MadePair:
    truth = required_truth(dataset, source, target)
    a, b = (_named(dataset, name) for name in (source, target))
    return MadePair(a, b, fill_along(a.vertices, a.faces, truth.map, truth.source_overlap))


def _overlaps_partly(pair: MadePair) -> bool:
    areas = vertex_areas(pair.source.vertices, pair.source.faces)
    return bool(_OVERLAP[0] <= areas[pair.map >= 0].sum() / areas.sum() <= _OVERLAP[1])


def _part(
    shape: Shape, label: str, holes: bool, rng: np.random.Generator
) -> tuple[Shape, np.ndarray]:
    if not vertex_areas(shape.vertices, shape.faces).any():
        raise DpfmError(f"{shape.name}: has no area to cut")
    in_part = (geodesic_holes if holes else plane_cut)(shape.vertices, shape.faces, rng)
    if not in_part.any():
        raise DpfmError(f"{shape.name}: has too few triangles to cut")
    return replace(part_of(shape, in_part), name=f"{label}-{shape.name}"), in_part


def _cut(whole: MadePair, kind: str, number: int, rng: np.random.Generator) -> MadePair:
    if kind != "part-to-part":
        source, in_part = _part(whole.source, f"{kind}{number:04}", kind == "holes", rng)
        return MadePair(source, whole.target, whole.map[in_part])
    for _ in range(_TRIES):
        source, in_part = _part(whole.source, f"part{number:04}a", False, rng)
        target, remains = _part(whole.target, f"part{number:04}b", False, rng)
        renumbered = np.where(remains, np.cumsum(remains) - 1, -1)
        pair = MadePair(source, target, _compose(whole.map[in_part], renumbered))
        if _overlaps_partly(pair):
            return pair
    raise DpfmError(
        f"{whole.source.name}: no cut of it overlaps a cut of {whole.target.name} by 10 to 90%"
    )


def _cut_pairs(dataset: Dataset, kind: str, rng: np.random.Generator) -> Iterator[MadePair]:
    """Endless: every pair of the dataset is cut once before any is cut again."""
    pairs = list(dataset.pairs())
    number = 0
    while pairs:
        for pair in _shuffled(pairs, rng):
            yield _cut(_whole(dataset, *pair), kind, number, rng)
            number += 1


def _compose(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(first >= 0, second[first], -1)


def _inverse(truth: Truth, target: Shape) -> np.ndarray:
    back = np.full(len(target.vertices), -1)
    hit, first = np.unique(truth.map, return_index=True)
    back[hit[hit >= 0]] = first[hit >= 0]
    return fill_along(target.vertices, target.faces, back, truth.target_overlap)


def _parts_of_one_shape(dataset: Dataset, rng: np.random.Generator) -> Iterator[MadePair]:
    """CP2P's construction: from one part to the whole shape, and back to another part."""
    parts = defaultdict(list)
    for part, whole in dataset.pairs():
        parts[whole].append(part)
    through = {pair: whole for whole, names in parts.items() for pair in permutations(names, 2)}

    @lru_cache(maxsize=256)
    def there_and_back(part: str, whole: str) -> tuple[np.ndarray, np.ndarray]:
        truth = required_truth(dataset, part, whole)
        if truth.target_overlap.all():
            raise DpfmError(
                f"{part}: covers all of {whole}; cp2p needs parts such as SHREC'16 cuts"
            )
        shape = dataset.shape(part)
        forward = fill_along(shape.vertices, shape.faces, truth.map, truth.source_overlap)
        return forward, _inverse(truth, dataset.shape(whole))

    for a, b in _shuffled(list(through), rng):
        matches = _compose(there_and_back(a, through[a, b])[0], there_and_back(b, through[a, b])[1])
        source, target = (_named(dataset, name) for name in (a, b))
        if _overlaps_partly(pair := MadePair(source, target, matches)):
            yield pair


def _moved(shape: Shape, seed: int) -> Shape:
    """Drawn from the name, so a shape is the same in every pair and the cuts do not change."""
    rng = np.random.default_rng([seed, *shape.name.encode(errors="replace")])
    rotation = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    return replace(shape, vertices=shape.vertices @ rotation.T * _STRETCH ** rng.uniform(-1, 1))
