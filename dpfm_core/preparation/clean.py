"""Repairing a user's shape while remembering where each of their vertices went."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.capture.subject import Subject
from dpfm_core.errors import DpfmError
from dpfm_core.geometry.heap import give_back
from dpfm_core.geometry.mesh.orientation import inward_faces
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.mesh.weld import speck_faces
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.shape import Shape

_ADRIFT = 0.04  # of the root of the area, 5 cm on a person: an ignored vertex this far off is aside


@dataclass(frozen=True, eq=False)
class Cleaned:
    """`mesh` has unit area; the user's coordinates are `(mesh.vertices + offset) * scale`."""

    mesh: Mesh
    scale: float
    offset: np.ndarray  # (3,)
    to_user: np.ndarray  # (v,) the user's number of each vertex of `mesh`
    from_user: np.ndarray  # (n,) the vertex of `mesh` that answers for each of the user's
    aside: np.ndarray  # (n,) bool: the user's vertices that are no part of the subject
    inner_wall: np.ndarray  # (n,) bool: those that the outer wall answers for
    repairs: tuple[str, ...]


def clean(shape: Shape, find_subject: bool = True) -> Cleaned:
    subject = Subject(shape, find_subject)
    draft, aside = subject.draft, subject.aside
    mesh, repairs = draft.mesh, subject.repairs | draft.repairs

    specks = speck_faces(mesh)
    if specks.all():
        raise DpfmError(f"{shape.name}: the points do not form a surface")
    repairs["ignored {} faces in loose specks"] = int(specks.sum()) * (not shape.is_cloud)
    mesh, to_user = keep_faces(mesh, ~specks)
    if mesh.face_weights is None:
        give_back(len(mesh.vertices))
        inward = inward_faces(mesh)
        repairs["turned {} faces outward"] = int(inward.sum())
        if inward.any():
            mesh = replace(mesh, faces=np.where(inward[:, None], mesh.faces[:, ::-1], mesh.faces))

    number = np.full(len(aside), -1)
    number[to_user] = np.arange(len(to_user))
    from_user = number[draft.stand_in]
    del number
    size = np.sqrt(mesh.area)
    if (lost := from_user < 0).any():
        gaps, from_user[lost] = PointTree(mesh.vertices).nearest(draft.points[lost])
        # In a clean cloud, points without triangles are a thin or sparse part of the subject.
        if find_subject and (draft.raw or draft.given_mesh is not None):
            aside[lost] |= gaps > _ADRIFT * size
    if np.array_equal(from_user, to_user):
        from_user = to_user  # a clean mesh holds one array for both
    centre = mesh.mass @ mesh.vertices / mesh.mass.sum()
    return Cleaned(
        mesh.standardised(centre, size),
        float(size * draft.extent),
        (draft.middle / draft.extent + centre) / size,
        to_user,
        from_user,
        aside,
        subject.inner_wall,
        tuple(text.format(f"{count:,}") for text, count in repairs.items() if count),
    )


def keep_faces(mesh: Mesh, keep: np.ndarray) -> tuple[Mesh, np.ndarray]:
    if keep.all() and not mesh.pieces.any():
        return mesh, np.arange(len(mesh.vertices))
    used = np.zeros(len(mesh.vertices), bool)
    used[mesh.faces[keep]] = True
    numbers = np.flatnonzero(used)
    if keep.all() and used.all():
        return mesh, numbers
    return Mesh(
        mesh.vertices[numbers],
        (np.cumsum(used, dtype=np.int32) - 1)[mesh.faces[keep]],
        None if mesh.face_weights is None else mesh.face_weights[keep],
        None if mesh.open_vertices is None else mesh.open_vertices[numbers],
    ), numbers
