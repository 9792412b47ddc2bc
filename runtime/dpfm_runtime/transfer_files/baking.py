"""`dpfm transfer --texture`: one shape's colours, baked into the other's UV layout."""

import io
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import distance_transform_edt

from dpfm_core.errors import DpfmError
from dpfm_core.formats.contents import GLTF_MAPS, OBJ_GROUPS, OBJ_LINES, OBJ_MAPS, UV_SETS
from dpfm_core.formats.mesh import fan_corners, triangulated
from dpfm_core.formats.meshes.materials import Material, Materials, Texture
from dpfm_core.formats.meshes.paint import Paint, corner_uv
from dpfm_core.formats.moved import whole_mesh
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.geometry.search.closest import blend
from dpfm_core.geometry.shape import Shape
from dpfm_core.rigging.filling import Footing
from dpfm_core.rigging.overlay import FacingSearch, Overlay
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_runtime.pictures.raster import corner_weights, nearest_faces
from dpfm_runtime.transfer_files.fitting import check_has_faces, write_receiver
from dpfm_runtime.transfer_files.reading import shows_more_than_vertex_colours

_SIDES = 1024, 4096  # the least and the most texels across
_MOST_PICTURES = 64
_BLOCK = 200_000  # texels at once
_OVERLAP = 1.1  # the triangles' area in the layout, over the area that they cover
_BLUR = 0.001  # of the root of the area
_OF_THE_OLD_LOOK = {GLTF_MAPS, OBJ_MAPS, UV_SETS, OBJ_GROUPS, OBJ_LINES}


class TextureTransfer:
    """Made before the match, so that bad input is refused at once."""

    def __init__(
        self, giver: Shape, receiver: Shape, picture: PathLike, paths: Sequence[PathLike]
    ) -> None:
        check_has_faces(receiver, "a texture")
        self._receiver, self._mesh = receiver, whole_mesh(receiver)
        if (uv := corner_uv(triangulated(self._mesh))) is None or not _areas(uv).sum() > 0:
            cause = "has no texture coordinates to bake into; unwrap it, or carry --colours"
            raise DpfmError(f"{receiver.name}: {cause}")
        own, self._uv = whole_mesh(giver), np.nan_to_num(uv)
        if giver.is_cloud:  # each point stands for a triangle, as in an `Overlay`
            count = len(own.vertices)
            own = replace(own, corners=np.repeat(np.arange(count), 3), sizes=np.full(count, 3))
            own.materials = own.corner_uv = own.face_colours = None
        texture = None
        if picture and not (giver.path and Path(picture).resolve() == giver.path.resolve()):
            texture = Texture(Path(picture).name, read_bytes(picture))
        self._paint = Paint(own, giver.name, texture)
        self._usable = np.flatnonzero(
            np.isfinite(own.vertices[own.corners[fan_corners(own.sizes)]]).all(axis=(1, 2))
        )
        self._materials, self._squares = self._sheets()
        for each in paths:
            if Path(each).suffix.lower() == ".png" and len(self._squares) > 1:
                cause = f"{receiver.name} needs {len(self._squares)} pictures; write .glb or .obj"
                raise DpfmError(f"{each}: {cause}")

    @staticmethod
    def is_on(shape: Shape) -> bool:
        mesh = whole_mesh(shape)
        return "colours" in mesh.attributes or shows_more_than_vertex_colours(mesh)

    def _sheets(self) -> tuple[Materials, np.ndarray]:
        """A material for each of the receiver's on each square of its layout, and those (m, 2)."""
        mesh, own = self._mesh, self._mesh.load_materials()
        firsts = np.cumsum(mesh.sizes - 2) - (mesh.sizes - 2)
        keys = np.column_stack([own.of_faces, np.floor(self._uv[firsts].mean(axis=1))])
        sheets, of_faces = np.unique(keys, axis=0, return_inverse=True)
        if len(sheets) > _MOST_PICTURES:
            cause = f"its materials and UV squares need {len(sheets):,} pictures"
            raise DpfmError(f"{self._receiver.name}: {cause}; unwrap it into one")
        names = [*(each.name for each in own.listed), "baked"]
        listed = [Material(names[int(number)]) for number in sheets[:, 0]]
        return Materials(listed, of_faces.ravel()), sheets[:, 1:]

    def write(self, overlay: Overlay, paths: Sequence[PathLike]) -> np.ndarray:
        """Returns which of the receiver's vertices (n,) did not have to be filled in."""
        footing, search = Footing.of(overlay), FacingSearch(overlay.giver)
        surface, faces = overlay.receiver, overlay.stand_in[self._receiver.faces]

        def seen(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
            found, shares = search(points, normals)
            return self._paint.at(self._usable[found], shares)

        filled = footing.filler(_BLUR)(seen(surface.vertices, surface.normals[overlay.stand_in]))

        def colours(triangles: np.ndarray, weights: np.ndarray) -> np.ndarray:
            points, normals, trust, guess = (
                blend(each, faces[triangles], weights)
                for each in (surface.vertices, surface.normals, footing.trust, filled)
            )
            return guess + (4 * trust[:, None]).clip(max=1) * (seen(points, normals) - guess)

        side = int(np.clip(self._paint.texture_side, *_SIDES))
        of_triangles = np.repeat(self._materials.of_faces, self._mesh.sizes - 2)
        pictures, shared = [], 0.0
        for number, square in enumerate(self._squares):
            own = np.flatnonzero(of_triangles == number)
            picture, covered = _baked(self._uv - square, own, colours, side)
            shared = max(shared, _areas(self._uv[own]).sum() / max(covered, 0.01))
            Image.fromarray(picture).save(stream := io.BytesIO(), "PNG")
            pictures.append(stream.getvalue())
        if shared > _OVERLAP:
            logging.getLogger("dpfm").warning(
                "%s: its UVs overlap or leave their square, so some parts show another's colours",
                self._receiver.name,
            )
        for path in paths:
            self._save(path, pictures)
        return footing.is_sure

    def _save(self, path: PathLike, pictures: list[bytes]) -> None:
        if Path(path).suffix.lower() == ".png":
            with atomic_file(path) as stream:
                stream.write(pictures[0])
            return
        listed = [
            replace(each, texture=Texture(Path(path).stem + f"_{at}" * bool(at) + ".png", data))
            for at, (each, data) in enumerate(zip(self._materials.listed, pictures, strict=True))
        ]
        mesh = replace(
            self._mesh,
            attributes={k: v for k, v in self._mesh.attributes.items() if k != "colours"},
            face_colours=None,
            materials=lambda: replace(self._materials, listed=listed),
            original=None,
            extras=self._mesh.extras - _OF_THE_OLD_LOOK,
        )
        write_receiver(path, mesh, self._receiver)
        if lost := sorted(self._mesh.extras & _OF_THE_OLD_LOOK):
            note = "%s: the baked mesh leaves out its %s"
            logging.getLogger("dpfm").warning(note, self._receiver.name, ", ".join(lost))


def _areas(uv: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(np.linalg.det(np.nan_to_num(uv[:, 1:] - uv[:, :1]))) / 2)


def _baked(
    uv: np.ndarray,
    triangles: np.ndarray,
    colours: Callable[[np.ndarray, np.ndarray], np.ndarray],
    side: int,
) -> tuple[np.ndarray, float]:
    """(side, side, 3) uint8, and the share of it that those triangles cover.

    Every other texel repeats the nearest of theirs, so no seam shows at any mipmap level.
    """
    corners = (uv[triangles] * [1, -1] + [0, 1]) * side - 0.5
    screen = np.column_stack([corners.reshape(-1, 2), np.zeros(3 * len(corners))])
    owners = nearest_faces(screen, np.arange(len(screen)).reshape(-1, 3), side, side)
    covered = float((owners >= 0).mean())
    # An island that is smaller than a texel still gets one.
    column, row = np.rint(corners.mean(axis=1)).clip(0, side - 1).astype(np.int64).T
    free = np.flatnonzero(owners[row, column] < 0)
    owners[row[free], column[free]] = free
    picture, (rows, columns) = np.zeros((side, side, 3), np.uint8), np.nonzero(owners >= 0)
    for first in range(0, len(rows), _BLOCK):
        row, column = rows[first : first + _BLOCK], columns[first : first + _BLOCK]
        own = owners[row, column]
        weights = corner_weights(corners[own], np.column_stack([column, row]))
        picture[row, column] = np.rint(colours(triangles[own], weights)).clip(0, 255)
    nearest = distance_transform_edt(owners < 0, return_distances=False, return_indices=True)
    return picture[tuple(nearest)], covered
