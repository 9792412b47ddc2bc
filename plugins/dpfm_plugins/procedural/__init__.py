"""Generated animals, bones, objects and people, free for any use."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Annotated, ClassVar

from pydantic import Field

from dpfm_core import DpfmError, Shape, Truth
from dpfm_core.plugin.protocols import AnchoredShape
from dpfm_plugins.bodies import Anny

# Members 0 and 1 of a family are whole and the others are parts.
_FAMILY_PAIRS = ((0, 1), (2, 0), (2, 1), (3, 1), (4, 0), (3, 2), (4, 3))
_PARTNERS = (1, 7)  # each body meets those this many numbers further on


@dataclass(frozen=True)
class Procedural:
    """Generated animals, bones and objects in families of five. Needs the [procedural] extra."""

    families: Annotated[int, Field(ge=1)] = 200
    people: Annotated[int, Field(ge=0)] = 0  # anny's bodies, and a close-up for every two
    seed: Annotated[int, Field(ge=0)] = 0
    shape_options: ClassVar = ("seed",)

    def __post_init__(self) -> None:
        if not find_spec("skimage"):
            raise DpfmError("this dataset needs dpfm-core installed with the [procedural] extra")
        if self.people:
            Anny()  # says what it needs

    def pairs(self) -> Sequence[tuple[str, str]]:
        count = self.people
        return [
            *(
                (f"family{number}-{source}", f"family{number}-{target}")
                for number in range(self.families)
                for source, target in _FAMILY_PAIRS
            ),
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
        if not name.startswith("family"):
            return Anny(seed=self.seed).anchored_shape(name)
        from dpfm_plugins.procedural.member import random_member

        family, member = map(int, name.removeprefix("family").split("-"))
        return random_member(self.seed, family, member)
