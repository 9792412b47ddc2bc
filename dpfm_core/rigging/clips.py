"""Animation clips, as glTF 2.0 defines them."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.geometry.arrays import unit

STEP, LINEAR, CUBIC = "STEP", "LINEAR", "CUBICSPLINE"
TRANSLATION, ROTATION, SCALE, MORPH = "translation", "rotation", "scale", "weights"


@dataclass(frozen=True, eq=False)
class Track:
    times: np.ndarray  # (k,) rising, in seconds
    values: np.ndarray  # (k, c); four columns are a quaternion x, y, z, w
    interpolation: str = LINEAR
    slopes: np.ndarray | None = None  # (k, 2, c) into and out of each key, if cubic

    def at(self, times: np.ndarray) -> np.ndarray:
        """(t,) -> (t, c). The first and last keys hold beyond the ends."""
        last = len(self.times) - 1
        before = (np.searchsorted(self.times, times, side="right") - 1).clip(0, last)
        after = np.minimum(before + 1, last)
        span = (self.times[after] - self.times[before])[:, None]
        share = ((times - self.times[before])[:, None] / np.where(span > 0, span, np.inf)).clip(0)
        start, end = self.values[before], self.values[after]
        is_turn = self.values.shape[1] == 4
        if self.interpolation == STEP:
            return start
        if self.slopes is not None:
            bulge = (1 - share) * self.slopes[before, 1] - share * self.slopes[after, 0]
            value = start + share**2 * (3 - 2 * share) * (end - start)
            value += span * share * (1 - share) * bulge
        elif is_turn:
            cosine = (start * end).sum(axis=1, keepdims=True)
            turns = np.arccos(np.abs(cosine).clip(max=1)) / np.pi
            value = (1 - share) * np.sinc((1 - share) * turns) * start
            value += np.copysign(share * np.sinc(share * turns), cosine) * end
        else:
            value = start + share * (end - start)
        return unit(value) if is_turn else value

    def changed(self, factor: np.ndarray | float = 1.0, shift: np.ndarray | float = 0.0) -> "Track":
        slopes = None if self.slopes is None else self.slopes * factor
        return replace(self, values=self.values * factor + shift, slopes=slopes)


@dataclass(frozen=True, eq=False)
class Clip:
    name: str
    # By a node's number and one of its properties, or by a morph target's number and MORPH.
    tracks: dict[tuple[int, str], Track]

    @property
    def duration(self) -> float:
        return max((float(each.times[-1]) for each in self.tracks.values()), default=0.0)

    @property
    def moves_nodes(self) -> bool:
        return any(kind != MORPH for _, kind in self.tracks)
