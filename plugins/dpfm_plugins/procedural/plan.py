"""A body plan: a skeleton whose every bone carries a simple solid.

X is forward, z is up, and twins mirror each other in y. Plans are about one to two units long.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dpfm_plugins.vectors import unit

Solid = Literal["round", "box", "drum"]
X, Y, Z = np.eye(3)
ROOT = -1
_MIRROR = np.array([1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Bone:
    parent: int
    head: np.ndarray  # (3,)
    tail: np.ndarray
    axes: np.ndarray  # (3, 3) rows: along, across, and the direction that `depth` scales
    radii: tuple[float, float]  # across, at the head and at the tail
    depth: float  # the other radius over that one
    solid: Solid
    carves: bool  # takes its solid away from the earlier ones
    freedom: np.ndarray  # (3,) typical turn about each axis, in radians
    varies: float  # how much its size differs within a family, against the family's usual
    chain: int  # shared by the bones of one chain and its twin
    link: int  # place in the chain
    mirrored: bool
    part: str  # the chain's name in every plan of its kind; empty if only some plans have it


@dataclass
class Plan:
    blend: float = 0.04  # width of the fillet between two solids
    variation: float = 1.0  # how much the members of a family differ, against animals
    roughness: float = 1.0  # of the surface, likewise
    front: float | None = None  # keep only the surface ahead of this x, as in a face mask
    bones: list[Bone] = field(default_factory=list)
    _twins: dict[int, int] = field(default_factory=dict)

    def chain(
        self,
        parent: int,
        start: ArrayLike,
        steps: Sequence[ArrayLike],
        radii: ArrayLike,
        freedom: ArrayLike = 0.0,
        *,
        twin: bool = False,
        depth: ArrayLike = 1.0,
        across: np.ndarray = Y,
        solid: Solid = "round",
        carves: bool = False,
        varies: float = 1.0,
        part: str = "",
    ) -> list[int]:
        """Add bones end to end and return their numbers. What grows on a twin is a twin."""
        joints = np.cumsum([np.asarray(each, float) for each in (start, *steps)], axis=0)
        widths = np.broadcast_to(np.asarray(radii, float), len(joints))
        depths = np.broadcast_to(np.asarray(depth, float), len(steps))
        turns = np.broadcast_to(np.asarray(freedom, float), 3)
        first, count = len(self.bones), len(steps)
        for mirrored in (False, True) if twin or parent in self._twins else (False,):
            side = _MIRROR if mirrored else 1
            above = self._twins.get(parent, parent) if mirrored else parent
            for link in range(count):
                head, tail = joints[link : link + 2]
                axes = _axes(tail - head, across) * side
                ends = float(widths[link]), float(widths[link + 1])
                form = ends, float(depths[link]), solid, carves, turns, varies
                self.bones.append(
                    Bone(above, head * side, tail * side, axes, *form, first, link, mirrored, part)
                )
                above = len(self.bones) - 1
                if mirrored:
                    self._twins[first + link] = above
        return list(range(first, first + count))

    def at(self, bone: int, share: float = 1.0) -> np.ndarray:
        """The point that far along a bone."""
        return (1 - share) * self.bones[bone].head + share * self.bones[bone].tail

    def radius(self, bone: int, share: float = 1.0) -> float:
        return float(np.interp(share, [0, 1], self.bones[bone].radii))

    def skin(self, bone: int, share: float, angle: float, reach: float = 1.0) -> np.ndarray:
        """A point on a bone's surface, `angle` round from its third axis towards the second."""
        own = self.bones[bone]
        outward = np.sin(angle) * own.axes[1] + np.cos(angle) * own.depth * own.axes[2]
        return self.at(bone, share) + reach * self.radius(bone, share) * outward


def _axes(step: np.ndarray, across: np.ndarray) -> np.ndarray:
    along = unit(step)
    if abs(along @ unit(across)) > 0.95:
        across = np.eye(3)[np.abs(along).argmin()]
    second = unit(across - along * (along @ across))
    return np.array([along, second, np.cross(along, second)])


def towards(pitch: float, length: float, sideways: float = 0.0) -> np.ndarray:
    """A step at `pitch` radians above forward, leaning by `sideways` radians to the side."""
    upright = np.cos(sideways) * np.array([np.cos(pitch), 0, np.sin(pitch)])
    return length * (upright + np.sin(sideways) * Y)


def arc(
    pitch: float, bend: float, length: float, links: int, sideways: float = 0.0
) -> list[np.ndarray]:
    """Steps that turn by `bend` in all."""
    return [towards(pitch + bend * i / links, length / links, sideways) for i in range(links)]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
