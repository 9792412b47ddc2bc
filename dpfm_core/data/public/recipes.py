"""How the public shapes are paired, and hidden from a method: turned, rescaled and renumbered."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import permutations
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core.config import Choice
from dpfm_core.data.datasets import open_dataset, required_truth
from dpfm_core.data.make_pairs import MadePair, make_pairs
from dpfm_core.data.partiality import submesh
from dpfm_core.data.public import damage, readers
from dpfm_core.data.public.marked import Marked, MarkedPair
from dpfm_core.data.public.sources import data_folder, pinned
from dpfm_core.formats import read_shape
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Dataset

T = TypeVar("T")
Damage = Callable[[Marked, np.random.Generator], Marked]
FAUST_TEST, FAUST_TRAIN = "tr_reg_0[89]?", "tr_reg_0[0-7]?"
_FAUST_PAIRS = 40
_SMALL_PARTS = {
    "extremities": damage.extremity,
    "patches": damage.patch,
    "single-views": damage.single_view,
}
FAUST_KINDS = ("whole", "cuts", "holes", "part-to-part", *_SMALL_PARTS)
_MOST_MARKS = 200  # of a pair, which keeps scoring quick
_SEED = 11


def files(pattern: str) -> list[Path]:
    return [each.local for each in pinned(pattern)]


def in_a_circle(read: Callable[[T], Marked], items: Sequence[T], step: int) -> Iterator[MarkedPair]:
    shape = lru_cache(2)(lambda at: read(items[at % len(items)]))
    return ((shape(at), shape(at + step)) for at in range(len(items)))


def poses(*figures: str) -> Iterator[MarkedPair]:
    for figure in figures:
        yield from in_a_circle(readers.posed, files(f"wild/poses/{figure}/*"), 1)


def kids() -> Iterator[MarkedPair]:
    clean, *fused = files("wild/kids/*.off")
    target = read_shape(clean)
    return (readers.kid(file, target) for file in fused)


def gestures() -> Iterator[MarkedPair]:
    (model,) = files("wild/generic_hand_model.json")
    return in_a_circle(lambda seed: readers.gesture(model, seed), range(100, 116), 5)


def scans() -> Iterator[MarkedPair]:
    by_angle = sorted(files("wild/dragon/*.ply"), key=lambda file: int(file.stem.split("_")[1]))
    return readers.range_scans(by_angle, *files("wild/dragon/*.conf"))


def views() -> Iterator[MarkedPair]:
    models = files("wild/shrec07/busts/*.off") + files("wild/shrec07/hands/*.off")
    for seed, file in enumerate(models):
        yield damage.scanned_twice(readers.shrec07_model(file), seed)


def disguised(
    pairs: Iterable[MarkedPair], harm: Damage | None = None, one_unit: bool = False
) -> Iterator[MadePair]:
    """Each map holds a sample of the true matches, and -1 elsewhere."""
    rng = np.random.default_rng(_SEED)
    for number, (given, target) in enumerate(pairs):
        source = given if harm is None else harm(given, rng)
        old = rng.permutation(len(source.vertices))  # of each new vertex
        zoom = 10 ** rng.uniform(-1, 2)
        # The legacy generator's numbers never change.
        turn = Rotation.from_quat(np.random.RandomState(number).normal(size=4)).as_matrix()
        vertices = source.vertices[old] @ turn * (1 if one_unit else zoom)
        shared = np.flatnonzero(np.minimum(source.marks, target.marks) >= 0)
        chosen = rng.permutation(shared)[:_MOST_MARKS]
        matches = np.full(len(old), -1)
        matches[source.marks[chosen]] = target.marks[chosen]
        yield MadePair(
            _stored(vertices, np.argsort(old)[source.faces], f"s{number:02}"),
            _stored(target.vertices, target.faces, f"t{number:02}"),
            matches[old],
        )


def _stored(vertices: np.ndarray, faces: np.ndarray, name: str) -> Shape:
    """To nine digits, beyond which machines may differ."""
    text = "%.9g " * vertices.size % tuple(vertices.ravel().tolist())
    return Shape(np.array(text.split(), float).reshape(-1, 3), faces, name)


def unrelated(shapes: Iterable[Shape]) -> Iterator[MadePair]:
    for source, target in permutations(shapes, 2):
        yield MadePair(source, target, np.full(len(source.vertices), -1))


def as_clouds(dataset: Dataset) -> Iterator[MadePair]:
    for names in dataset.pairs():
        source, target = map(dataset.shape, names)
        cloud, whole = Shape(source.vertices, name=names[0]), replace(target, name=names[1])
        yield MadePair(cloud, whole, required_truth(dataset, *names).map)


def faust_pairs(kind: str, include: str = FAUST_TEST) -> Iterator[MadePair]:
    people = open_dataset(Choice(name="faust", path=data_folder() / "faust_r", include=include))
    if kind not in _SMALL_PARTS:
        yield from make_pairs(people, kind, count=_FAUST_PAIRS, rotate_and_scale=True)
        return
    rng = np.random.default_rng(0)
    for number, pair in enumerate(make_pairs(people, "whole", count=_FAUST_PAIRS)):
        kept = _SMALL_PARTS[kind](Mesh(pair.source.vertices, pair.source.faces), rng)
        vertices, faces = submesh(pair.source.vertices, pair.source.faces, kept)
        vertices = Rotation.random(rng=rng).apply(vertices) * 10 ** rng.uniform(-1, 1)
        yield MadePair(Shape(vertices, faces, f"part{number:04}"), pair.target, pair.map[kept])
