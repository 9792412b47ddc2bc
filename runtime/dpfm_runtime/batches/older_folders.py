"""The files of release 0.5.0 and before, which kept no digests of what they wrote."""

import json
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path

from dpfm_core.formats import writable_suffixes
from dpfm_core.formats.landmarks import LANDMARK_SUFFIXES

_STUDY_RECORDS = ".dpfm-study"


def is_result(path: Path) -> bool:
    with suppress(Exception):  # a damaged archive fails in many ways
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                return {"map.npy", "fmap.npy", "format_version.npy"} <= set(archive.namelist())
    return False


def study_files(folder: Path) -> set[str]:
    """The names that such a study may have written in `folder`."""
    names: set[str] = set()
    for path in (folder / _STUDY_RECORDS).glob("*.json"):
        suffixes = [*writable_suffixes()]
        names |= {"summary.csv", "index.html"}
        with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
            if json.loads(path.read_bytes())["points"]:
                suffixes += LANDMARK_SUFFIXES
                names |= {"landmarks.csv", "spread.csv"}
        names |= {path.stem + suffix for suffix in suffixes}
    return names


def forget_study(folder: Path) -> None:
    shutil.rmtree(folder / _STUDY_RECORDS, ignore_errors=True)
