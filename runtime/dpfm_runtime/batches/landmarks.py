"""Several templates' landmarks: which is which, and where they agree that each lies."""

import logging
import re
from collections.abc import Callable, Sequence

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks import NamedPoints, landmark_suffix, read_landmarks, read_specimens
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.transfer import off_surface
from dpfm_core.storage.files import PathLike
from dpfm_core.storage.names import comparable
from dpfm_runtime.results.match import Match
from dpfm_runtime.transfer_files.landmarks import confidence_at, placed_points

_log = logging.getLogger("dpfm")


def template_landmarks(
    templates: Sequence[Shape], files: Sequence[PathLike], base: int
) -> list[NamedPoints]:
    """One set for each template, all in the first one's order."""
    if len(files) == 1 < len(templates) and len(read_specimens(files[0])) > 1:
        files = list(files) * len(templates)
    if len(files) != len(templates) and (files or len(templates) > 1):
        raise DpfmError(
            f"give --landmarks once for each template, in their order: there are {len(templates)} "
            f"templates and {len(files)} landmark files"
        )
    sets = [
        read_landmarks(path, shape, base) for path, shape in zip(files, templates, strict=False)
    ]
    for at in range(1, len(sets)):
        rows = paired_rows(list(sets[at].names), list(sets[0].names), files[at], files[0])
        sets[at] = NamedPoints(sets[0].names, sets[at].points[rows])
    return sets


def written_suffix(given: PathLike) -> str:
    """A .txt would hold vertex numbers, and lose the places between them."""
    suffix = landmark_suffix(given)
    return ".csv" if suffix is None or suffix == ".txt" else suffix


def _loosely(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", comparable(name)).strip()


def _last_number(name: str) -> str:
    return found[1] if (found := re.search(r"0*(\d+)$", name)) else name


def paired_rows(names: list[str], wanted: list[str], path: PathLike, first: PathLike) -> list[int]:
    """The row of `names` for each of `wanted`. Order decides only if no name speaks against it."""
    if len(names) != len(wanted):
        raise DpfmError(f"{path}: has {len(names)} landmarks, but {first} has {len(wanted)}")
    in_order = list(range(len(names)))
    if names == wanted:
        return in_order

    def rows_by(spelling: Callable[[str], str]) -> list[int] | None:
        rows = {spelling(name): row for row, name in enumerate(names)}
        found = [rows.get(spelling(name), -1) for name in wanted]
        return found if sorted(found) == in_order else None

    if rows := rows_by(str) or rows_by(_loosely):
        return rows
    shared = set(map(_loosely, names)) & set(map(_loosely, wanted)) - {""}
    renumbered = rows_by(_last_number) not in (None, in_order)  # as in a-1, a-2 and b-2, b-1
    differing = [(a, b) for a, b in zip(names, wanted, strict=True) if _loosely(a) != _loosely(b)]
    if renumbered or any(shared & {_loosely(a), _loosely(b)} for a, b in differing):
        odd = next((name for name in names if _loosely(name) not in shared), None)
        cause = "repeats a name" if odd is None else f"has {quoted(odd)}, which {first} lacks"
        raise DpfmError(
            f"{path}: {cause}, and its rows are in another order; give the landmarks the same names"
        )
    if differing:
        _log.warning(
            "%s: has other names than %s, so they are paired by order, such as %s with %s",
            *(path, first, *map(quoted, differing[0])),
        )
    return in_order


def point_confidences(matches: Sequence[Match], landmarks: Sequence[NamedPoints]) -> np.ndarray:
    """(m,) the templates' median confidence in each landmark."""
    rows = [confidence_at(m, each.points) for m, each in zip(matches, landmarks, strict=True)]
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(np.array(rows, float)), axis=0), np.nan)


def consensus(
    matches: Sequence[Match], landmarks: Sequence[NamedPoints]
) -> tuple[np.ndarray, np.ndarray]:
    """The templates' median landmarks (m, 3) on their common target, and the spread (m,) of each.

    The spread is the estimates' root mean square distance from their median. Doubtful matches
    have a say only if all are doubtful. What most templates cannot place is nan.
    """
    voters = [at for at, match in enumerate(matches) if match.confidence >= WARNING_LEVEL]
    voters = voters or list(range(len(matches)))
    estimates = np.ma.stack(
        [placed_points(matches[at], landmarks[at].points, "target") for at in voters]
    )
    asked = np.sum([~landmarks[at].missing for at in voters], axis=0)
    answers = estimates.count(axis=0)[:, 0]
    placed = (answers > 0) & (2 * answers >= asked)
    median = np.ma.median(estimates, axis=0)
    spreads = np.ma.filled(((estimates - median) ** 2).sum(axis=2).mean(axis=0), np.nan) ** 0.5
    points, target = np.where(placed[:, None], np.ma.getdata(median), np.nan), matches[0].target
    if len(voters) > 1 and not target.is_cloud:
        off = [off_surface(landmarks[at].points, matches[at].source) for at in voters]
        on = placed & (2 * np.sum(off, axis=0) <= asked)
        points[on] = SurfacePoints.closest(target, points[on]).blend(target.vertices)
    return points, np.where(placed & (answers > 1), spreads, np.nan)
