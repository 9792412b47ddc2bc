"""The public files, each pinned to a commit and a SHA-256, and their copies on this machine."""

import logging
import os
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from platformdirs import user_data_path

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.storage.files import check_writable
from dpfm_core.storage.output_folder import file_digest

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT = 60  # seconds of silence


class PinnedFile(NamedTuple):
    name: str  # within the data folder
    repository: str
    commit: str
    path: str  # within the repository
    sha256: str

    @property
    def local(self) -> Path:
        return data_folder() / self.name

    @property
    def url(self) -> str:
        host = (os.environ.get("DPFM_DATA_MIRROR") or _HOST).rstrip("/")
        return f"{host}/{self.repository}/{self.commit}/{quote(self.path)}"


def data_folder() -> Path:
    return Path(os.environ.get("DPFM_DATA_DIR") or user_data_path("dpfm")).expanduser()


@cache
def _table() -> list[PinnedFile]:
    rows = Path(__file__).with_suffix(".tsv").read_text("utf-8").splitlines()[1:]
    return sorted(PinnedFile(*row.split("\t")) for row in rows)


def pinned(*patterns: str) -> list[PinnedFile]:
    """In order of their names."""
    return [each for each in _table() if any(fnmatchcase(each.name, p) for p in patterns)]


def lacking(files: Iterable[PinnedFile]) -> list[PinnedFile]:
    """Those that are absent or damaged."""
    return [each for each in files if file_digest(each.local) != each.sha256]


def download(file: PinnedFile) -> None:
    """The file appears only if it has the right digest."""
    try:
        import pooch
    except ImportError as error:
        raise DpfmError(
            "downloading needs pooch: install dpfm-core with the [data] extra"
        ) from error
    pooch.get_logger().setLevel(logging.WARNING)
    check_writable(file.local)
    try:
        pooch.retrieve(
            file.url,
            f"sha256:{file.sha256}",
            file.local.name,
            file.local.parent,
            downloader=pooch.HTTPDownloader(timeout=_TIMEOUT),
        )
    except OSError as error:  # which includes all that `requests` raises
        raise DpfmError(
            f"{file.url}: cannot download: {first_line(error)}; run the command again to go on, "
            f"or put the file at {file.local}"
        ) from error
    except ValueError as error:
        raise DpfmError(f"{file.url}: is not the pinned file: {first_line(error)}") from error
