"""Everything that the built-in model learns from, as a stream of pairs that never repeats."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from dpfm_core import DpfmError, Shape, Truth
from dpfm_core.toolkit import AnchoredShape
from dpfm_plugins.bodies import Anny

# Groups of relatives of each kind in one round.
_GROUPS = {
    **{"people": 17, "hands": 4, "busts": 4, "faces": 1},
    **{"families": 10, "herds": 8, "quadrupeds": 2, "birds": 2, "aircraft": 2, "fish": 1},
    **{"gloves": 1, "crowns": 2, "creatures": 5, "things": 3, "expressions": 2},
}
_FROM_ANNY = {"people", "hands", "busts", "faces"}
_FROM_FREE = {"creatures", "things", "expressions"}
_PAIRS = tuple((b, a) for a, b in combinations(range(6), 2))
# Members 0 to 2 are whole, 3 and 4 are parts or captures, and the others are small.
_PEOPLE_PAIRS = (
    *((1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (4, 0), (4, 2), (4, 3)),
    *((5, 0), (5, 2), (6, 0), (6, 1), (7, 1), (7, 2), (3, 2)),
)


@dataclass(frozen=True)
class ShapeStream:
    """New people, animals, bones and objects for ever. Needs the [anny] extra for people."""

    seed: Annotated[int, Field(ge=0)] = 0
    free: Path | None = None  # a folder of real shapes; without it, their kinds are left out
    clothes: Path | None = None  # as in the anny dataset
    groups: dict[str, Annotated[int, Field(ge=0)]] = field(default_factory=dict)  # replaces the mix
    shape_options: ClassVar = ("seed", "free", "clothes")

    def __post_init__(self) -> None:
        if unknown := self.groups.keys() - _GROUPS.keys():
            raise DpfmError(f"no kind of group {min(unknown)!r}; there are: {', '.join(_GROUPS)}")
        if not self._mix:
            raise DpfmError("a round needs at least one group")
        if self.free is None and (real := self._mix.keys() & _FROM_FREE):
            raise DpfmError(f"{min(real)} are made from real shapes; give their folder as `free`")
        if not find_spec("skimage"):
            raise DpfmError("this dataset needs dpfm-core installed with the [procedural] extra")
        if self._mix.keys() & _FROM_ANNY:
            Anny(clothes=self.clothes)  # says what it needs

    @property
    def _mix(self) -> dict[str, int]:
        usual = {k: n for k, n in _GROUPS.items() if self.free or k not in _FROM_FREE}
        return {kind: count for kind, count in (self.groups or usual).items() if count}

    def round(self, number: int) -> Sequence[tuple[str, str]]:
        return [
            (f"{kind}:{group}:{a}", f"{kind}:{group}:{b}")
            for kind, count in self._mix.items()
            for group in range(number * count, (number + 1) * count)
            for pair in (_PEOPLE_PAIRS if kind == "people" else _PAIRS)
            for a, b in (pair, pair[::-1])
        ]

    def pairs(self) -> Sequence[tuple[str, str]]:
        return self.round(0)

    def shape(self, name: str) -> Shape:
        return self.anchored_shape(name).shape

    def truth(self, source: str, target: str) -> Truth:
        return self.anchored_shape(source).truth(self.anchored_shape(target))

    def anchored_shape(self, name: str) -> AnchoredShape:
        from dpfm_plugins.stream.groups import Sources, group

        kind, number, member = name.split(":")
        return group(Sources(self.seed, self.free, self.clothes), kind, int(number))[int(member)]
