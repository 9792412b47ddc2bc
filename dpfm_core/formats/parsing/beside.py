"""Files that a shape file names, such as buffers and textures: finding them, and writing them."""

import hashlib
import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.archives import enclosing_zip, open_zip, zip_member
from dpfm_core.formats.parsing.text import quoted, read_bytes
from dpfm_core.storage.files import atomic_file
from dpfm_core.storage.streams import only_file

_MOST_NAME_BYTES = 160  # leaves room for a digest and an extension under the usual limit of 255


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
    if only_file() is not None:
        raise DpfmError(
            f"{name}: needs the file {quoted(relative)}, but came alone; give both in one .zip"
        )
    folder = Path(os.path.realpath(Path(name).parent))
    if confined and not Path(os.path.realpath(folder / relative)).is_relative_to(folder):
        raise outside
    path = Path(name).parent / relative
    if not os.path.isfile(path):  # noqa: PTH113 (Path's can raise)
        raise DpfmError(f"{name}: needs the file {quoted(relative)}, which is not beside it")
    return read_bytes(path)


def names_beside(name: str, folder: str) -> list[str]:
    """The names in a folder that the file `name` refers to; none if it cannot be listed."""
    if folder.startswith("//"):  # Windows would open a network share
        return []
    try:
        if archive := enclosing_zip(name):
            inside = posixpath.normpath(
                (Path(name).parent.relative_to(archive) / folder).as_posix()
            )
            members = map(PurePosixPath, open_zip(read_bytes(archive), archive).namelist())
            return sorted(each.name for each in members if str(each.parent) == inside)
        if only_file() is not None:
            return []
        return sorted(each.name for each in (Path(name).parent / folder).iterdir())
    except (OSError, ValueError, DpfmError):
        return []


def find_beside(name: str, relative: str) -> tuple[str, bytes] | None:
    """Its path and content, or None.

    Exporters often write a path from another computer, or from one that ignores letter case.
    """
    relative = relative.strip('"').replace("\\", "/")

    def spellings() -> Iterator[str]:
        yield from (plain := (relative, PurePosixPath(relative).name))
        for folder, file in map(posixpath.split, plain):
            alike = (each for each in names_beside(name, folder) if each.lower() == file.lower())
            yield from (posixpath.join(folder, each) for each in alike)

    for spelling in spellings():
        with suppress(DpfmError):
            return str(Path(name).parent / spelling), read_beside(name, spelling)
    return None


def plain_name(piece: str) -> str:
    """Without spaces and signs, which programs read in different ways."""
    return re.sub(r"[^\w.-]+", "_", piece)


def _is_free_for(path: Path, data: bytes) -> bool:
    if not os.path.lexists(path):  # a link that leads nowhere is someone's too
        return True
    with suppress(OSError):
        return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return False


def place_set_beside(name: str, start: str, files: Mapping[str, bytes]) -> str:
    """Put files whose names have one `start` in the folder of the file `name`; gives that start.

    `files` has the rest of each name. A file that is already there is shared if it is the same,
    and is never replaced: the whole set gets another start.
    """
    folder = Path(name).parent
    plain = plain_name(start).lstrip(".-").encode()[:_MOST_NAME_BYTES].decode(errors="ignore")
    digest = hashlib.sha256(b"".join(files.values()))
    stem, parting = plain.rstrip("._"), plain[len(plain.rstrip("._")) :]
    while not all(_is_free_for(folder / (plain + end), data) for end, data in files.items()):
        plain = f"{stem}_{digest.hexdigest()[:12]}{parting}"
        digest.update(b"taken")
    for end, data in files.items():
        if not os.path.lexists(path := folder / (plain + end)):
            with atomic_file(path) as stream:
                stream.write(data)
    return plain


def place_beside(name: str, wanted: str, data: bytes) -> str:
    """One such file, and its name."""
    file = PurePosixPath(wanted)
    return place_set_beside(name, file.stem, {(end := plain_name(file.suffix)): data}) + end
