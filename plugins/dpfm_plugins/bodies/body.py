"""The body model: its mesh, its skeleton, the template points and random builds."""

import contextlib
import io
import logging
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dpfm_core.toolkit import Mesh, distances_from, edge_graph, farthest_points
from dpfm_plugins.vectors import length, unit

_TEMPLATE_POINTS = 4000
_STOCK = 48
_BODY_CHANGES = re.compile(
    r"arm|leg|knee|thigh|calf|ankle|foot-scale|hand-scale|wrist|hip-(scale|waist)|torso-(s|m|v)|"
    r"measure|breast|buttocks|stomach-(preg|tone)|head-(scale|fat|back)|neck-scale|chin|nose-scale"
)
_GIRTHS = re.compile(r"fat|stomach-preg|(waist|hips|thigh)-circ|torso-scale-(depth|horiz)")


@dataclass(frozen=True, eq=False)
class Rig:
    """Z is up, the body faces -y and its left is +x. Units are metres."""

    base_skinning: sparse.csr_array  # of MakeHuman's whole base mesh, which clothes are bound to
    skin_vertices: np.ndarray  # (v,) which of its vertices make the outer skin
    rest: Mesh
    skinning: sparse.csr_array  # (v, bones)
    bones: list[str]
    parents: list[int]
    joints: np.ndarray  # (bones, 3)
    template: np.ndarray  # (t,) well-spread vertices; 2i and 2i + 1 mirror each other
    labels: np.ndarray  # (v,) nearest template point


@cache
def _model() -> Any:
    logging.getLogger("dpfm").info("loading the body model; the first time takes a few minutes")
    with contextlib.redirect_stdout(io.StringIO()):
        import anny

        return anny.Anny("anny", "anny-full", "default", skinning_method="lbs").float()


def _evaluate(phenotype: dict[str, float], changes: dict[str, float]) -> tuple[np.ndarray, ...]:
    output = _model()(phenotype_kwargs=phenotype, local_changes_kwargs=changes)
    return tuple(
        output[key][0].numpy().astype(float) for key in ("rest_vertices", "rest_bone_heads")
    )


@cache
def rig() -> Rig:
    model = _model()
    vertices, joints = _evaluate({"age": 0.7}, {})
    whole = Mesh(vertices, model.faces.numpy())
    skin = whole.pieces == np.bincount(whole.pieces).argmax()
    seen = skin & ~inside_head(vertices, skin, joints[model.bone_labels.index("head")])
    skin_vertices = np.flatnonzero(seen)
    faces = KDTree(vertices[skin_vertices]).query(vertices)[1][whole.faces[skin[whole.faces[:, 0]]]]
    rest = Mesh(vertices[skin_vertices], faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)])

    weights, bones = model.vertex_bone_weights.numpy(), model.vertex_bone_indices.numpy()
    rows = np.repeat(np.arange(len(weights)), weights.shape[1])
    shape = len(weights), len(joints)
    skinning = sparse.csr_array((weights.ravel(), (rows, bones.ravel())), shape=shape)
    skeleton = list(model.bone_labels), [int(parent) for parent in model.bone_parents], joints
    return Rig(skinning, skin_vertices, rest, skinning[skin_vertices], *skeleton, *_template(rest))


def inside_head(vertices: np.ndarray, skin: np.ndarray, head: np.ndarray) -> np.ndarray:
    """The lining of the mouth and eye sockets, which no scan has."""
    offsets = vertices - (head + np.array([0, 0.01, 0.02]))
    face = skin & (length(offsets) < 0.14) & (offsets[:, 1] < 0) & (offsets[:, 2] > -0.085)
    members = np.flatnonzero(face & (np.abs(offsets[:, 0]) < 0.055))
    depth, across = -offsets[members, 1], offsets[members][:, [0, 2]]
    gaps, near = KDTree(across).query(across, 60)
    hidden = np.zeros(len(vertices), bool)
    hidden[members] = (depth[near] - 3 * gaps).max(axis=1) > depth + 0.006
    return hidden


def _template(rest: Mesh) -> tuple[np.ndarray, np.ndarray]:
    points = rest.vertices
    mirror = KDTree(points).query(points * [-1, 1, 1])[1]
    left = np.flatnonzero(points[:, 0] > -1e-5)
    graph = edge_graph(points, rest.edges)[left][:, left]
    graph = sparse.csr_array(graph)
    samples, cells = farthest_points(graph, _TEMPLATE_POINTS // 2, int(points[left, 2].argmin()))
    labels = np.zeros(len(points), np.int64)
    labels[mirror[left]], labels[left] = 2 * cells + 1, 2 * cells
    return np.column_stack([left[samples], mirror[left[samples]]]).ravel(), labels


@cache
def template_distances() -> np.ndarray:
    """(t, t) float32, on the template at unit area."""
    rest, template = rig().rest, rig().template
    graph = edge_graph(rest.vertices, rest.edges)
    two_rings = sparse.triu(graph @ graph + graph, 1).tocoo()  # short cuts straighten the paths
    graph = edge_graph(rest.vertices / np.sqrt(rest.area), np.column_stack(two_rings.coords))
    blocks = np.array_split(template[::2], 16)
    left = np.concatenate([distances_from(graph, block)[:, template] for block in blocks])
    right = left[:, np.arange(len(template)) ^ 1]
    return np.stack([left, right], axis=1).reshape(len(template), -1)


@lru_cache(maxsize=2)
def random_build(seed: int, number: int, stout: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The base mesh's vertices and the joints of a person at rest, as tall as the template."""
    rng = np.random.default_rng([seed, number, 0])
    phenotype = {name: float(rng.beta(1.2, 1.2)) for name in _model().phenotype_labels}
    phenotype["age"] = rng.uniform(0.5, 1) if rng.random() < 0.78 else rng.uniform(0.08, 0.5)
    phenotype["height"] = rng.uniform(0.1, 0.75)
    spread = rng.uniform(0.1, 0.55)
    amounts: dict[str, float] = {}  # one draw serves the left and the right
    changes = {
        name: amounts.setdefault(
            re.sub("^[lr]-", "", name), float(np.clip(rng.normal(0, spread), -1, 1))
        )
        for name in sorted(filter(_BODY_CHANGES.search, _model().local_change_labels))
    }
    if stout:
        phenotype |= {"weight": rng.uniform(0.8, 1), "muscle": rng.uniform(0, 0.5)}
        phenotype["age"] = rng.uniform(0.1, 1)
        changes |= {name: rng.uniform(0, 0.9) for name in changes if _GIRTHS.search(name)}
    vertices, joints = _evaluate(phenotype, changes)
    scale = np.ptp(rig().rest.vertices[:, 2]) / np.ptp(vertices[rig().skin_vertices, 2])
    stretch = scale * np.exp(rng.normal(0, [0.04, 0.06, 0]))
    return vertices * stretch, joints * stretch


@cache
def _stock() -> list[tuple[np.ndarray, np.ndarray]]:
    return [random_build(0, number) for number in range(_STOCK)]


def stock_build(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A blend of two builds that were made before, which is far quicker than a new one."""
    first, second = (_stock()[each] for each in rng.integers(_STOCK, size=2))
    share = rng.uniform(-0.15, 0.5)
    vertices, joints = (a + share * (b - a) for a, b in zip(first, second, strict=True))
    return vertices, joints


def waves(points: np.ndarray, wavelength: float, rng: np.random.Generator) -> np.ndarray:
    """(n,) a smooth random field of unit variance."""
    frequencies = unit(rng.normal(size=(6, 3))) * rng.uniform(0.5, 1.5, (6, 1)) * 2 * np.pi
    phases = points @ frequencies.T / wavelength + rng.uniform(0, 2 * np.pi, 6)
    return np.sin(phases.astype(np.float32)).sum(axis=1) / np.sqrt(3)
