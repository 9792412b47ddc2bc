"""Files that a shape file names, such as buffers and textures: finding them, and writing them."""

import hashlib
import os
import posixpath
import re
from pathlib import Path, PurePosixPath

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.archives import enclosing_zip, zip_member
from dpfm_core.formats.parsing.text import quoted, read_bytes
from dpfm_core.storage.files import atomic_file


def read_beside(name: str, relative: str, *, confined: bool = False) -> bytes:
    """The file that `name` calls `relative`. If `confined`, it must be in or under its folder."""
    relative = relative.replace("\\", "/")
    outside = DpfmError(f"{name}: names {quoted(relative)}, which is outside its own folder")
    if relative.startswith("//") or "\0" in relative:  # Windows would open a network share
        raise outside
    if confined and (
        relative.startswith("/") or posixpath.normpath(relative).split("/")[0] == ".."
    ):
        raise outside
    if archive := enclosing_zip(name):
        member = Path(name).parent.relative_to(archive) / relative
        return zip_member(archive, posixpath.normpath(member.as_posix()))
    folder = Path(os.path.realpath(Path(name).parent))
    if confined and not Path(os.path.realpath(folder / relative)).is_relative_to(folder):
        raise outside
    path = Path(name).parent / relative
    if not os.path.isfile(path):  # noqa: PTH113 (Path's can raise)
        raise DpfmError(f"{name}: needs the file {quoted(relative)}, which is not beside it")
    return read_bytes(path)


def find_beside(name: str, relative: str) -> tuple[str, bytes] | None:
    """Its path and content, or None. Exporters often write a path from another computer."""
    relative = relative.strip('"').replace("\\", "/")
    for spelling in (relative, PurePosixPath(relative).name):
        try:
            return str(Path(name).parent / spelling), read_beside(name, spelling)
        except DpfmError:
            continue
    return None


def place_beside(name: str, wanted: str, data: bytes) -> str:
    """Put `data` in the folder of the file `name`, and say under which name.

    A file that is already there is shared if it is the same, and is never replaced.
    """
    plain = PurePosixPath(re.sub(r"[^\w.-]+", "_", PurePosixPath(wanted).name).lstrip(".-"))
    path = Path(name).parent / plain
    if path.exists() and not (path.is_file() and read_bytes(path) == data):
        path = path.with_stem(f"{plain.stem}_{hashlib.sha256(data).hexdigest()[:12]}")
    if not path.exists():
        with atomic_file(path) as stream:
            stream.write(data)
    return path.name
