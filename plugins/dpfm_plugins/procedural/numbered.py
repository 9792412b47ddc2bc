"""The members of the `procedural` dataset, each made from its number alone."""

from functools import lru_cache

import numpy as np

from dpfm_core.toolkit import AnchoredShape
from dpfm_plugins.bodies.faces import random_face
from dpfm_plugins.procedural.family import individual, random_family, random_herd
from dpfm_plugins.procedural.member import Extent, Individual, delivered

_EXTENTS: dict[int, Extent] = {0: "whole", 1: "whole", 5: "capture"}


@lru_cache(maxsize=8)
def random_member(seed: int, kind: str, family: int, member: int) -> AnchoredShape:
    """`kind` is "family", "herd", or "face" for one of anny's."""
    rng = np.random.default_rng([seed, family, 9 if kind == "herd" else 4, member])
    if kind == "face":
        whole = Individual.of(random_face(seed, family, rng))
    else:
        whole = individual((random_herd if kind == "herd" else random_family)(seed, family), rng)
    extent = _EXTENTS.get(member, "half" if kind == "herd" else "part")
    return delivered(whole, extent, f"{kind}{family}-{member}", rng)
