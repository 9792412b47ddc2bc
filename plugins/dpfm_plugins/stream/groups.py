"""One group of relatives of each kind, made from its number alone."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

import numpy as np
from numpy.random import Generator

from dpfm_core.toolkit import AnchoredShape
from dpfm_plugins.bodies import scan
from dpfm_plugins.bodies.busts import random_bust
from dpfm_plugins.bodies.faces import random_face
from dpfm_plugins.bodies.hands import random_hand
from dpfm_plugins.procedural import anatomy, animals, objects
from dpfm_plugins.procedural.crowns import crowns
from dpfm_plugins.procedural.family import individual, random_family, random_herd
from dpfm_plugins.procedural.kin import kin
from dpfm_plugins.procedural.member import Extent, Individual, delivered
from dpfm_plugins.procedural.plan import Plan
from dpfm_plugins.real import library
from dpfm_plugins.real.faces import faces

_SIZE = 6
_MOSTLY_WHOLE: tuple[Extent, ...] = ("whole",) * 5 + ("part",)
_MIXED: tuple[Extent, ...] = ("whole",) * 3 + ("part",) * 3
_EXTENTS: dict[str, tuple[Extent, ...]] = {
    **dict.fromkeys(
        ["hands", "busts", "birds", "aircraft", "fish", "gloves", "crowns"], _MOSTLY_WHOLE
    ),
    "families": ("whole",) * 2 + ("part",) * 4,
    "herds": ("whole",) + ("half",) * 5,
    "things": ("whole", "whole", "part", "part", "view", "view"),
}
_PLANS: dict[str, Callable[[Generator], Plan]] = {
    "quadrupeds": partial(animals.quadruped, centaurs=0),
    "birds": partial(animals.bird, in_flight=0.75),
    "fish": animals.fish,
    "aircraft": objects.aircraft,
    "gloves": partial(anatomy.hand, three_fingers=0),
}
_CAPTURED = 0.25  # chance that a group's last member comes from a depth camera


class Sources(NamedTuple):
    seed: int
    free: Path | None
    clothes: Path | None


@lru_cache(maxsize=2)
def group(sources: Sources, kind: str, number: int) -> list[AnchoredShape]:
    rng = np.random.default_rng([sources.seed, number, crc32(kind.encode())])
    if kind == "people":
        members = _people(sources, number)
    else:
        extents = list(_EXTENTS.get(kind, _MIXED))
        if rng.random() < _CAPTURED and kind != "crowns":
            extents[-1] = "capture"
        wholes = _individuals(sources, kind, number, rng)
        members = [delivered(*each, "", rng) for each in zip(wholes, extents, strict=True)]
    return [
        replace(each, shape=replace(each.shape, name=f"{kind}:{number}:{place}"))
        for place, each in enumerate(members)
    ]


def _people(sources: Sources, number: int) -> list[AnchoredShape]:
    seed, clothes, first = sources.seed, sources.clothes, 4 * number
    # Scans two numbers apart show one pose, as a part and its own whole do.
    return [
        scan.random_scan(seed, first, clothes, whole=True),
        scan.random_tangle(seed, number),
        scan.random_scan(seed, first + 1, clothes, whole=True),
        scan.random_scan(seed, first + 3, clothes),
        scan.random_scan(seed, first + 2, clothes),
        scan.random_close_up(seed, number),
        scan.random_patch(seed, 2 * number),
        scan.random_patch(seed, 2 * number + 1),
    ]


def _individuals(sources: Sources, kind: str, number: int, rng: Generator) -> Iterable[Individual]:
    if kind in _PLANS:
        return kin(_PLANS[kind], _SIZE, rng)
    if kind in ("families", "herds"):
        family = (random_herd if kind == "herds" else random_family)(sources.seed, number)
        return [individual(family, rng) for _ in range(_SIZE)]
    if kind == "hands":
        arm = 0.16 * rng.random() ** 2
        return [random_hand(arm * rng.uniform(0.3, 1.2), rng) for _ in range(_SIZE)]
    if kind == "busts":
        return [random_bust(sources.clothes, rng) for _ in range(_SIZE)]
    if kind == "faces":
        return [Individual.of(random_face(sources.seed, number, rng)) for _ in range(_SIZE)]
    if kind == "crowns":
        return crowns(_SIZE, rng)
    assert sources.free is not None
    if kind == "expressions":
        return faces(sources.free / "ict", _SIZE, rng)
    return (library.things if kind == "things" else library.creatures)(sources.free, _SIZE, rng)
