"""Materials as far as every format agrees on them: a name, a colour and a picture."""

import logging
from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np

from dpfm_core.formats.meshes.tiles import Square, tile_files
from dpfm_core.formats.parsing.beside import find_beside

# Nothing else that a shape file names is copied to an output.
PICTURE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".tga", ".tif", ".tiff", ".gif", ".webp"),
    *(".exr", ".hdr", ".dds", ".psd", ".ppm", ".ktx2", ".avif", ".jp2", ".tx"),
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
    tiles: tuple[tuple[Square, Texture], ...] = ()  # in place of a texture; see `untiled`


@dataclass(frozen=True)
class Materials:
    listed: list[Material]
    of_faces: np.ndarray  # (f,) positions in `listed`; -1 for none
    are_gltf: bool = False  # their colours are linear, and multiply pictures and vertex colours

    def runs(self) -> list[tuple[int, slice]]:
        """Each stretch of faces that share a material, with that material's position."""
        starts = np.flatnonzero(np.diff(self.of_faces, prepend=-2)).tolist()
        stops = [*starts[1:], len(self.of_faces)]
        return [(int(self.of_faces[a]), slice(a, b)) for a, b in zip(starts, stops, strict=False)]


def untiled(materials: Materials, squares: np.ndarray) -> Materials:
    """A material for each tile, for the faces whose `squares` (f, 2) are its own.

    Pictures repeat, so the UVs can stay as they are.
    """
    listed, of_faces = list[Material](), np.full(len(squares), -1)
    for number, each in enumerate(materials.listed):
        is_left = materials.of_faces == number
        for (u, v), texture in each.tiles:
            if (is_on_tile := is_left & (squares == (u, v)).all(axis=1)).any():
                of_faces[is_on_tile], is_left = len(listed), is_left & ~is_on_tile
                listed.append(Material(f"{each.name}_u{u + 1}_v{v + 1}", each.colour, texture))
        if is_left.any():
            of_faces[is_left] = len(listed)
            listed.append(Material(each.name, each.colour, each.texture))
    return Materials(listed, of_faces)


def find_tiles(name: str, spelling: str) -> dict[Square, tuple[str, Texture]]:
    """The pictures that a name with a tile mark stands for, each with its word for the mark."""
    found = {
        square: (word, find_texture(name, path))
        for square, (word, path) in tile_files(name, spelling).items()
    }
    return {square: (word, texture) for square, (word, texture) in found.items() if texture}


def find_texture(name: str, *spellings: str) -> Texture | None:
    """The first of `spellings` that is a picture beside the file `name`."""
    for spelling in spellings:
        is_picture = spelling.strip('"').lower().endswith(PICTURE_SUFFIXES)
        if is_picture and (found := find_beside(name, spelling)):
            return Texture(PurePosixPath(found[0].replace("\\", "/")).name, found[1])
    logging.getLogger("dpfm").warning("%s: its texture %r was not found", name, spellings[-1])
    return None
