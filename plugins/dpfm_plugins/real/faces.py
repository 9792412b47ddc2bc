"""Faces and heads from ICT-FaceKit's model of identities and expressions."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
from numpy.random import Generator

from dpfm_core.toolkit import Mesh, decimated, read_shape, submesh
from dpfm_plugins.bodies.parts import large_pieces
from dpfm_plugins.procedural.member import Individual
from dpfm_plugins.vectors import length

_SKIN = 11_248  # the first vertices: the face, then the rest of the head and the neck
_OFFSET_UNIT = 1e-3
_VERTICES = 5000


@cache
def _model(folder: Path) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """The neutral skin in centimetres with y up, and (modes, v, 3) identities and expressions."""
    shape = read_shape(folder / "generic_neutral_mesh.obj")
    skin = Mesh(*submesh(shape.vertices, shape.faces, np.arange(len(shape.vertices)) < _SKIN))
    with np.load(folder / "offsets.npz") as file:
        offsets = {name: file[name][:_SKIN] * np.float32(_OFFSET_UNIT) for name in sorted(file)}
    identities = [each for name, each in offsets.items() if name.startswith("identity")]
    others = [
        x for name, x in offsets.items() if not name.startswith(("identity", "Pupil", "eyeLook"))
    ]
    return skin, np.array(identities), np.array(others)


def faces(folder: Path, count: int, rng: Generator) -> Iterator[Individual]:
    skin, identities, expressions = _model(folder)
    nose = skin.vertices[skin.vertices[:, 2].argmax()]
    radii = rng.uniform([8.5, 8.5, 8], [13, 13, 13]) * (1 if rng.random() < 0.75 else 3)
    reach = length((skin.vertices - nose) / radii)
    shown = large_pieces(skin, reach < 1, 1)
    mesh, samples, _ = decimated(Mesh(*submesh(skin.vertices, skin.faces, shown)), _VERTICES)
    rows = np.flatnonzero(shown)[samples]
    person, likeness = rng.normal(size=len(identities)), rng.choice([0, 0, 1])
    liveliness = rng.choice([0.03, 0.1, 0.2])
    for _ in range(count):
        own = person if likeness else rng.normal(size=len(identities))
        acts = rng.random(len(expressions)) * (rng.random(len(expressions)) < liveliness)
        offsets = np.tensordot(own.astype(np.float32), identities, 1)
        offsets += np.tensordot(acts.astype(np.float32), expressions, 1)
        whole = Individual.of(mesh.moved((mesh.vertices + offsets[rows])[:, [2, 0, 1]]))
        yield whole.within(large_pieces(mesh, reach[rows] < rng.uniform(0.85, 1.15), 1))
