"""Generated animals, bones, objects and people, free for any use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from dpfm_core import DpfmError, Shape, Truth
from dpfm_core.toolkit import AnchoredShape
from dpfm_plugins.bodies import Anny

# Members 0 and 1 of a family are whole, 5 is seen by a depth camera, and the others are parts.
_FAMILY_PAIRS = ((0, 1), (2, 0), (2, 1), (3, 1), (4, 0), (3, 2), (4, 3), (2, 4))
_CAPTURE_PAIRS, _CAPTURED_EVERY = ((5, 0), (5, 1), (5, 2)), 4  # families
_HERD_PAIRS = ((2, 0), (3, 0), (4, 0), *combinations((2, 3, 4, 6), 2))
_FACE_PAIRS = ((0, 1), (1, 0), (2, 0), (2, 1))
_PARTNERS = (1, 7)  # each body meets those this many numbers further on


@dataclass(frozen=True)
class Procedural:
    """Families of generated animals, bones and objects. Needs the [procedural] extra."""

    families: Annotated[int, Field(ge=1)] = 200
    people: Annotated[int, Field(ge=0)] = 0  # anny's bodies, and a close-up for every two
    seed: Annotated[int, Field(ge=0)] = 0
    faces: Annotated[int, Field(ge=0)] = 0  # families of anny's faces, with expressions
    clothes: Path | None = None  # for the people, as in the anny dataset
    herds: Annotated[int, Field(ge=0)] = 0  # families of quadrupeds as unlike as species, cut up
    shape_options: ClassVar = ("seed", "clothes")

    def __post_init__(self) -> None:
        if not find_spec("skimage"):
            raise DpfmError("this dataset needs dpfm-core installed with the [procedural] extra")
        if self.people or self.faces:
            Anny(clothes=self.clothes)  # says what it needs

    def pairs(self) -> Sequence[tuple[str, str]]:
        count = self.people
        return [
            *_within("family", range(self.families), _FAMILY_PAIRS),
            *_within("family", range(1, self.families, _CAPTURED_EVERY), _CAPTURE_PAIRS),
            *_within("herd", range(self.herds), _HERD_PAIRS),
            *_within("face", range(self.faces), _FACE_PAIRS),
            *(
                (f"body{i}", f"body{(i + step) % count}")
                for i in range(count)
                for step in _PARTNERS
            ),
            *((f"close{i}", f"body{i}") for i in range(count // 2)),
        ]

    def shape(self, name: str) -> Shape:
        return self.anchored_shape(name).shape

    def truth(self, source: str, target: str) -> Truth:
        return self.anchored_shape(source).truth(self.anchored_shape(target))

    def anchored_shape(self, name: str) -> AnchoredShape:
        if not (found := re.fullmatch(r"(family|herd|face)(\d+)-(\d+)", name)):
            return Anny(seed=self.seed, clothes=self.clothes).anchored_shape(name)
        from dpfm_plugins.procedural.numbered import random_member

        return random_member(self.seed, found[1], int(found[2]), int(found[3]))


def _within(kind: str, numbers: range, pairs: Sequence[tuple[int, int]]) -> list[tuple[str, str]]:
    return [(f"{kind}{n}-{a}", f"{kind}{n}-{b}") for n in numbers for a, b in pairs]
