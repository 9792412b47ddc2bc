"""Textures in tiles: one name such as `skin.<UDIM>.png` stands for a picture on each UV square."""

import re
from pathlib import PurePosixPath

import numpy as np

from dpfm_core.formats.parsing.beside import names_beside

# The markers of Blender, Maya and Mari: 1001 and u1_v1 are both the square at the origin.
TILE_MARK = re.compile(r"<udim>|%\(udim\)d|<uvtile>", re.IGNORECASE)
_FIRST_UDIM, _UDIMS_A_ROW = 1001, 10

Square = tuple[int, int]


def tile_files(name: str, spelling: str) -> dict[Square, tuple[str, str]]:
    """For each square that has a picture beside the file `name`: its tile's word, and its path."""
    wanted = PurePosixPath(spelling.strip('"').replace("\\", "/"))
    if not (mark := TILE_MARK.search(wanted.name)):
        return {}
    word = r"u([1-9]\d?)_v([1-9]\d?)" if mark[0].lower() == "<uvtile>" else r"1(?!000)\d{3}"
    before, after = map(re.escape, (wanted.name[: mark.start()], wanted.name[mark.end() :]))
    for folder in (wanted.parent, PurePosixPath()):
        tiles = {}
        for each in names_beside(name, str(folder)):
            if found := re.fullmatch(f"{before}({word}){after}", each, re.IGNORECASE | re.ASCII):
                if found.re.groups > 1:
                    square = int(found[2]) - 1, int(found[3]) - 1
                else:
                    row, column = divmod(int(found[1]) - _FIRST_UDIM, _UDIMS_A_ROW)
                    square = column, row
                tiles[square] = found[1], str(folder / each)
        if tiles:
            return tiles
    return {}


def face_squares(corner_uv: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(f, 2): the square that holds the middle of each face's UVs."""
    return np.floor(np.add.reduceat(corner_uv, np.cumsum(sizes) - sizes) / sizes[:, None])
