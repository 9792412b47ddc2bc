"""Landmark files, read and written by file name. Points are always in their shape's own axes."""

import codecs
import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks import (
    landmark_editor,
    meshlab,
    placing,
    scalismo,
    slicer,
    table,
    tps,
)
from dpfm_core.formats.landmarks.points import NamedPoints, parse_json
from dpfm_core.formats.parsing.text import read_text
from dpfm_core.formats.space import RAS_TO_LPS, is_ras
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file

__all__ = [
    "LANDMARK_SUFFIXES",
    "NamedPoints",
    "landmark_suffix",
    "read_landmarks",
    "read_specimens",
    "write_landmarks",
    "write_specimens",
]

MAX_LANDMARK_BYTES = 2**28


def _read_json(text: str, name: str) -> list[NamedPoints]:
    root = parse_json(text, name)
    read = slicer.read_markups if isinstance(root, dict) else scalismo.read_scalismo
    return [read(root, name)]


# Any other name is a table.
_READERS: dict[str, Callable[[str, str], list[NamedPoints]]] = {
    ".json": _read_json,
    ".fcsv": slicer.read_fcsv,
    ".pp": meshlab.read_pp,
    ".pts": landmark_editor.read_pts,
    ".tps": tps.read_tps,
}
_LPS_WRITERS: dict[str, Callable[[NamedPoints], str]] = {
    ".mrk.json": slicer.write_markups,
    ".fcsv": slicer.write_fcsv,
    ".tsv": table.write_slicer_table,
}
_WRITERS: dict[str, Callable[[NamedPoints], str]] = {
    ".pp": meshlab.write_pp,
    ".pts": landmark_editor.write_pts,
    ".tps": lambda landmarks: tps.write_tps([landmarks]),
    ".particles": table.write_particles,
    ".json": scalismo.write_scalismo,
}
_CANNOT_MARK_MISSING = {".json": "left out", ".particles": "written as nan"}
_LEAVES_OUT = {
    **dict.fromkeys([".tps", ".particles", ".txt"], ("names", "descriptions")),
    **dict.fromkeys([".pp", ".pts"], ("descriptions",)),
}
LANDMARK_SUFFIXES = (".csv", ".txt", *_LPS_WRITERS, *_WRITERS)


def landmark_suffix(path: PathLike) -> str | None:
    """Which of `LANDMARK_SUFFIXES` the name ends with."""
    return next(filter(Path(path).name.lower().endswith, LANDMARK_SUFFIXES), None)


def read_specimens(path: PathLike) -> list[NamedPoints]:
    """All that the file holds, tied to no shape: as written, except that RAS becomes LPS."""
    read = _READERS.get(Path(path).suffix.lower(), table.read_landmark_table)
    text = read_text(path, MAX_LANDMARK_BYTES)
    with np.errstate(over="ignore"):
        specimens = read(text, str(path)) if text.strip() else []
    if not any(map(len, specimens)):
        raise DpfmError(f"{path}: is empty: it has no landmarks")
    return specimens


def read_landmarks(path: PathLike, shape: Shape, base: int = 0) -> NamedPoints:
    """The file's landmarks on `shape`, with both `points` and `vertices`.

    `base` is the number that the file gives to the first vertex. Points are not moved onto the
    surface, but are refused if they are far from it.
    """
    listed = placing.specimen_of(read_specimens(path), shape, str(path))
    if listed.vertices is not None:
        return placing.at_listed_vertices(listed, shape, base, str(path))
    return placing.at_listed_points(listed, shape, str(path))


def _write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as stream:
        if landmark_suffix(path) == ".csv" and not text.isascii():
            stream.write(codecs.BOM_UTF8)  # without it Excel assumes a code page
        stream.write(text.encode(errors="replace"))


def write_landmarks(path: PathLike, landmarks: NamedPoints, shape: Shape, base: int = 0) -> None:
    """`landmarks` lie on `shape`. If they have no `vertices`, tables get the nearest ones."""
    if (suffix := landmark_suffix(path)) is None:
        raise DpfmError(f"{path}: landmarks can be written as {', '.join(LANDMARK_SUFFIXES)}")
    landmarks = replace(landmarks, specimen=landmarks.specimen or placing.specimen_name(shape))
    in_lps = replace(landmarks, points=landmarks.points * (RAS_TO_LPS if is_ras(shape) else 1))
    if suffix in _LPS_WRITERS:
        text = _LPS_WRITERS[suffix](in_lps)
    elif suffix in _WRITERS:
        text = _WRITERS[suffix](landmarks)
    else:
        vertices = landmarks.vertices
        if vertices is None:
            vertices = placing.nearest_vertices(landmarks.points, shape)[1]
        cells = np.where(landmarks.missing, "", (vertices + base).astype(str)).tolist()
        if suffix == ".csv":
            text = table.write_table(landmarks, in_lps, cells)
        else:
            text = "".join(f"{cell or -1}\n" for cell in cells)
    if suffix in _CANNOT_MARK_MISSING and (count := landmarks.missing.sum()):
        logging.getLogger("dpfm").warning(
            "%s: the format cannot mark a landmark as missing; %d %s",
            *(path, count, _CANNOT_MARK_MISSING[suffix]),
        )
    _warn_of_words_left_out(path, landmarks, suffix)
    _write_text(path, text)


def _warn_of_words_left_out(path: PathLike, landmarks: NamedPoints, suffix: str) -> None:
    numbers = [str(number) for number in range(1, len(landmarks) + 1)]
    held = {
        "names": any(landmarks.names) and list(landmarks.names) != numbers,
        "descriptions": any(landmarks.descriptions),
    }
    if lost := [what for what in _LEAVES_OUT.get(suffix, ()) if held[what]]:
        logging.getLogger("dpfm").warning(
            "%s: leaves out the landmarks' %s; .csv and .mrk.json keep them",
            *(path, " and ".join(lost)),
        )


def write_specimens(
    path: PathLike, specimens: Sequence[NamedPoints], doubtful: Collection[str] = ()
) -> None:
    """One `.tps`, or one `.csv` with a row for each landmark. Each has its `specimen` set."""
    writers: dict[str, Callable[[Sequence[NamedPoints]], str]] = {
        ".csv": partial(table.write_specimen_table, doubtful=doubtful),
        ".tps": tps.write_tps,
    }
    if (write := writers.get(Path(path).suffix.lower())) is None:
        raise DpfmError(f"{path}: several specimens can be written as {', '.join(writers)}")
    _write_text(path, write(specimens))
