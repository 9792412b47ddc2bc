"""A glTF scene's nodes, skins, morph targets and animations, as one rig."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from dpfm_core.formats.meshes.gltf.document import Document, Json, damaged_gltf, natural
from dpfm_core.formats.meshes.gltf.scene import Part, Scene
from dpfm_core.formats.parsing.limits import check_memory, check_parts
from dpfm_core.geometry.arrays import length
from dpfm_core.rigging.clips import (
    CUBIC,
    LINEAR,
    MORPH,
    ROTATION,
    SCALE,
    STEP,
    TRANSLATION,
    Clip,
    Track,
)
from dpfm_core.rigging.rig import AT_REST, Morph, RiggedMesh, Skeleton

_LEAST_SCALE = 1e-9  # a part may be hidden by a scale of 0, which no bind matrix undoes
_VALUES_A_VERTEX = 25  # that take as much memory as a vertex is allowed
_Target = tuple[int, int]  # a node, and a morph target of its mesh


def _finite(values: np.ndarray, what: str) -> np.ndarray:
    if not np.isfinite(values := values.astype(np.float64)).all():
        raise ValueError(f"{what} is not finite")
    return values


def _checked(values: np.ndarray, kind: str, owner: str) -> np.ndarray:
    values = _finite(values, f"a {kind} of {owner}")
    if kind == ROTATION and not length(values).all():
        raise ValueError(f"a rotation of {owner} is all zeros")
    return values


def _properties(node: Json) -> Json:
    if "matrix" not in node:
        return node
    matrix = _finite(np.array(node["matrix"]), "a node's matrix").reshape(4, 4).T
    scale = length(matrix[:3, :3].T) * [np.sign(np.linalg.det(matrix[:3, :3])) or 1, 1, 1]
    turn = Rotation.from_matrix(matrix[:3, :3] / scale if scale.all() else np.eye(3))
    return {TRANSLATION: matrix[:3, 3], ROTATION: turn.as_quat(), SCALE: scale}


def _skeleton(document: Document) -> Skeleton:
    nodes = document.root.get("nodes") or [{}]
    check_parts(len(nodes), document.name)
    parents, rest = np.full(len(nodes), -1), {}
    for number, node in enumerate(nodes):
        for child in map(natural, node.get("children", ())):
            if parents[child] >= 0:
                raise ValueError(f"node {child} has two parents")
            parents[child] = number
    properties = [*map(_properties, nodes)]
    for kind, default in AT_REST.items():
        values = np.array([each.get(kind, default) for each in properties], np.float64)
        rest[kind] = _checked(values.reshape(len(nodes), len(default)), kind, "a node")
    rest[SCALE] = np.where(np.abs(rest[SCALE]) < _LEAST_SCALE, _LEAST_SCALE, rest[SCALE])
    names = [str(node.get("name") or f"node_{number}") for number, node in enumerate(nodes)]
    skeleton = Skeleton(names, parents, rest)
    if sum(map(len, skeleton.generations)) < len(nodes):
        raise ValueError("a node is its own ancestor")
    return skeleton


def _weights(scene: Scene, part: Part, joints: list[int], shape: tuple[int, int]) -> sparse.sparray:
    nodes, shares = np.full((shape[0], 1), part.number), np.ones((shape[0], 1))
    if part.is_skinned:
        listed, shares = scene.influences(part, len(joints))
        nodes = np.array(joints)[listed]
        if (shares < 0).any():
            raise ValueError("a skin weight is negative")
        # A vertex whose weights are not numbers has no position either.
        shares = np.where(np.isfinite(shares), shares, 1 / shares.shape[1]).astype(np.float64)
    rows, columns = np.nonzero(shares)
    return sparse.csr_array((shares[rows, columns], (rows, nodes[rows, columns])), shape)


def _track(document: Document, sampler: Json, kind: str, width: int, owner: str) -> Track:
    times = _finite(document.values(sampler["input"], 1)[:, 0], f"a time of {owner}")
    if not len(times) or times[0] < 0 or (np.diff(times) < 0).any():
        raise ValueError(f"the times of {owner} do not rise from 0 or later")
    if (how := sampler.get("interpolation", LINEAR)) not in (STEP, LINEAR, CUBIC):
        raise ValueError(f"{owner} has an unknown interpolation")
    stored = document.values(sampler["output"], 1 if kind == MORPH else width)
    if stored.size != len(times) * width * (3 if how == CUBIC else 1):
        raise ValueError(f"the times and the values of {owner} differ in number")
    distinct = np.r_[np.diff(times) > 0, True]  # some exporters repeat a key
    keys = _finite(stored, f"a value of {owner}").reshape(len(times), -1, width)[distinct]
    values = _checked(keys[:, keys.shape[1] // 2], kind, owner)
    if how == CUBIC and len(keys) > 1:
        return Track(times[distinct], values, how, keys[:, ::2])
    return Track(times[distinct], values, STEP if how == STEP else LINEAR)


def _channels(
    document: Document, clip: Json, owner: str, morph_counts: dict[int, int]
) -> Iterator[tuple[int, str, Track]]:
    values = 0
    for channel in clip["channels"]:
        node, kind = channel["target"].get("node"), channel["target"]["path"]
        if node is None or kind not in (*AT_REST, MORPH):
            continue
        if natural(node) >= len(document.root["nodes"]):
            raise ValueError(f"{owner} moves a node that is not there")
        if width := morph_counts.get(node, 0) if kind == MORPH else len(AT_REST[kind]):
            sampler = clip["samplers"][natural(channel["sampler"])]
            values += document.count(sampler["output"]) * len(document.root["animations"])
            check_memory(values // _VALUES_A_VERTEX, 0, document.name)
            yield node, kind, _track(document, sampler, kind, width, owner)


def _clips(
    document: Document, morph_counts: dict[int, int]
) -> tuple[list[Clip], dict[_Target, dict[int, Track]]]:
    """The nodes' tracks, and those of each morph target by the number of the clip."""
    clips, morphing = [], dict[_Target, dict[int, Track]]()
    for number, each in enumerate(document.root.get("animations", ())):
        clips.append(clip := Clip(str(each.get("name") or f"clip_{number}"), {}))
        for node, kind, track in _channels(document, each, f"clip {clip.name!r}", morph_counts):
            if kind != MORPH:
                clip.tracks[node, kind] = track
                continue
            for at in range(morph_counts[node]):
                slopes = None if track.slopes is None else track.slopes[..., at : at + 1]
                own = Track(track.times, track.values[:, at : at + 1], track.interpolation, slopes)
                morphing.setdefault((node, at), {})[number] = own
    return clips, morphing


def _morph_names(document: Document, part: Part) -> list[str]:
    count = len(part.primitives[0].get("targets", ()))
    extras = document.item("meshes", part.node["mesh"]).get("extras") if part.node else None
    given = extras.get("targetNames") if isinstance(extras, dict) else None
    names = given if isinstance(given, list) else []
    return [str(names[at]) if at < len(names) else f"morph_{at}" for at in range(count)]


def _morphs_and_clips(
    document: Document, scene: Scene, parts: list[Part], starts: np.ndarray
) -> tuple[list[Morph], list[Clip]]:
    """Targets of several meshes are one if they have one name and always one weight."""
    names = [_morph_names(document, part) for part in parts]
    counts = {part.number: len(own) for part, own in zip(parts, names, strict=True) if own}
    (clips, morphing), morphs, numbers = _clips(document, counts), list[Morph](), {}
    for part, own, start in zip(parts, names, starts, strict=False):
        linear = scene.placed(part)[1] if own else np.empty(0)
        for at, name in enumerate(own):
            weight = float(part.morph_weights[at]) if at < len(part.morph_weights) else 0.0
            tracks = morphing.get((part.number, at), {})
            keys = ((k, t.times.tobytes(), t.values.tobytes()) for k, t in tracks.items())
            if (key := (name, own[:at].count(name), weight, *keys)) not in numbers:
                check_memory(starts[-1] * len(morphs) // _VALUES_A_VERTEX, 0, document.name)
                numbers[key] = len(morphs)
                if any(each.name == name for each in morphs):
                    name = f"{name}_{len(morphs)}"
                morphs.append(Morph(name, np.zeros((starts[-1], 3)), weight))
                for clip, track in tracks.items():
                    clips[clip].tracks[numbers[key], MORPH] = track
            if (accessor := part.primitives[0]["targets"][at].get("POSITION")) is not None:
                rows = len(scene.attribute(part.primitives[0], "POSITION", 3))
                stored = _finite(document.values(accessor, 3, rows=rows), f"morph target {name!r}")
                offsets = (linear @ stored[..., None])[..., 0]
                morphs[numbers[key]].offsets[start : start + rows] = offsets
    return morphs, [clip for clip in clips if clip.tracks]


def read_gltf_rig(document: Document, faces: np.ndarray) -> RiggedMesh:
    """`faces` are those that were read from the document."""
    with damaged_gltf(document.name), np.errstate(all="ignore"):
        scene, skeleton = Scene(document, as_viewer=True), _skeleton(document)
        parts = scene.parts()
        points = [scene.placed(part)[0] for part in parts]
        vertices, counts = np.vstack(points), [*map(len, points)]
        skins: list[list[int]] = [
            document.item("skins", part.node["skin"])["joints"] if part.is_skinned else []
            for part in parts
        ]
        weights = [
            _weights(scene, part, skin, (count, len(skeleton.names)))
            for part, skin, count in zip(parts, skins, counts, strict=True)
        ]
        joints = np.array([*dict.fromkeys(joint for skin in skins for joint in skin)], np.int64)
        morphs, clips = _morphs_and_clips(document, scene, parts, np.cumsum([0, *counts]))
        _finite(np.linalg.inv(skeleton.placed()), "a node's place")
        return RiggedMesh(
            vertices, faces, skeleton, joints, sparse.vstack(weights, "csr"), morphs, clips
        )
