"""The settings of every fit: the `bend` refinement's, and each stiffness's.

Lengths are in the unit of the source's nodes. For `bend` the source has an area of 1, and for a
registration the larger shape has. A pull is per unit area, against edges of weight 1: a pull of p
shapes the surface down to lengths of about 1 / sqrt(p), however many nodes there are.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np

from dpfm_core.errors import DpfmError


class Step(NamedTuple):
    map_pull: float
    surface_pull: float
    reach: float  # of a match or a contact; gaps well over it are outliers


@dataclass(frozen=True)
class Stage:
    """`count` steps, which go geometrically from `first` to `last`."""

    count: int
    first: Step
    last: Step | None = None
    grip: float = 0.02  # resistance to sliding along the target, against leaving it
    facing: float = 0.15  # how far a node turns to its counterpart's normal, against its edges' 1
    freedom: float = 0.5  # share of its own growth that a region takes up without strain
    temperature: float = 0.05  # of the features' cosine, where features choose the matches
    alternations: int = 2  # of positions and rotations, for each search
    solver_steps: int = 20

    @property
    def steps(self) -> list[Step]:
        first, last = np.array([self.first, self.last or self.first])
        ratios = np.divide(last, first, out=np.ones(3), where=first > 0)
        return [Step(*first * ratios ** (at / self.count)) for at in range(1, self.count + 1)]

    def giving(self, give: float) -> "Stage":
        """With every pull multiplied by `give`."""
        first, last = (
            Step(give * each.map_pull, give * each.surface_pull, each.reach)
            for each in (self.first, self.last or self.first)
        )
        return replace(self, first=first, last=last)


# `bend`: the features choose the matches, on the attention samples and then on all points.
_QUICK = Stage(5, Step(0, 0, 0), facing=0.3, freedom=0, alternations=1, solver_steps=12)
TAKE_POSE = replace(_QUICK, count=3, first=Step(300, 0, 0.25))  # from a map's own matches
TRY = replace(_QUICK, first=Step(0, 750, 0.08), grip=0.3)
# A placement that fits as it is must not be pulled off by features that point to a twin.
TRY_SNUG = replace(TRY, temperature=0.4)
REFINE = replace(_QUICK, first=Step(0, 6000, 0.04), grip=0.15, solver_steps=8)
# Where little bends, the surfaces say more about a point's place than its features do.
REFINE_RIGID = replace(REFINE, count=8, first=Step(0, 4000, 0.025), grip=0.03, temperature=0.5)

# A registration: from coarse to fine, the pull passes from the map to the surface.
FOLLOW_MAP = Stage(8, Step(2000, 0, 0.22), Step(2000, 0, 0.1), facing=0)
ONTO_COARSE = Stage(8, Step(2000, 300, 0.05), Step(700, 1000, 0.05))
ONTO_MIDDLE = Stage(6, Step(700, 1000, 0.05), Step(90, 5000, 0.025))
ONTO_FINE = Stage(5, Step(90, 10_000, 0.02), Step(15, 150_000, 0.008))
SETTLE = Stage(2, Step(0, 3e5, 0.012), solver_steps=10)  # on the mesh's own vertices

# A sequence: the last frame's fit reaches the new frame and takes its pose; then the template does.
CATCH_UP = replace(
    _QUICK, count=6, first=Step(0, 300, 0.12), last=Step(0, 2000, 0.03), solver_steps=20
)
TRACK = Stage(12, Step(0, 1e6, 0.01), grip=2e-6, solver_steps=30)
TIE = replace(TRACK, count=2)
TRACK_FULL = Stage(4, Step(0, 3000, 0.01), Step(0, 1e5, 0.008), grip=0.1, freedom=0, alternations=1)

Stiffness = Literal["rigid", "similarity", "stiff", "medium", "loose"]
GIVE = {"stiff": 0.05, "medium": 1.0, "loose": 4.0}  # the other two only place the source
PLACE_COARSE, PLACE_FINE = np.geomspace(0.08, 0.02, 10), np.geomspace(0.02, 0.008, 5)  # reaches
PLACE_PIECE = np.geomspace(0.1, 0.03, 15)  # on a loose piece of unit area


def check_stiffness(stiffness: object) -> None:
    if stiffness not in get_args(Stiffness):
        names = ", ".join(get_args(Stiffness))
        raise DpfmError(f"stiffness must be one of {names}, not {stiffness!r}")
