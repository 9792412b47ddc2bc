"""Heads and faces with expressions, from anny's facial actions."""

import contextlib
import io
import re
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from dpfm_core.toolkit import Mesh, decimated, submesh
from dpfm_plugins.bodies.body import inside_head, waves
from dpfm_plugins.bodies.parts import large_pieces
from dpfm_plugins.bodies.remesh import capped, smoothed, subdivided

_FEATURES = re.compile(r"head|nose|mouth|chin|cheek|eye|brow|ear-")
_EXPRESSIVE = re.compile(r"(?!eyeLook|tongue|mouthClose)")
_MASKS, _ONE_PERSON = 0.7, 0.6  # shares of the families
_LEFT_OPEN, _EVEN = 0.35, 0.75  # chances: of an eye or the mouth; of both sides moving alike
_ACTIONS = {"jawOpen": 0.45, "mouthSmile": 0.4, "": 0.22}  # the chance of each, and of the others
_VERTICES = 4000


@cache
def _model() -> Any:
    with contextlib.redirect_stdout(io.StringIO()):
        import anny

        return anny.Anny("anny", "head", "all", "all", skinning_method="lbs").float()


def _evaluate(**settings: dict[str, float]) -> np.ndarray:
    return _model()(**settings)["rest_vertices"][0].numpy().astype(float)


@cache
def _head() -> tuple[Mesh, np.ndarray]:
    """The outer skin about the head's joint, and a mask of the model's vertices that are in it."""
    output = _model()(phenotype_kwargs={"age": 0.7})
    joint = output["rest_bone_heads"][0, _model().bone_labels.index("head")]
    mesh = Mesh((output["rest_vertices"][0] - joint).numpy().astype(float), _model().faces.numpy())
    skin = mesh.pieces == np.bincount(mesh.pieces).argmax()
    skin = large_pieces(mesh, skin & ~inside_head(mesh.vertices, skin, np.zeros(3)), 1)
    return Mesh(*submesh(mesh.vertices, mesh.faces, skin)), skin


@cache
def _fine_head() -> tuple[Mesh, sparse.csr_array]:
    """With its openings closed and each triangle in 16, and the blends that make its vertices."""
    return subdivided(capped(_head()[0]), 2)


@lru_cache(maxsize=2)
def _family(seed: int, family: int) -> tuple[Mesh, sparse.csr_array, bool]:
    """Its mesh, the blends that make that, and whether all its members are one person."""
    rng = np.random.default_rng([seed, family, 6])
    mesh, blends = _fine_head()
    caps = blends[:, len(_head()[0].vertices) :]
    shown = caps @ (rng.random(caps.shape[1]) < _LEFT_OPEN) == 0
    shown &= mesh.vertices[:, 2] > rng.uniform(0.3, 0.7) * mesh.vertices[:, 1] - 0.055  # the neck
    if rng.random() < _MASKS:
        nose = mesh.vertices[mesh.vertices[:, 1].argmin()]
        radii = rng.uniform([0.085, 0.08, 0.085], [0.13, 0.14, 0.125])
        shown &= (((mesh.vertices - nose) / radii) ** 2).sum(axis=1) < 1
    shown = large_pieces(mesh, shown, 1)
    even, samples, _ = decimated(Mesh(*submesh(mesh.vertices, mesh.faces, shown)), _VERTICES)
    return even, blends[np.flatnonzero(shown)[samples]], rng.random() < _ONE_PERSON


def random_face(seed: int, family: int, rng: np.random.Generator) -> Mesh:
    """Every member of a family has the same triangles."""
    rest, blends, one_person = _family(seed, family)
    model, own = _model(), np.random.default_rng([seed, family, 7]) if one_person else rng
    features = _both_sides(filter(_FEATURES.search, model.local_change_labels), "^[lr]-")
    changes = {kind: own.normal(0, 0.3) for kind in dict.fromkeys(features.values())}
    side = "(Left|Right)$" if rng.random() < _EVEN else "$"
    actions = _both_sides(filter(_EXPRESSIVE.match, model.facial_action_labels), side)
    strengths = {
        kind: rng.uniform(0, 1.1) * (rng.random() < _ACTIONS.get(kind, _ACTIONS[""]))
        for kind in dict.fromkeys(actions.values())
    }
    vertices = _evaluate(
        phenotype_kwargs={name: own.uniform(0.25, 1) for name in model.phenotype_labels},
        local_changes_kwargs={name: changes[kind] for name, kind in features.items()},
        facial_actions={name: strengths[kind] for name, kind in actions.items()},
    )
    skin, in_skin = _head()
    points = smoothed(rest, blends @ capped(skin.moved(vertices[in_skin])).vertices, 2)
    folds = own.uniform(0, 0.001) * waves(rest.vertices, 0.05, own)
    folds += rng.uniform(0, 0.0006) * waves(rest.vertices, 0.03, rng)
    return rest.moved(points + folds[:, None] * rest.normals)


def _both_sides(names: Iterable[str], side: str) -> dict[str, str]:
    """Each name, and what is left of it without its side."""
    return {name: re.sub(side, "", name) for name in names}
