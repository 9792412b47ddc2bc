"""A folder of real shapes, closed and remeshed, and their posed and warped relatives."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.spatial import KDTree

from dpfm_core import DpfmError
from dpfm_core.toolkit import Mesh, RiggedMesh, decimated, read_rig, read_shape, split_long_edges
from dpfm_plugins.bodies.body import waves
from dpfm_plugins.bodies.pose import skinned
from dpfm_plugins.bodies.remesh import reconstructed, smoothed
from dpfm_plugins.procedural.member import Individual, reshaped
from dpfm_plugins.real.rigs import Keys, named_keys, restless_pose

_VERTICES = 5500
_MOST_VOXELS = 1_500_000
_Z_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])  # from glTF's y up
_LEAST_KEPT = 0.25  # of a file's area; with less, closing it has left only a fragment
_SHARED_BONES = 0.9  # of the bones that a clip moves, for it to suit another file's skeleton


class Creature(NamedTuple):
    mesh: Mesh
    skinning: sparse.csr_array  # (v, nodes)
    rig: RiggedMesh
    clips: list[Keys]


def _skinned(path: Path) -> RiggedMesh | None:
    rig = read_rig(path)
    return rig if rig and len(rig.joints) else None


@cache
def shelves(folder: Path) -> dict[bool, list[list[Path]]]:
    """The rigged files and the others, each by the folder of folders that they lie in."""
    found: dict[bool, dict[Path, list[Path]]] = {True: {}, False: {}}
    for path in sorted([*folder.rglob("*.glb"), *folder.glob("objects/*/*.obj")]):
        is_glb = path.suffix == ".glb"
        shelf = path.parent if is_glb else path.parents[1]
        found[is_glb and bool(_skinned(path))].setdefault(shelf, []).append(path)
    if not all(found.values()):
        raise DpfmError(f"{folder}: must hold rigged and plain .glb files; see docs/datasets.md")
    return {rigged: list(each.values()) for rigged, each in found.items()}


def _chosen(folder: Path, rigged: bool, rng: Generator) -> Path:
    """A shelf holds much of a kind, so it counts by the root of its size. Scans count more."""
    every = shelves(folder)[rigged]
    weights = np.array(
        [min(len(s), 25) ** 0.5 * (3 if s[0].suffix == ".obj" else 1) for s in every]
    )
    shelf = every[rng.choice(len(every), p=weights / weights.sum())]
    return shelf[rng.integers(len(shelf))]


def _closed(soup: Mesh) -> Mesh | None:
    """One surface round a soup of pieces and sheets."""
    volume = np.prod(np.ptp(soup.vertices, axis=0))
    voxel = max(np.sqrt(0.7 * soup.area / _VERTICES), np.cbrt(volume / _MOST_VOXELS))
    mesh = reconstructed([soup], voxel, np.random.default_rng(0), [soup])
    mesh = decimated(mesh.moved(smoothed(mesh, mesh.vertices, 2)), _VERTICES + 1500)[0]
    return mesh if mesh.area > _LEAST_KEPT * soup.area else None


@cache
def _thing(path: Path) -> Mesh | None:
    shape = read_shape(path)
    mesh = Mesh(shape.vertices @ _Z_UP.T, shape.faces)
    if mesh.pieces.any():
        return _closed(mesh)
    fine = split_long_edges(mesh, 1.5 * np.sqrt(mesh.area / _VERTICES), 100_000)
    return decimated(fine, _VERTICES + 1500)[0]


@cache
def _creature(path: Path, folder: Path) -> Creature | None:
    rig = _skinned(path)
    assert rig
    soup, weights = Mesh(rig.vertices, rig.faces), rig.weights
    if not np.isfinite(soup.vertices).all() or (mesh := _closed(soup)) is None:
        return None
    rng = np.random.default_rng(0)
    faces = soup.faces[rng.choice(len(soup.faces), 30_000, p=soup.face_areas / soup.area)]
    shares = rng.dirichlet(np.ones(3), len(faces))
    near = KDTree(np.einsum("nc,ncx->nx", shares, soup.vertices[faces])).query(mesh.vertices)[1]
    blended = np.einsum("nc,ncb->nb", shares[near], weights.toarray()[faces[near]])
    blended = smoothed(mesh, blended, 4)
    blended *= blended > 0.01
    skinning = sparse.csr_array(blended / blended.sum(axis=1, keepdims=True))
    return Creature(mesh, skinning, rig, named_keys(rig) or _borrowed(rig, folder))


def _borrowed(rig: RiggedMesh, folder: Path) -> list[Keys]:
    """The turns of the clips in `animations` that were made for such a skeleton."""
    every = [clip for p in sorted(folder.rglob("animations/*.glb")) for clip in _clips(p)]
    return [
        {key: keys for key, keys in clip.items() if key[1] == "rotation"}
        for clip in every
        if np.mean([name in rig.skeleton.names for name, _ in clip]) > _SHARED_BONES
    ]


@cache
def _clips(path: Path) -> list[Keys]:
    return named_keys(rig) if (rig := read_rig(path)) else []


def things(folder: Path, count: int, rng: Generator) -> Iterator[Individual]:
    """One organ, statue or piece of furniture: as it is, or as relatives of it might be."""
    while (mesh := _thing(_chosen(folder, False, rng))) is None:
        pass
    mesh = mesh.moved(reshaped(mesh.vertices, rng.uniform(0, 0.2), rng))
    difference = rng.choice([0, 0.03, 0.08, 0.14])
    for _ in range(count):
        yield Individual.of(mesh.moved(reshaped(mesh.vertices, difference, rng)))


def creatures(folder: Path, count: int, rng: Generator) -> Iterator[Individual]:
    """One rigged creature at moments of its clips, fatter or thinner."""
    while (creature := _creature(_chosen(folder, True, rng), folder)) is None:
        pass
    mesh, skinning, rig, clips = creature
    size, difference = np.sqrt(mesh.area), rng.choice([0.02, 0.07, 0.13])
    normals = smoothed(mesh, mesh.normals, 6)
    rest = smoothed(mesh, mesh.vertices, int(rng.choice([0, 3, 8])))
    for _ in range(count):
        girth = difference * size * (0.06 + 0.05 * waves(rest, 0.5 * size, rng)).clip(0)
        clip = clips[rng.integers(len(clips))] if clips else {}
        pose = restless_pose(rig, clip, rng.random(), rng.uniform(0, 0.1 if clips else 0.22), rng)
        points = skinned(rest + girth[:, None] * normals, skinning, pose) @ _Z_UP.T
        yield Individual.of(mesh.moved(reshaped(points, difference, rng)))
