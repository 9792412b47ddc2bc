"""What a person wears: MakeHuman's garments and hair, and skirts of any length."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse

from dpfm_core import DpfmError
from dpfm_core.toolkit import Mesh, read_shape
from dpfm_plugins.bodies.body import rig, waves

# The chance of wearing one of each kind, which is told by its path.
_KINDS = {"suit": 0.85, "shoes": 0.7, "hair": 0.6, "fedora": 0.05}
_SKIRT_CHANCE = 0.2
_BINDING_WORDS = 9  # three vertices of the base mesh, their weights, and an offset
_AROUND, _DOWN = 32, 14  # a skirt's vertices


@dataclass(frozen=True, eq=False)
class Garment:
    """At rest on one build."""

    mesh: Mesh
    skinning: sparse.csr_array  # (v, bones)
    is_hair: bool  # loose sheets, which enclose nothing


@dataclass(frozen=True, eq=False)
class _Pattern:
    """An .mhclo file, which has y up and z forward."""

    binding: sparse.csr_array  # (v, base) blends of the base mesh's vertices
    offsets: np.ndarray  # (v, 3)
    gauges: np.ndarray  # (3, 3) for each axis: two base vertices, and their distance at scale 1
    mesh: Mesh

    def fitted(self, base: np.ndarray) -> np.ndarray:
        first, second = self.gauges[:, :2].astype(int).T
        scales = np.abs(base[first] - base[second])[[0, 1, 2], [0, 2, 1]] / self.gauges[:, 2]
        return self.binding @ base + (self.offsets * scales)[:, [0, 2, 1]] * [1, -1, 1]


@cache
def wardrobe(folder: Path) -> dict[str, list[Path]]:
    files = sorted(folder.rglob("*.mhclo"))
    kinds = {k: [f for f in files if k in f.relative_to(folder).as_posix()] for k in _KINDS}
    if not any(kinds.values()):
        raise DpfmError(f"{folder}: holds none of MakeHuman's suits, shoes or hair (.mhclo files)")
    return kinds


@cache
def _pattern(path: Path) -> _Pattern:
    text = path.read_text("utf-8", "replace").partition("delete_verts")[0]
    lines = [words for line in text.splitlines() if (words := line.split())]
    settings = {words[0]: words[1:] for words in lines}
    try:
        rows = np.array([w for w in lines if len(w) == _BINDING_WORDS and w[0].isdigit()], float)
        gauges = np.array([settings[f"{axis}_scale"] for axis in "xyz"], float)
        shape = read_shape(path.with_name(settings["obj_file"][0]))
        places = np.repeat(np.arange(len(shape.vertices)), 3), rows[:, :3].astype(int).ravel()
        size = len(rows), rig().base_skinning.shape[0]
        binding = sparse.csr_array((rows[:, 3:6].ravel(), places), shape=size)
    except (KeyError, IndexError, ValueError) as error:
        raise DpfmError(f"{path}: does not bind each vertex to MakeHuman's base mesh") from error
    return _Pattern(binding, rows[:, 6:], gauges, Mesh(shape.vertices, shape.faces))


def outfit(
    base: np.ndarray, joints: np.ndarray, folder: Path | None, rng: np.random.Generator
) -> list[Garment]:
    """`base` is a build's whole base mesh. With no folder there are only skirts."""
    worn = [_skirt(base[rig().skin_vertices], joints, rng)] if rng.random() < _SKIRT_CHANCE else []
    for kind, files in (wardrobe(folder) if folder else {}).items():
        if files and rng.random() < _KINDS[kind]:
            pattern = _pattern(files[rng.integers(len(files))])
            mesh = pattern.mesh.moved(pattern.fitted(base))
            if kind == "suit":  # a looser fit, with folds
                slack = rng.uniform(0, 0.15) ** 2 * (1 + 0.5 * waves(mesh.vertices, 0.5, rng))
                slack += rng.uniform(0, 0.005) * waves(mesh.vertices, 0.12, rng)
                mesh = mesh.moved(mesh.vertices + slack[:, None] * mesh.normals)
            worn.append(Garment(mesh, pattern.binding @ rig().base_skinning, kind == "hair"))
    return worn


def headwear(base: np.ndarray, folder: Path | None, rng: np.random.Generator) -> list[Garment]:
    """Hair or a hat, one time in three."""
    files = [*wardrobe(folder)["hair"], *wardrobe(folder)["fedora"]] if folder else []
    if not files or rng.random() > 1 / 3:
        return []
    pattern = _pattern(files[rng.integers(len(files))])
    mesh = pattern.mesh.moved(pattern.fitted(base))
    return [Garment(mesh, pattern.binding @ rig().base_skinning, is_hair=True)]


def _skirt(skin: np.ndarray, joints: np.ndarray, rng: np.random.Generator) -> Garment:
    """Or a coat's tails: a flared tube from the waist, which follows the legs near it."""
    at = dict(zip(rig().bones, joints, strict=True))
    hip, ankle = at["upperleg01.L"][2], at["foot.L"][2]
    arms = [i for i, bone in enumerate(rig().bones) if bone.startswith(("wrist", "finger", "meta"))]
    arms += [i for i, bone in enumerate(rig().bones) if "arm" in bone]
    lower = np.flatnonzero((rig().skinning[:, arms].sum(axis=1) < 0.01) & (skin[:, 2] < hip + 0.15))
    hips = skin[lower][np.abs(skin[lower, 2] - hip) < 0.06, :2]
    drops = np.linspace(-0.12, rng.uniform(0.2, 0.95) * (hip - ankle), _DOWN)[:, None, None]
    angles = np.linspace(0, 2 * np.pi, _AROUND, endpoint=False)
    pleats = 1 + rng.uniform(0, 0.15) * drops * np.sin(rng.integers(4, 9) * angles)[:, None]
    radii = np.ptp(hips, axis=0) * 0.54 + np.where(drops < 0, 0.3, rng.uniform(0.02, 0.3)) * drops
    rings = (hips.min(axis=0) + hips.max(axis=0)) / 2 + pleats * radii * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    heights = np.broadcast_to(hip - drops, (_DOWN, _AROUND, 1))
    points = np.concatenate([rings, heights], axis=2).reshape(-1, 3)

    grid = np.arange(len(points)).reshape(_DOWN, _AROUND)
    a, b, c, d = grid[:-1], grid[1:], np.roll(grid[1:], -1, 1), np.roll(grid[:-1], -1, 1)
    faces = np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3)
    lower = lower[::6]
    pulls = (((points[:, None] - skin[lower]) ** 2).sum(axis=2) + 0.03**2) ** -3
    pulls *= rig().rest.mass[lower]
    skinning = pulls / pulls.sum(axis=1, keepdims=True) @ rig().skinning[lower]
    return Garment(Mesh(points, faces), sparse.csr_array(skinning), is_hair=False)
