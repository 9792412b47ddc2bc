"""Which of a pair's results a file's name asks for: the match, the fit, or the landmarks."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from dpfm_core.formats.landmarks import NamedPoints, landmark_suffix, write_landmarks
from dpfm_core.storage.files import PathLike
from dpfm_runtime.results.match import Match, Side, save_page
from dpfm_runtime.transfer_files.landmarks import carry_landmarks

if TYPE_CHECKING:
    from dpfm_runtime.pictures.landmarks import ShownLandmarks

_OF_THE_MATCH = (".npz", ".map", ".html")


@dataclass(frozen=True)
class Carried:
    """Landmarks that were given on one shape and placed on the other, `to`."""

    given: NamedPoints
    placed: NamedPoints
    to: Side
    base: int

    @classmethod
    def to_target(cls, match: Match, given: NamedPoints, base: int) -> Self:
        return cls(given, carry_landmarks(match, given, "target"), "target", base)

    @property
    def shown(self) -> "ShownLandmarks":
        from dpfm_runtime.pictures.landmarks import ShownLandmarks, landmark_states

        sides = (self.given.points, self.placed.points)[:: 1 if self.to == "target" else -1]
        states = landmark_states(self.placed.points, self.placed.confidence)
        return ShownLandmarks(self.given.names, sides[0], sides[1], states)


def is_fitted_mesh(path: PathLike) -> bool:
    """Among a registration's outputs."""
    return Path(path).suffix.lower() not in (*_OF_THE_MATCH, ".png")


def save_output(path: PathLike, match: Match, carried: Carried | None, *, fits: bool) -> None:
    """With `fits`, a mesh or an image is that of the precise match's registration."""
    suffix = Path(path).suffix.lower()
    if carried is not None and landmark_suffix(path):
        write_landmarks(path, carried.placed, getattr(match, carried.to), carried.base)
    elif suffix == ".html":
        save_page(path, match, carried.shown if carried else None)
    elif fits and suffix not in _OF_THE_MATCH:
        assert match.registration is not None
        match.registration.save(path)
    else:
        match.save(path)
