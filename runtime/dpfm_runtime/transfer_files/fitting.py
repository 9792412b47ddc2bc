"""The fit that rigs, textures and vectors are carried by: the giver's, onto the receiver."""

from dataclasses import replace

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.contents import warn_of_left_out
from dpfm_core.formats.mesh import RawMesh
from dpfm_core.formats.shapes import write_mesh
from dpfm_core.formats.space import space_note
from dpfm_core.geometry.shape import Shape
from dpfm_core.rigging.overlay import Overlay
from dpfm_core.storage.files import PathLike
from dpfm_runtime.results.match import Match, Side
from dpfm_runtime.results.registration import overlay_of


def giver_fitted(match: Match, to: Side) -> Overlay:
    if to == "target":
        return overlay_of(match.registration or match.register())
    own = np.arange(len(match.source.vertices))
    backwards = Match(
        match.transfer(own, to="target").data,
        match.target_overlap,
        match.source_overlap,
        match.fmap.T,
        match.confidence,
        match.target,
        match.source,
        match.model,
        match.doubt,
        None if match.hints is None else match.hints[:, ::-1],
        recipe=match.recipe,
        mirrored=match.mirrored,
    )
    stiffness = match.registration and match.registration.stiffness
    return overlay_of(backwards.register(stiffness or "medium"))  # type: ignore[arg-type]


def check_has_faces(shape: Shape, what: str) -> None:
    if shape.is_cloud:
        raise DpfmError(f"{shape.name}: is a point cloud, and {what} needs faces")


def write_receiver(path: PathLike, mesh: RawMesh, receiver: Shape) -> None:
    """`mesh` is all of the receiver's file, with what has been carried to it."""
    write_mesh(path, replace(mesh, note=space_note(receiver)))
    warn_of_left_out(mesh, receiver.name, path)
