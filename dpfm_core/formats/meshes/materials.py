"""Materials as far as every format agrees on them: a name, a colour and a picture."""

import logging
from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np

from dpfm_core.formats.parsing.beside import find_beside

# Nothing else that a shape file names is copied to an output.
PICTURE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".tga", ".tif", ".tiff", ".gif", ".webp"),
    *(".exr", ".hdr", ".dds", ".psd", ".ppm", ".ktx2", ".avif"),
)


@dataclass(frozen=True)
class Texture:
    name: str  # a file name, without folders
    data: bytes


@dataclass(frozen=True)
class Material:
    name: str
    colour: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)  # red, green, blue and opacity, up to 1
    texture: Texture | None = None


@dataclass(frozen=True)
class Materials:
    listed: list[Material]
    of_faces: np.ndarray  # (f,) positions in `listed`; -1 for none

    def runs(self) -> list[tuple[int, slice]]:
        """Each stretch of faces that share a material, with that material's position."""
        starts = np.flatnonzero(np.diff(self.of_faces, prepend=-2)).tolist()
        stops = [*starts[1:], len(self.of_faces)]
        return [(int(self.of_faces[a]), slice(a, b)) for a, b in zip(starts, stops, strict=False)]


def find_texture(name: str, *spellings: str) -> Texture | None:
    """The first of `spellings` that is a picture beside the file `name`."""
    for spelling in spellings:
        is_picture = spelling.strip('"').lower().endswith(PICTURE_SUFFIXES)
        if is_picture and (found := find_beside(name, spelling)):
            return Texture(PurePosixPath(found[0].replace("\\", "/")).name, found[1])
    logging.getLogger("dpfm").warning("%s: its texture %r was not found", name, spellings[-1])
    return None
