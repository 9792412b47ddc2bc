"""A posed body as a scanner or a modeller might deliver it: dressed, remeshed, noisy and cut."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.toolkit import AnchoredShape, Mesh, submesh
from dpfm_plugins.bodies.body import random_build, rig, template_distances, waves
from dpfm_plugins.bodies.camera import captured
from dpfm_plugins.bodies.clothes import outfit
from dpfm_plugins.bodies.parts import (
    close_up,
    damaged,
    large_pieces,
    patch,
    random_part,
    small_part,
)
from dpfm_plugins.bodies.pose import random_pose, skinned, tangled_pose
from dpfm_plugins.bodies.remesh import Remeshed, capped, fused, remeshed, remeshed_closely, smoothed
from dpfm_plugins.vectors import length, unit

_POSES_PER_BUILD, _SCANS_PER_POSE = 3, 2  # either takes longer to make than what is made of it
_SMALL_EVERY = 9  # one body in so many is cut down to less, such as one limb or a bust
_CAPTURED_EVERY = 3  # and one in so many is seen by a depth camera
_CLOSE_UP_BUILDS = 1 << 30  # the number of their first build, far from those of whole bodies
_TANGLED_BUILDS, _PATCH_BUILDS = 2 << 30, 3 << 30
_PATCHES_PER_POSE = 6
_FEWEST_VERTICES = 80
_TOUCHING, _CLOTHED = 0.3, 0.35  # chances


def random_scan(
    seed: int, number: int, clothes: Path | None, *, whole: bool = False
) -> AnchoredShape:
    rng = np.random.default_rng([seed, number, 1])
    mesh, origin, template_vertices = _person(seed, _sharing(number, _SCANS_PER_POSE), clothes)
    vertices = smoothed(mesh, mesh.vertices, int(rng.choice([0, 0, 1, 3, 6])))
    name = f"body{number}"
    if number % _CAPTURED_EVERY == 2 and not whole:
        capture = captured(mesh.moved(vertices), rng)
        shape = Shape(Rotation.random(rng=rng).apply(capture.points), capture.faces, name)
        labels = rig().labels[origin[capture.origin]]
        return AnchoredShape(shape, labels, capture.seen_at[template_vertices])
    in_part = small_part(mesh, rng) if number % _SMALL_EVERY == 3 else random_part(mesh, rng)
    in_part |= whole
    shape = _delivered(mesh, vertices, in_part, name, rng)
    return _anchored(shape, rig().labels[origin[in_part]], in_part[template_vertices])


def _sharing(number: int, count: int) -> int:
    """One number for `count` of these. Neighbours, which form the evaluation pairs, never share."""
    return number // (2 * count) * 2 + number % 2


@lru_cache(maxsize=2)
def _person(seed: int, number: int, clothes: Path | None) -> Remeshed:
    rng = np.random.default_rng([seed, number, 5])
    base, joints = random_build(seed, _sharing(number, _POSES_PER_BUILD))
    touching = rng.random() < _TOUCHING
    pose = random_pose(joints, rng, touching=touching)
    worn = outfit(base, joints, clothes, rng) if rng.random() < _CLOTHED else []
    skin = base[rig().skin_vertices]
    body = rig().rest.moved(skinned(skin if worn else _padded(skin, rng), rig().skinning, pose))
    if not (worn or touching):
        return remeshed(body, rng)
    solids, sheets = [], []
    for garment in worn:
        mesh = garment.mesh.moved(skinned(garment.mesh.vertices, garment.skinning, pose))
        if garment.is_hair:
            sheets.append(mesh)
        else:
            solids.append(capped(mesh))
    return fused(body, solids, sheets, rng)


def random_tangle(seed: int, number: int) -> AnchoredShape:
    """A body whose limbs lie on it and are fused to it, mostly whole and often stout."""
    rng = np.random.default_rng([seed, number, 3])
    build = _sharing(number, _POSES_PER_BUILD)
    base, joints = random_build(seed, _TANGLED_BUILDS + build, stout=build % 5 < 2)
    skin = _padded(base[rig().skin_vertices], rng)
    body = rig().rest.moved(skinned(skin, rig().skinning, tangled_pose(joints, rng)))
    mesh, origin, template_vertices = fused(body, (), (), rng, (0.012, 0.02))
    in_part = random_part(mesh, rng) if rng.random() < 0.25 else np.ones(len(origin), bool)
    shape = _delivered(mesh, mesh.vertices, in_part, f"tangle{number}", rng)
    return _anchored(shape, rig().labels[origin[in_part]], in_part[template_vertices])


def random_patch(seed: int, number: int) -> AnchoredShape:
    """A small piece from anywhere on a scan of a whole body."""
    rng = np.random.default_rng([seed, number, 4])
    mesh, origin, template_vertices = _bare_person(seed, number // _PATCHES_PER_POSE)
    while (in_part := patch(mesh, rng)).sum() < _FEWEST_VERTICES:
        pass
    vertices = smoothed(mesh, mesh.vertices, int(rng.choice([0, 0, 1, 3])))
    shape = _delivered(mesh, vertices, in_part, f"patch{number}", rng)
    return _anchored(shape, rig().labels[origin[in_part]], in_part[template_vertices])


@lru_cache(maxsize=1)
def _bare_person(seed: int, number: int) -> Remeshed:
    rng = np.random.default_rng([seed, number, 6])
    base, joints = random_build(seed, _PATCH_BUILDS + number)
    skin = base[rig().skin_vertices]
    skin = skin + rng.random() * (_padded(skin, rng) - skin)
    return remeshed(rig().rest.moved(skinned(skin, rig().skinning, random_pose(joints, rng))), rng)


def random_close_up(seed: int, number: int) -> AnchoredShape:
    """A small part, often meshed more finely than a whole body would be."""
    rng = np.random.default_rng([seed, number, 2])
    base, joints = random_build(seed, _CLOSE_UP_BUILDS + number // _POSES_PER_BUILD)
    rest = base[rig().skin_vertices]
    # `_padded` leaves fingers and toes alone, and from this near their build shows.
    rest = rest + rng.uniform(-0.0005, 0.0025) * rig().rest.moved(rest).normals
    rest += rng.uniform(0, 0.004) * np.column_stack([waves(rest, 0.25, rng) for _ in range(3)])
    pose = random_pose(joints, rng, free_fingers=True)
    body = rig().rest.moved(skinned(_padded(rest, rng), rig().skinning, pose))
    while True:
        region, around = close_up(body, rng)
        coarse = rng.random() < 0.3
        mesh, origin, template_vertices = (
            remeshed(body, rng) if coarse else remeshed_closely(body, around, rng)
        )
        intact = large_pieces(mesh, region[origin], 1)
        if intact.sum() < _FEWEST_VERTICES:
            continue
        in_part = damaged(mesh, intact, rng)
        if in_part.sum() >= _FEWEST_VERTICES and mesh.mass @ in_part > 0.3 * (body.mass @ region):
            break
    vertices = smoothed(mesh, mesh.vertices, int(rng.choice([0, 0, 0, 1, 3])))
    shape = _delivered(mesh, vertices, in_part, f"close{number}", rng)
    covered = in_part[template_vertices] & around[rig().template]
    return _anchored(shape, rig().labels[origin[in_part]], covered)


def _anchored(shape: Shape, labels: np.ndarray, covered: np.ndarray) -> AnchoredShape:
    """Each covered template point gets a vertex with its label, or else with the nearest label."""
    used, first = np.unique(labels, return_index=True)
    vertices = np.zeros(len(covered), np.int64)
    vertices[used] = first
    missing = np.setdiff1d(np.flatnonzero(covered), used)
    vertices[missing] = first[template_distances()[missing].take(used, axis=1).argmin(axis=1)]
    return AnchoredShape(shape, labels, np.where(covered, vertices, -1))


def _delivered(
    mesh: Mesh, vertices: np.ndarray, in_part: np.ndarray, name: str, rng: np.random.Generator
) -> Shape:
    """The part in any orientation, perhaps noisy, perhaps without its faces."""
    if rng.random() < 0.3:
        noise = rng.uniform(0, min(0.003, 0.15 * mesh.edge_lengths.mean()))
        vertices = vertices + rng.normal(0, noise, vertices.shape)
    vertices, faces = submesh(Rotation.random(rng=rng).apply(vertices), mesh.faces, in_part)
    return Shape(vertices, faces[: 0 if rng.random() < 0.12 else None], name)


def _padded(rest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Bulges and folds for the builds, tight clothes and hair that the model lacks."""
    mesh = rig().rest.moved(rest)
    top = rest[rest[:, 2].argmax()]
    # Fingers, toes and the face have tiny triangles and would turn inside out.
    coarse = np.clip(smoothed(mesh, np.sqrt(mesh.mass)[:, None], 4)[:, 0] / 0.012 - 0.3, 0, 1)
    depth = rng.uniform(0, 0.009) * waves(rest, 0.5, rng) + rng.uniform(-0.004, 0.011)
    if rng.random() < 0.3:
        cloth = np.clip(waves(rest, 1.2, rng) + 0.5, 0, 1)
        depth += cloth * (rng.uniform(0, 0.02) + rng.uniform(0, 0.004) * waves(rest, 0.1, rng))
    vertices = rest + (depth * coarse)[:, None] * smoothed(mesh, mesh.normals, 3)
    if rng.random() < 0.4:
        crown = top + np.array([0, rng.uniform(0, 0.12), rng.uniform(-0.1, 0)])
        hair = np.exp(-((length(rest - crown) / rng.uniform(0.05, 0.12)) ** 2))
        vertices += rng.uniform(0, 0.04) * hair[:, None] * unit(rest - top + [0, 0, 0.11])
    warp = np.column_stack([waves(rest, 1.0, rng) for _ in range(3)])
    return vertices + rng.uniform(0, 0.012) * warp
