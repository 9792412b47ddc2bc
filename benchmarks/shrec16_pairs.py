"""Training and validation pairs from SHREC'16, for the paper's network and its ablations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dpfm_core.data.datasets import open_dataset
from dpfm_core.data.make_pairs import MadePair, make_pairs, write_pairs
from dpfm_core.data.partiality import geodesic_holes, part_of, plane_cut
from workloads import SCRATCH, unpacked

CP2P_PAIRS = {"train": 1000, "val": 48}


def _with_more_parts(kind: str) -> Iterator[MadePair]:
    """A network learns the few given parts by heart, so more are cut from them and the wholes."""
    dataset = open_dataset(unpacked("shrec16") / "train" / kind)
    given = list(make_pairs(dataset, "whole", count=len(dataset.pairs())))
    yield from given
    rng = np.random.default_rng(0)
    cutter = plane_cut if kind == "cuts" else partial(geodesic_holes, holes=(3, 30))
    for number, pair in enumerate(given * 3):
        if number < len(given):
            shape, images, keep = pair.target, np.arange(len(pair.target.vertices)), (0.25, 0.8)
        else:
            shape, images, keep = pair.source, pair.map, (0.6, 0.95)
        kept = cutter(shape.vertices, shape.faces, rng, keep)
        part = replace(part_of(shape, kept), name=f"part{number}")
        yield MadePair(part, pair.target, images[kept])


def folder_of(kind: str, split: str) -> Path:
    """Of cuts, holes or cp2p. `val` shares no part with `train`."""
    if split == "val" and kind != "cp2p":
        return unpacked("shrec16") / "val" / kind
    folder = SCRATCH / "shrec16-pairs" / f"{kind}-{split}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        if kind == "cp2p":
            cuts = open_dataset(folder_of("cuts", split))
            write_pairs(make_pairs(cuts, "cp2p", count=CP2P_PAIRS[split]), folder)
        else:
            write_pairs(_with_more_parts(kind), folder)
    return folder
