"""The colour that a mesh shows at any point: by its textures, materials, vertices or faces."""

import io
from functools import cache

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, triangulated
from dpfm_core.formats.meshes.materials import Texture
from dpfm_core.geometry.search.closest import blend

_GAMMA = 2.2  # glTF's colour factors are linear, and its pictures are not
_WHITE = (1.0, 1.0, 1.0)


def decoded(texture: Texture, owner: str) -> np.ndarray:
    """(h, w, 3) uint8."""
    from PIL import Image

    try:
        image: Image.Image = Image.open(io.BytesIO(texture.data))
        if image.mode.startswith("I;16"):
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        return np.asarray(image.convert("RGB"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        cause = f"the picture {texture.name!r} cannot be read; save it as PNG or JPEG"
        raise DpfmError(f"{owner}: {cause}") from error


def _sampled(picture: np.ndarray, uv: np.ndarray, repeats: bool) -> np.ndarray:
    """(m, 3), interpolated between the texels' centres."""
    size = np.array(picture.shape[1::-1])
    place = (np.nan_to_num(uv).clip(-1e6, 1e6) * [1, -1] + [0, 1]) * size - 0.5
    low, share, colours = np.floor(place).astype(np.int64), place % 1, np.zeros((len(uv), 3))
    for step in np.ndindex(2, 2):
        column, row = ((low + step) % size if repeats else (low + step).clip(0, size - 1)).T
        colours += np.where(step, share, 1 - share).prod(axis=1)[:, None] * picture[row, column]
    return colours


class Paint:
    """Triangles are numbered as in the mesh's `Shape`. `texture` stands in for all its own."""

    def __init__(self, mesh: RawMesh, name: str, texture: Texture | None = None) -> None:
        self._mesh = mesh = triangulated(mesh)
        self._faces, materials = mesh.corners.reshape(-1, 3), mesh.load_materials()
        self._uv = corner_uv(mesh)
        if texture is not None and self._uv is None:
            raise DpfmError(f"{name}: has no texture coordinates, so {texture.name} has no place")
        self._is_gltf = is_gltf = materials.are_gltf
        self._of_faces, picture_of = materials.of_faces, cache(lambda each: decoded(each, name))
        self._looks: dict[int, tuple[np.ndarray | None, np.ndarray]] = {}
        for number in np.unique(self._of_faces).tolist():
            own = materials.listed[number] if number >= 0 else None
            used = texture or (own.texture if own and self._uv is not None else None)
            tint = np.nan_to_num(own.colour[:3] if own and not texture else _WHITE).clip(0, 1)
            picture = picture_of(used) if used else None
            self._looks[number] = picture, tint ** (1 / _GAMMA) if is_gltf else tint
        pictures = [each for each, _ in self._looks.values() if each is not None]
        self.texture_side = max((max(each.shape) for each in pictures), default=0)
        painted = "colours" in mesh.attributes or mesh.face_colours is not None
        if not (pictures or painted or (self._of_faces >= 0).any()):
            raise DpfmError(f"{name}: has no colours: no texture, materials or vertex colours")

    def at(self, triangles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(m, 3) from 0 to 255, at the points with those barycentric weights."""
        mesh, colours = self._mesh, np.full((len(triangles), 3), 255.0)
        painted = "colours" in mesh.attributes or mesh.face_colours is not None
        if "colours" in mesh.attributes:
            colours = blend(mesh.attributes["colours"], self._faces[triangles], weights)
        elif mesh.face_colours is not None:
            colours = mesh.face_colours[triangles] * 1.0
        materials = self._of_faces[triangles]
        for number in np.unique(materials).tolist():
            (picture, tint), rows = self._looks[number], np.flatnonzero(materials == number)
            # glTF multiplies all three. Elsewhere, the most detailed one is meant.
            if self._is_gltf or (picture is None and not painted):
                colours[rows] *= tint
            if picture is not None and self._uv is not None:
                corners = self._uv[triangles[rows]]
                uv = np.einsum("nj,njc->nc", weights[rows], corners)
                texels = _sampled(picture, uv, bool((np.abs(corners - 0.5) > 0.501).any()))
                colours[rows] = texels * (colours[rows] / 255 if self._is_gltf else 1)
        return colours

    def at_vertices(self) -> np.ma.MaskedArray:
        """(n, 3) uint8, each from its first triangle; masked for a vertex that has none."""
        used, first = np.unique(self._faces, return_index=True)
        colours = np.ma.array(np.zeros((len(self._mesh.vertices), 3), np.uint8), mask=True)
        colours[used] = np.rint(self.at(first // 3, np.eye(3)[first % 3]))
        return colours


def corner_uv(triangles: RawMesh) -> np.ndarray | None:
    """(f, 3, 2) of a `triangulated` mesh."""
    if "uv" not in triangles.attributes:
        return None
    uv = triangles.corner_uv
    return (triangles.attributes["uv"][triangles.corners] if uv is None else uv).reshape(-1, 3, 2)
