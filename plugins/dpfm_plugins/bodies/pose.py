"""Random poses within human joint limits, with limbs that may touch but not pass through."""

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from dpfm_plugins.bodies.body import rig
from dpfm_plugins.vectors import length, unit

_X, _Y, _Z = np.eye(3)
_SPINE = ["spine05", "spine04", "spine03", "spine02", "spine01"]
_NECK = ["neck01", "neck02", "neck03", "head"]
# Capsules as (first joint, last joint, share of the length left out at the start, radius).
_TRUNK = [("root", "spine01", 0.0, 0.115), ("neck02", "eye.L", 0.4, 0.08)]
_LIMBS = [
    ("upperarm01", "lowerarm01", 0.7, 0.04),
    ("lowerarm01", "finger3-2", 0.0, 0.035),
    ("upperleg01", "lowerleg01", 0.5, 0.07),
    ("lowerleg01", "toe1-1", 0.0, 0.05),
]
_PRESSED = -0.055, 0.0  # clearance between capsules at which the skin touches
# What `tangled_pose` brings together: a joint of the limb, and the joints that it may reach for.
_HOLDS = [
    ("finger3-1", ["upperleg01", "upperleg02", "lowerleg01", "root", "spine03"]),
    ("finger3-1", ["head", "eye", "neck02", "spine01"]),
    ("finger3-1", ["finger3-1", "lowerarm01", "upperarm02", "foot"]),
    ("lowerarm01", ["spine03", "spine04", "lowerleg01", "head"]),
    ("foot", ["foot", "lowerleg02", "lowerleg01", "upperleg02", "root"]),
    ("lowerleg01", ["lowerleg01", "upperleg02", "spine02"]),
]
_ARM = ("clavicle", "upperarm", "lowerarm", "wrist", "finger")
_DEEPEST = -0.07  # clearance between capsules, below which a limb would vanish in the body


def random_pose(
    joints: np.ndarray,
    rng: np.random.Generator,
    *,
    free_fingers: bool = False,
    touching: bool = False,
) -> np.ndarray:
    """(bones, 3, 4). Fingers curl together, unless they are free.

    With `touching`, some limb is pressed against another or against the trunk.
    """
    strength = rng.choice([0.15, 0.45, 0.75, 1.0], p=[0.15, 0.25, 0.3, 0.3])
    least, most = _PRESSED if touching else (0, np.inf)
    for _ in range(30):
        transforms = chained(_random_turns(joints, strength, rng, free_fingers), joints)
        if least <= _clearance(_moved(joints, transforms)) <= most:
            break
    return transforms


def tangled_pose(joints: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(bones, 3, 4), with up to three limbs laid on the body, such as a hand on a hip."""
    bones = rig().bones
    for _ in range(30):
        turns = _random_turns(joints, rng.choice([0.15, 0.45, 0.8]), rng, False)
        best = chained(turns, joints)
        if _clearance(_moved(joints, best)) > _DEEPEST:
            break
    for limb in rng.permutation(4)[: rng.integers(1, 4)]:
        side, is_arm = (".L", ".R")[limb % 2], limb < 2
        end, goals = _HOLDS[rng.choice([0, 0, 1, 2, 3] if is_arm else [4, 4, 5])]
        end, goal = end + side, str(rng.choice(goals))
        if goal not in bones:
            far = end.startswith(goal) or goal.startswith(_ARM) or rng.random() < 0.4
            goal += {".L": ".R", ".R": ".L"}[side] if far or not is_arm else side
        nearest, start = np.inf, turns
        for _ in range(16):
            drawn = _side(_left(joints), _Angles(1.15, rng), rng, close=True)
            own = {bone: turn for bone, turn in drawn.items() if bone.startswith(_ARM) == is_arm}
            tried = start | _on_side(own, side)
            transforms = chained(tried, joints)
            moved = _moved(joints, transforms)
            gap = float(np.linalg.norm(moved[bones.index(end)] - moved[bones.index(goal)]))
            if gap < nearest and _clearance(moved) > _DEEPEST:
                nearest, turns, best = gap, tried, transforms
    return best


def _moved(joints: np.ndarray, transforms: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", transforms[..., :3], joints) + transforms[..., 3]


def _left(joints: np.ndarray) -> dict[str, np.ndarray]:
    return {bone.removesuffix(".L"): at for bone, at in zip(rig().bones, joints, strict=True)}


def _on_side(left: dict[str, np.ndarray], side: str) -> dict[str, np.ndarray]:
    signs = [1, 1, 1] if side == ".L" else [1, -1, -1]
    return {bone + side: turn * signs for bone, turn in left.items()}


def skinned(vertices: np.ndarray, skinning: sparse.csr_array, pose: np.ndarray) -> np.ndarray:
    blended = (skinning @ pose.reshape(-1, 12)).reshape(-1, 3, 4)
    return np.einsum("vij,vj->vi", blended[..., :3], vertices) + blended[..., 3]


def chained(turns: dict[str, np.ndarray], joints: np.ndarray) -> np.ndarray:
    """(bones, 3, 4) from each bone's rotation vector about its own joint."""
    vectors = np.array([turns.get(bone, np.zeros(3)) for bone in rig().bones])
    transforms = np.tile(np.eye(4), (len(joints), 1, 1))
    transforms[:, :3, :3] = Rotation.from_rotvec(vectors).as_matrix()
    transforms[:, :3, 3] = joints - np.einsum("bij,bj->bi", transforms[:, :3, :3], joints)
    for bone, parent in enumerate(rig().parents):
        if parent >= 0:
            transforms[bone] = transforms[parent] @ transforms[bone]
    return transforms[:, :3]


class _Angles:
    def __init__(self, strength: float, rng: np.random.Generator) -> None:
        self.strength, self.rng = strength, rng

    def __call__(self, low: float, high: float, relaxed: float = 0) -> float:
        """Radians, from limits in degrees; most draws stay near the relaxed angle."""
        draw = self.rng.uniform(low, high) - relaxed
        return float(np.radians(relaxed + self.strength * draw * self.rng.random() ** 0.4))


def _random_turns(
    joints: np.ndarray, strength: float, rng: np.random.Generator, free_fingers: bool
) -> dict[str, np.ndarray]:
    angle = _Angles(strength, rng)
    bend = angle(-35, 75) * _X + angle(-35, 35) * _Y + angle(-50, 50) * _Z
    nod = angle(-45, 45) * _X + angle(-30, 30) * _Y + angle(-70, 70) * _Z
    turns = dict.fromkeys(_SPINE, bend / len(_SPINE)) | dict.fromkeys(_NECK, nod / len(_NECK))
    left_joints = _left(joints)
    left = _side(left_joints, angle, rng)
    right = left if rng.random() < 0.25 else _side(left_joints, angle, rng)
    if free_fingers:
        left, right = (_gestured(side, left_joints, rng) for side in (left, right))
    return turns | _on_side(left, ".L") | _on_side(right, ".R")


def _side(
    at: dict[str, np.ndarray], angle: _Angles, rng: np.random.Generator, close: bool = False
) -> dict[str, np.ndarray]:
    """Turns for a left arm and leg, which `close` keeps nearer to the body."""
    upper, lower = unit(at["lowerarm01"] - at["upperarm01"]), unit(at["wrist"] - at["lowerarm01"])
    thigh = unit(at["lowerleg01"] - at["upperleg01"])
    lift = np.radians(
        rng.uniform(8, 100) if rng.random() < 1 - 0.4 * angle.strength else rng.uniform(90, 172)
    )
    heading = angle(-45, 125)  # from sideways round to the front
    if close and rng.random() < 0.6:
        lift, heading = np.radians(rng.uniform([0, -90], [55, 130]))
    aim = np.array([np.sin(lift) * np.cos(heading), -np.sin(lift) * np.sin(heading), -np.cos(lift)])
    swing = unit(np.cross(upper, aim)) * np.arccos(np.clip(upper @ aim, -1, 1))
    shrug = 0.22 * max(lift - 0.8, 0) + angle(-8, 10)
    twist, roll, spin = angle(-75, 60), angle(-80, 80) + rng.uniform(-0.5, 0.5), angle(-40, 35)
    hip = Rotation.from_euler("yx", [-angle(-18, 50, -4), -angle(-40, 125)])
    if close:
        twist += rng.uniform(-0.7, 0.7)
        spin += rng.uniform(-0.6, 0.6)
        hip = hip if rng.random() < 0.5 else Rotation.from_rotvec(rng.normal([-0.15, 0.15, 0], 0.2))
    turns = {
        "clavicle": -shrug * _Y + angle(-15, 15) * _Z,
        "upperarm01": (
            Rotation.from_rotvec(shrug * _Y)
            * Rotation.from_rotvec(swing)
            * Rotation.from_rotvec(twist / 2 * upper)
        ).as_rotvec(),
        "upperarm02": twist / 2 * upper,
        "lowerarm01": unit(np.cross(upper, lower))
        * (angle(-5, 150, 10) - np.arccos(upper @ lower)),
        "lowerarm02": roll / 2 * lower,
        "wrist": roll / 2 * lower + np.cross(lower, [angle(-40, 40) for _ in range(3)]),
        "upperleg01": hip.as_rotvec(),
        "upperleg02": spin * thigh,
        "lowerleg01": angle(-10, 150) * _X,
        "foot": angle(-30, 55) * _X
        + angle(-15, 15) * _Y
        + (angle(-20, 20) + rng.uniform(0, 0.2)) * _Z,
    }
    grip = rng.uniform(-0.2, 0.3) if rng.random() < 0.65 else rng.uniform(0.3, 1.3)
    fold = _curl_axis(at) * grip
    return turns | {f"finger{i}-{j}": fold for i in range(2, 6) for j in range(1, 4)}


def _curl_axis(at: dict[str, np.ndarray]) -> np.ndarray:
    knuckles = unit(at["finger2-1"] - at["finger5-1"])
    curl = np.cross(at["finger3-2"] - at["finger3-1"], at["finger3-3"] - at["finger3-2"])
    return knuckles * np.sign(knuckles @ curl)


def _gestured(
    turns: dict[str, np.ndarray], at: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """`turns` with the fingers spread or closed, each curled its own way, and the thumb moved."""
    turns, axis = dict(turns), _curl_axis(at)
    along = {i: unit(at[f"finger{i}-2"] - at[f"finger{i}-1"]) for i in range(1, 6)}
    closing, freedom = rng.uniform(-0.5, 1), rng.choice([0.08, 0.2, 0.5])
    for finger in range(2, 6):
        curl = np.clip(rng.normal(0, freedom), -0.3, 0.9) * axis
        for joint in range(1, 4):
            turns[f"finger{finger}-{joint}"] = turns[f"finger{finger}-{joint}"] + curl
        turns[f"finger{finger}-1"] += closing * np.cross(along[finger], along[3])
    inward = np.cross(along[1], along[3])
    for joint in range(1, 4):
        turns[f"finger1-{joint}"] = rng.uniform(-0.3, 0.5) * inward + rng.normal(0, 0.13, 3)
    return turns


def hand_pose(joints: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(bones, 3, 4) of the left hand: each finger straight, bent or folded into the palm."""
    at = _left(joints)
    axis, forearm = _curl_axis(at), unit(at["wrist"] - at["lowerarm01"])
    style, grip = rng.random(), rng.uniform(-0.25, 1.2)
    turns = {"wrist": np.cross(forearm, rng.normal(0, 0.25, 3))}
    for finger in range(2, 6):
        if style < 0.3:  # an open hand
            grip = rng.uniform(-0.3, 0.15)
        elif style < 0.55:  # a sign
            grip = rng.uniform(0.8, 1.3) if rng.random() < 0.45 else rng.uniform(-0.3, 0)
        elif style < 0.85:
            grip = rng.uniform(-0.25, 1.2)
        turns |= {f"finger{finger}-{j}": grip * rng.uniform(0.6, 1.1) * axis for j in range(1, 4)}
    turns = _gestured(turns, at, rng)
    turns["finger1-1"] = turns["finger1-1"] + rng.normal(0, 0.2, 3)
    return chained(_on_side(turns, ".L"), joints)


def _clearance(joints: np.ndarray) -> float:
    at = dict(zip(rig().bones, joints, strict=True))
    parts = [(0, *capsule) for capsule in _TRUNK]
    for side, suffix in enumerate((".L", ".R")):
        for number, (first, last, skip, radius) in enumerate(_LIMBS):
            parts.append((1 + 2 * side + number // 2, first + suffix, last + suffix, skip, radius))
    steps = 7
    centres = np.concatenate(
        [np.linspace(at[a] + skip * (at[b] - at[a]), at[b], steps) for _, a, b, skip, _ in parts]
    )
    limb, radii = (np.repeat([part[column] for part in parts], steps) for column in (0, 4))
    clearance = length(centres[:, None] - centres) - radii[:, None] - radii
    return float(clearance[limb[:, None] != limb].min())
