"""Generate the shapes behind `dpfm demo`. Needs the [anny] extra."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.data.partiality import largest_piece, submesh
from dpfm_core.formats.mesh import RawMesh, first_corner_uv
from dpfm_core.formats.meshes.materials import Material, Materials
from dpfm_core.formats.shapes import write_mesh
from dpfm_core.geometry.arrays import edge_graph
from dpfm_core.geometry.mesh.decimate import decimated
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.sampling import farthest_points
from dpfm_core.preparation.clean import clean
from dpfm_core.rigging.clips import MORPH, ROTATION, TRANSLATION, Clip, Track
from dpfm_core.rigging.rig import AT_REST, Morph, RiggedMesh, Skeleton
from dpfm_plugins.bodies.body import random_build, rig
from dpfm_plugins.bodies.pose import random_pose, skinned
from dpfm_plugins.procedural import Procedural
from dpfm_runtime.pictures.upright import STANDING

SEED = 2  # training uses seed 0 and validation seed 1
FOLDER = Path(__file__).parents[1] / "runtime/dpfm_runtime"
ANIMALS = 12  # the family
PARTS = {  # the first pattern found in a bone's name wins
    "head": ("head", "neck", "eye"),
    "hand": ("wrist", "finger", "metacarpal"),
    "arm": ("arm",),
    "foot": ("foot", "toe"),
    "leg": ("leg",),
    "torso": ("",),
}
BONES = {"root": "hips", "spine04": "spine", "spine02": "chest", "neck01": "neck", "head": "head"}
LIMBS = {"upperleg01": "thigh", "lowerleg01": "shin", "foot": "foot"}
LIMBS |= {"upperarm01": "upper_arm", "lowerarm01": "forearm", "wrist": "hand"}
BONES |= {f"{old}.{side}": f"{new}.{side}" for side in "LR" for old, new in LIMBS.items()}


def person(number: int, count: int) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """A mesh, the model's vertex at each of its own, and its vertex for each of the model's."""
    base, joints = random_build(SEED, number)
    pose = random_pose(joints, np.random.default_rng([SEED, number]))
    vertices = skinned(base[rig().skin_vertices], rig().skinning, pose)
    samples, cells = farthest_points(edge_graph(vertices, rig().rest.edges), count, 0)
    faces = cells[rig().rest.faces]
    cleaned = clean(Shape(vertices[samples], faces))
    origin = samples[cleaned.to_user]
    return Mesh(vertices[origin], cleaned.mesh.faces), origin, cleaned.from_user[cells]


def part_name(bone: str) -> str:
    part = next(name for name, words in PARTS.items() if any(word in bone for word in words))
    side = {"L": "left ", "R": "right "}.get(bone[-1], "")
    return part if part in ("head", "torso") else side + part


def people() -> None:
    (scan, scan_origin, scan_cells), (body, body_origin, body_cells) = (
        person(12, 7000),
        person(13, 7000),
    )
    kept = largest_piece(scan.vertices, scan.faces, scan.vertices @ [0.9, 0, 1] > 0.03)
    vertices, faces = submesh(scan.vertices, scan.faces, kept)
    bones = rig().skinning.argmax(axis=1)[body_origin]
    np.savez_compressed(
        FOLDER / "demo.npz",
        scan_vertices=(1000 * Rotation.random(rng=SEED).apply(vertices)).astype(np.float32),
        scan_faces=faces.astype(np.uint16),
        body_vertices=body.vertices.astype(np.float32),
        body_faces=body.faces.astype(np.uint16),
        map=body_cells[scan_origin[kept]].astype(np.int16),
        body_overlap=kept[scan_cells[body_origin]],
        body_parts=np.array(list(map(part_name, rig().bones)))[bones],
    )


def standing() -> None:
    """The body by which pictures turn people upright: y is up and it faces z."""
    mesh = decimated(rig().rest, 2500)[0]
    vertices = (mesh.vertices[:, [0, 2, 1]] * [1, 1, -1]).astype(np.float32)
    np.savez_compressed(STANDING, vertices=vertices, faces=mesh.faces.astype(np.uint16))


def animals() -> None:
    dataset, pair = Procedural(seed=SEED), (f"family{ANIMALS}-2", f"family{ANIMALS}-0")
    scan, body, truth = *map(dataset.shape, pair), dataset.truth(*pair)
    np.savez_compressed(
        FOLDER / "demo_animals.npz",
        scan_vertices=scan.vertices.astype(np.float32),
        scan_faces=scan.faces.astype(np.uint16),
        body_vertices=body.vertices.astype(np.float32),
        body_faces=body.faces.astype(np.uint16),
        map=truth.map.astype(np.int16),
        body_overlap=truth.target_overlap,
    )


def _swing(axis: list[float], degrees: np.ndarray, after: Rotation | None = None) -> Track:
    turns = Rotation.from_rotvec(np.outer(degrees, axis), degrees=True)
    return Track(np.linspace(0, 1.2, len(degrees)), (turns * after if after else turns).as_quat())


def _clips(names: list[str]) -> list[Clip]:
    phase, walk, wave = np.linspace(0, 2 * np.pi, 17), {}, {}
    for side, sign in ("L", 1), ("R", -1):
        swing, lowered = sign * np.sin(phase), Rotation.from_euler("z", -32 * sign, degrees=True)
        walk[f"thigh.{side}"] = _swing([1, 0, 0], -26 * swing - 6)
        walk[f"shin.{side}"] = _swing([1, 0, 0], 8 + 40 * (sign * np.cos(phase)).clip(0))
        walk[f"upper_arm.{side}"] = _swing([1, 0, 0], 24 * swing + 8, lowered)
    wave["upper_arm.R"] = _swing([0, 0, 1], 0 * phase - 60)
    wave["forearm.R"] = _swing([0, 0, 1], 20 * np.sin(2 * phase) - 70)
    breath = {(0, MORPH): Track(np.array([0, 0.6, 1.2]), np.array([[0.0], [1], [0]]))}
    turns = [{(names.index(n), ROTATION): t for n, t in each.items()} for each in (walk, wave)]
    return [Clip("walk", turns[0]), Clip("wave", turns[1] | breath)]


def rigged() -> None:
    """A coarse body with 17 bones, a morph target, two clips, and a front and a back in UV."""
    body, kept = rig(), [rig().bones.index(each) for each in BONES]
    mesh, samples, _ = decimated(body.rest, 2500)
    cleaned = clean(Shape(mesh.vertices, mesh.faces))
    samples, bearers = samples[cleaned.to_user], np.zeros(len(body.bones), int)
    for bone, parent in enumerate(body.parents):
        bearers[bone] = kept.index(bone) if bone in kept else bearers[parent]
    weights = body.skinning[samples] @ np.eye(len(kept))[bearers]
    weights *= weights > np.sort(weights)[:, -5:-4]
    points, joints = (p[:, [0, 2, 1]] * [1, 1, -1] for p in (body.rest.vertices, body.joints))
    mesh, joints = Mesh(points[samples], cleaned.mesh.faces), joints[kept]
    parents = np.r_[-1, bearers[np.take(body.parents, kept[1:])]]
    rest = {kind: np.tile(value, (len(kept), 1)) * 1.0 for kind, value in AT_REST.items()}
    rest[TRANSLATION] = joints - np.vstack([joints, [0, 0, 0]])[parents]
    swell = 1 - (((mesh.vertices - joints[0] - [0, 0.14, 0.13]) / 0.2) ** 2).sum(axis=1)
    skin = RiggedMesh(
        mesh.vertices,
        mesh.faces,
        Skeleton([*BONES.values()], parents, rest),
        np.arange(len(kept)),
        sparse.csr_array(weights / weights.sum(axis=1, keepdims=True)),
        [Morph("belly", np.outer(swell.clip(0) ** 2, [0, 0, 0.09]))],
        _clips([*BONES.values()]),
    )
    flat = mesh.vertices[:, :2] - mesh.vertices[:, :2].min(axis=0)
    uv = (0.01 + flat / flat.max(axis=0) * [0.48, 0.98])[mesh.faces]
    uv[mesh.vector_areas[:, 2] < 0, :, 0] += 0.5
    file = RawMesh.of_triangles(mesh.vertices, mesh.faces)
    file.corner_uv, file.rig = uv.reshape(-1, 2), lambda: skin
    file.attributes["uv"] = first_corner_uv(len(samples), file.corners, file.corner_uv)
    clay = Material("clay", (0.2, 0.35, 0.6, 1.0))
    file.materials = lambda: Materials([clay], np.zeros(len(mesh.faces), int))
    write_mesh(FOLDER / "demo_rig.glb", file)


if __name__ == "__main__":
    people()
    standing()
    animals()
    rigged()
