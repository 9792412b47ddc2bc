"""A family: one plan, meshed, and individuals made from it by re-proportioning and posing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core.toolkit import Mesh, submesh
from dpfm_plugins.bodies.body import waves
from dpfm_plugins.bodies.parts import large_pieces
from dpfm_plugins.bodies.remesh import smoothed
from dpfm_plugins.procedural import anatomy, animals, objects
from dpfm_plugins.procedural.member import Individual
from dpfm_plugins.procedural.meshing import Field, rasterised, slimming
from dpfm_plugins.procedural.plan import ROOT, Plan

# Each plan and its share of the families.
PLANS: dict[Callable[[Generator], Plan], float] = {
    animals.quadruped: 0.38,
    animals.biped: 0.08,
    animals.bird: 0.05,
    animals.fish: 0.025,
    animals.crawler: 0.035,
    animals.limbed: 0.04,
    anatomy.hand: 0.025,
    anatomy.head: 0.06,
    anatomy.long_bone: 0.08,
    anatomy.skull: 0.07,
    anatomy.lump: 0.055,
    objects.furniture: 0.03,
    objects.aircraft: 0.02,
    objects.vessel: 0.015,
    objects.machine: 0.035,
}
_DIFFERENCES = (0.03, 0.1, 0.17, 0.24)  # spread of log sizes: from one individual to one order
_HERD_DIFFERENCES = (0.1, 0.14, 0.19)
_STOUTNESS = 0.42  # the most, as a log of girth: from a greyhound to a hippo
_USUAL_TRUNK = 0.16  # radius
_FEWEST_VERTICES = 1000  # fewer, and carving has broken the plan apart


@dataclass(frozen=True, eq=False)
class Family:
    plan: Plan
    field: Field
    rest: Mesh  # its vertices are the family's anchors
    owners: np.ndarray  # (v,) the bone of each
    difference: float
    seed: int  # of the surface detail that all members share
    stoutness: float = 0.0  # how far a member may be thick and short-legged, or the reverse


@lru_cache(maxsize=2)
def random_family(seed: int, number: int) -> Family:
    rng = np.random.default_rng([seed, number, 3])
    make = list(PLANS)[rng.choice(len(PLANS), p=list(PLANS.values()))]
    return family_of(make, rng)


def family_of(make: Callable[[Generator], Plan], rng: Generator) -> Family:
    while True:
        plan = make(rng)
        field = rasterised(plan)
        rest, owners = _surface(plan, field, 0.0)
        if len(owners) >= _FEWEST_VERTICES:
            difference = plan.variation * float(rng.choice(_DIFFERENCES))
            return Family(plan, field, rest, owners, difference, int(rng.integers(1 << 31)))


@lru_cache(maxsize=2)
def random_herd(seed: int, number: int) -> Family:
    """Quadrupeds that differ as species do, in all their bones together."""
    rng = np.random.default_rng([seed, number, 8])
    plan = animals.quadruped(rng)
    field = rasterised(plan)
    difference, detail = float(rng.choice(_HERD_DIFFERENCES)), int(rng.integers(1 << 31))
    return Family(plan, field, *_surface(plan, field, 0.0), difference, detail, _STOUTNESS)


def _surface(plan: Plan, field: Field, offset: float) -> tuple[Mesh, np.ndarray]:
    mesh, owners = field.mesh(offset)
    if plan.front is None:
        return mesh, owners
    ahead = large_pieces(mesh, mesh.vertices[:, 0] > plan.front, 1)
    return Mesh(*submesh(mesh.vertices, mesh.faces, ahead)), owners[ahead]


def individual(family: Family, rng: Generator) -> Individual:
    plan, mesh, owners = family.plan, family.rest, family.owners
    anchors = vertex_of = np.arange(len(owners))
    carved = any(bone.carves for bone in plan.bones)
    if rng.random() < (0.6 if carved else 0.1):  # holes close, thin walls open, gaps fuse
        mesh, owners = _surface(plan, family.field, family.field.voxel * rng.uniform(-0.25, 0.4))
        anchors = KDTree(family.rest.vertices).query(mesh.vertices, eps=0.5)[1]
        vertex_of = KDTree(mesh.vertices).query(family.rest.vertices, eps=0.5)[1]

    thickness = np.array([np.mean(bone.radii) * min(bone.depth, 1) for bone in plan.bones])
    columns = np.column_stack([_transforms(family, rng).reshape(-1, 12), thickness])
    shared = np.random.default_rng(family.seed)
    # Blending the bones' transforms over the surface is skinning with diffused weights.
    rounds = int(shared.integers(10, 36)) if plan.roughness else 4
    blended = smoothed(mesh, columns[owners], rounds)
    relief = _relief(mesh.vertices, 1.0, shared) + _relief(
        mesh.vertices, 0.3 + 3 * family.difference, rng
    )
    points = (
        mesh.vertices
        + (plan.roughness * np.minimum(blended[:, 12], 0.12) * relief)[:, None] * mesh.normals
    )
    matrices = blended[:, :12].reshape(-1, 3, 4)
    points = np.einsum("vij,vj->vi", matrices[:, :, :3], points) + matrices[:, :, 3]
    points *= np.exp(rng.normal(0, 0.35 * family.difference, 3))
    if plan.roughness:
        points += (
            0.15 * family.difference * np.column_stack([waves(points, 1.6, rng) for _ in range(3)])
        )
    return Individual(mesh.moved(points), anchors, vertex_of)


def _relief(points: np.ndarray, amount: float, rng: Generator) -> np.ndarray:
    """(v,) muscles and wrinkles, as a share of the local thickness."""
    broad, fine = amount * rng.uniform(0, 1, 2) ** 2 * [0.13, 0.04]
    return broad * waves(points, 0.45, rng) + fine * waves(points, 0.14, rng)


def _transforms(family: Family, rng: Generator) -> np.ndarray:
    """(bones, 3, 4) what each bone does to the surface that it owns."""
    bones = family.plan.bones
    count = len(bones)
    chain, link, mirrored = np.array([(b.chain, b.link, b.mirrored) for b in bones]).T
    # Twins share their sizes. The links of a chain share a part of theirs, and of their turns.
    own, common = rng.normal(size=(2, count, 3))
    sizes = own[chain + link] * [0.6, 0.35, 0.35] + common[chain] * 0.55
    sizes[:, 1:] += 0.5 * rng.normal() + 0.45 * rng.normal(size=(count, 1))[chain]
    spread = family.difference * np.array([bone.varies for bone in bones])
    scales = np.exp((sizes * spread[:, None]).clip(-1.3, 0.6))
    if family.stoutness:
        stout = np.exp(family.stoutness * rng.uniform(-0.7, 1))
        stout *= np.sqrt(_USUAL_TRUNK / bones[0].radii[0])  # or a stout plan would be a balloon
        is_limb = np.isin(chain, chain[mirrored == 1]) | (spread > 2 * family.difference)
        scales *= np.where(is_limb[:, None], [1 / stout, stout**0.7, stout**0.7], [1, stout, stout])
    scales[:, 1:] *= [slimming(bone, family.field.voxel) for bone in bones]

    own, common = rng.normal(size=(2, count, 3))
    twin = chain + link if rng.random() < 0.2 else np.arange(count)
    angles = 0.85 * own[twin] + 0.55 * common[twin - link]
    angles *= rng.uniform(0.15, 1.45) * np.array([bone.freedom for bone in bones])
    axes = np.array([bone.axes for bone in bones])
    turns = np.einsum("bi,bij->bj", angles, axes) * (1 - 2 * mirrored[:, None])
    rotations = Rotation.from_rotvec(turns).as_matrix()
    stretches = axes.swapaxes(1, 2) @ (scales[:, :, None] * axes)

    transforms = np.zeros((count, 3, 4))
    for number, bone in enumerate(bones):
        joint = bone.head
        if bone.parent != ROOT:
            rotations[number] = rotations[bone.parent] @ rotations[number]
            joint = transforms[bone.parent] @ np.append(bone.head, 1)
        linear = rotations[number] @ stretches[number]
        transforms[number] = np.column_stack([linear, joint - linear @ bone.head])
    return transforms
