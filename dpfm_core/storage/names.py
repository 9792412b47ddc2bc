"""File names, which may be in any encoding, and as long as the system allows."""

import hashlib
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

_MOST_BYTES = 255
_PARTS = re.compile(r"(.*?)(\.mrk\.json|\.\w{1,12})?", re.DOTALL)
_UNDECODED = re.compile("[\udc80-\udcff]")


def readable(text: str) -> str:
    """Bytes of a file name that are not UTF-8 are read as Latin-1, as old archives have them."""
    decoded = _UNDECODED.sub(lambda byte: chr(ord(byte[0]) - 0xDC00), text)
    return decoded.encode(errors="replace").decode()


def comparable(name: str) -> str:
    """The same in any letter case or encoding, and with accents split off, as macOS has them."""
    return unicodedata.normalize("NFC", readable(name)).casefold()


def name_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


def fitting_stem(stem: str, suffix: str) -> str:
    """`stem`, cut and tagged if with `suffix` it is too long for a file's name."""
    room = _MOST_BYTES - len(os.fsencode(suffix))
    if len(os.fsencode(stem)) <= room:
        return stem
    tag = f"~{name_digest(stem)[:8]}"
    return os.fsencode(stem)[: room - len(tag)].decode(errors="ignore") + tag


def numbered(name: str, number: int) -> str:
    """`a.ply`, then `a-2.ply` and so on; cut to fit."""
    stem, suffix = _PARTS.fullmatch(name).groups("")  # type: ignore[union-attr]
    tail = f"-{number}{suffix}" if number > 1 else suffix
    return fitting_stem(stem, tail) + tail


def without_folders(text: str, folders: Iterable[Path]) -> str:
    """Pages get passed around, so the messages on them name files and not where those lie."""
    spellings = {
        readable(str(spelling))
        for folder in folders
        for spelling in (folder, folder.absolute(), os.path.realpath(folder))
        if Path(spelling).name
    }
    for spelling in sorted(spellings, key=len, reverse=True):
        text = re.sub(rf"(?<![\w./\\-]){re.escape(spelling)}[/\\]", "", text)
    return text
