"""Synthetic people, from the Apache-2.0 `anny` package and its CC0 MakeHuman assets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from dpfm_core import DpfmError, Shape, Truth
from dpfm_core.toolkit import AnchoredShape


@dataclass(frozen=True)
class Anny:
    """Generated human bodies, posed, remeshed and cut at random. Needs the [anny] extra."""

    count: Annotated[int, Field(ge=2)] = 1000
    seed: Annotated[int, Field(ge=0)] = 0
    close_ups: Annotated[float, Field(ge=0, le=10)] = 0  # lone hands, limbs and heads for each body
    clothes: Path | None = None  # a folder of MakeHuman's suits, shoes and hair
    tangles: Annotated[float, Field(ge=0, le=10)] = 0  # people with fused limbs, for each body
    patches: Annotated[float, Field(ge=0, le=10)] = 0  # small pieces from anywhere, for each body
    shape_options: ClassVar = ("seed", "clothes")

    def __post_init__(self) -> None:
        if not (find_spec("anny") and find_spec("skimage")):
            raise DpfmError("the anny dataset needs dpfm-core installed with the [anny] extra")
        if self.clothes is not None:
            from dpfm_plugins.bodies.clothes import wardrobe

            wardrobe(self.clothes)  # says if there is none

    def pairs(self) -> Sequence[tuple[str, str]]:
        bodies = [(f"body{first}", f"body{first + 1}") for first in range(0, self.count - 1, 2)]
        shares = {"close": self.close_ups, "tangle": self.tangles, "patch": self.patches}
        return bodies + [
            (f"{kind}{i}", f"body{i % self.count}")
            for kind, share in shares.items()
            for i in range(round(share * self.count))
        ]

    def shape(self, name: str) -> Shape:
        return self.anchored_shape(name).shape

    def truth(self, source: str, target: str) -> Truth:
        return self.anchored_shape(source).truth(self.anchored_shape(target))

    def anchored_shape(self, name: str) -> AnchoredShape:
        return _generated(self.seed, name, self.clothes)

    def template_distances(self) -> np.ndarray:
        from dpfm_plugins.bodies.body import template_distances

        return template_distances()


@lru_cache(maxsize=4)
def _generated(seed: int, name: str, clothes: Path | None) -> AnchoredShape:
    from dpfm_plugins.bodies import scan

    kind = name.rstrip("0123456789")
    number = int(name.removeprefix(kind))
    if kind == "body":
        return scan.random_scan(seed, number, clothes)
    makers = {"close": scan.random_close_up, "tangle": scan.random_tangle}
    return makers.get(kind, scan.random_patch)(seed, number)
