"""Heads and busts as a sculptor makes them: with hair, beards, hats and pedestals."""

from pathlib import Path

import numpy as np
from numpy.random import Generator

from dpfm_core.toolkit import Mesh
from dpfm_plugins.bodies.body import rig, stock_build, waves
from dpfm_plugins.bodies.clothes import headwear
from dpfm_plugins.bodies.parts import large_pieces
from dpfm_plugins.bodies.pose import chained, skinned
from dpfm_plugins.bodies.remesh import capped, reconstructed, smoothed
from dpfm_plugins.procedural.member import Individual, reshaped
from dpfm_plugins.vectors import length, unit

# Lengths are in metres.
_VERTICES = 5000
_SEGMENTS = 24  # round a pedestal or a hat
_REACH = 0.035  # what stands further from the skin has no counterpart


def random_bust(clothes: Path | None, rng: Generator) -> Individual:
    u, (base, joints) = rng.uniform, stock_build(rng)
    at = dict(zip(rig().bones, joints, strict=True))
    skin, eyes = base[rig().skin_vertices], (at["eye.L"] + at["eye.R"]) / 2
    lowest = eyes[2] - (u(0.14, 0.22) if rng.random() < 0.4 else u(0.22, 0.42))
    widest = u(0.1, 0.24)
    near = (skin[:, 2] > lowest - 0.05) & (np.abs(skin[:, 0]) < widest + 0.05)
    near = large_pieces(rig().rest, near, 1)
    bare = Individual.of(rig().rest.moved(skin)).within(near)
    turn = rng.normal(0, [0.06, 0.04, 0.11])
    pose = chained(dict.fromkeys(["neck02", "neck03", "head"], turn), joints)
    points = skinned(_sculpted(bare.mesh, eyes, rng), rig().skinning[np.flatnonzero(near)], pose)
    bare = bare._replace(mesh=bare.mesh.moved(points))

    body = capped(bare.mesh)
    points, slant = body.vertices.copy(), u(0, 0.6) * (rng.random() < 0.4)
    floor = lowest + slant * (np.abs(points[:, 0]) + (points[:, 1] - at["neck01"][1]).clip(0))
    points[:, 2] = np.maximum(points[:, 2], np.minimum(floor, eyes[2] - 0.14))
    points[:, 0] = points[:, 0].clip(-widest, widest)
    solids, sheets = [body.moved(points)], []
    if rng.random() < 0.4:
        radii = u(0.035, 0.12) * np.array([u(0.6, 1), u(0.5, 1), u(1, 1.3), u(1, 1.4)])
        drops = np.array([-0.03, *np.sort(u(0, 1, 2)), 1]) * u(0.05, 0.14)
        foot = np.array([0, at["neck01"][1], lowest + 0.02])
        solids.append(_turned(foot, radii[::-1], -drops[::-1], rng.choice([2, 2, 12])))
    head = pose[rig().bones.index("head")]
    for extra in _hats(eyes, rng):
        solids.append(extra.moved(extra.vertices @ head[:, :3].T + head[:, 3]))
    for garment in headwear(base, clothes, rng):
        mesh = garment.mesh.moved(skinned(garment.mesh.vertices, garment.skinning, pose))
        kept = mesh.faces[(mesh.vertices[mesh.faces, 2] > lowest).all(axis=1)]
        sheets.append(Mesh(mesh.vertices.clip([-1, -1, lowest]), kept))

    area = sum(each.area for each in solids)
    shown = bare.within(bare.mesh.vertices[:, 2] > lowest)
    bust = shown.on(reconstructed(solids, (area / _VERTICES) ** 0.5, rng, sheets), 0.008, _REACH)
    return bust._replace(mesh=bust.mesh.moved(reshaped(bust.mesh.vertices, u(0, 0.07), rng)))


def _sculpted(skin: Mesh, eyes: np.ndarray, rng: Generator) -> np.ndarray:
    """(v, 3) with locks of hair, a beard and drapery raised from the skin."""
    u, points = rng.uniform, skin.vertices
    x, y, z = (points - eyes).T

    def mass(region: np.ndarray, thickness: float, curl: float) -> np.ndarray:
        locks = u(0, 0.004) * waves(points, curl, rng) + 0.3 * thickness * waves(points, 0.2, rng)
        return (region / 0.015).clip(0, 1) * (thickness + locks).clip(0)

    depth = np.zeros(len(points))
    if rng.random() < 0.75:
        hairline = u(0.03, 0.08) - u(0.6, 1.3) * (y - 0.02).clip(0)
        depth += mass(z - np.maximum(hairline, -0.11), u(0.002, 0.028), u(0.02, 0.05))
    if rng.random() < 0.25:
        jaw = np.minimum.reduce([0.5 * np.abs(x) - 0.075 - z, z + 0.135, 0.08 - y])
        depth += mass(jaw, u(0.004, 0.03), u(0.02, 0.04))
    if rng.random() < 0.5:
        depth += mass(-z - u(0.15, 0.22), u(0.003, 0.025), u(0.04, 0.1))
    away = unit(points - eyes - [0, 0.07, 0]) * (length(points - eyes) < 0.2)[:, None]
    return points + depth[:, None] * unit(smoothed(skin, skin.normals, 4) + away)


def _hats(eyes: np.ndarray, rng: Generator) -> list[Mesh]:
    """None, a hat or a crown, or a bun."""
    u, style = rng.uniform, rng.random()
    if style < 0.1:
        radii = np.array([u(0.1, 0.16), 0.1, u(0.08, 0.12), u(0.03, 0.12)])
        heights = np.array([0, 0.02, *np.sort(u(0.06, 0.17, 2))])
        return [_turned(eyes + np.array([0, 0.07, u(0.03, 0.06)]), radii, heights, 2)]
    if style < 0.25:
        angle, size, turns = u(-0.4, 1.4), u(0.03, 0.055), np.linspace(0.3, np.pi - 0.3, 7)
        centre = eyes + np.array([0, 0.07 + 0.11 * np.cos(angle), 0.02 + 0.11 * np.sin(angle)])
        return [_turned(centre, size * np.sin(turns), -size * np.cos(turns), 2)]
    return []


def _turned(centre: np.ndarray, radii: np.ndarray, heights: np.ndarray, power: float) -> Mesh:
    """A closed solid about an upright axis, from below. A high `power` makes it square."""
    angles = np.linspace(0, 2 * np.pi, _SEGMENTS, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(_SEGMENTS)])
    ring /= np.linalg.norm(ring, power, axis=1, keepdims=True)
    points = centre + radii[:, None, None] * ring + heights[:, None, None] * np.array([0, 0, 1])
    grid = np.arange(len(radii) * _SEGMENTS).reshape(-1, _SEGMENTS)
    a, b, c, d = grid[:-1], np.roll(grid[:-1], -1, 1), np.roll(grid[1:], -1, 1), grid[1:]
    return capped(Mesh(points.reshape(-1, 3), np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3)))
