"""`dpfm transfer --rig`."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.contents import RIG
from dpfm_core.formats.moved import whole_mesh
from dpfm_core.geometry.shape import Shape
from dpfm_core.rigging.carrying import carried_rig
from dpfm_core.rigging.overlay import Overlay
from dpfm_core.rigging.rig import as_one_skin
from dpfm_core.storage.files import PathLike
from dpfm_runtime.transfer_files.fitting import check_has_faces, write_receiver


class RigTransfer:
    """Made before the match, so that bad input is refused at once."""

    def __init__(self, giver: Shape, receiver: Shape) -> None:
        read = whole_mesh(giver).rig
        rig = as_one_skin(read()) if read else None
        if rig is None or not (len(rig.joints) or rig.morphs):
            cause = "has no rig: no skin or morph targets, which are read from .glb and .gltf"
            raise DpfmError(f"{giver.name}: {cause}")
        for each in giver, receiver:
            check_has_faces(each, "a rig")
        self._rig, self._receiver, self._mesh = rig, receiver, whole_mesh(receiver)

    @staticmethod
    def is_on(shape: Shape) -> bool:
        return whole_mesh(shape).rig is not None

    def write(self, overlay: Overlay, paths: Sequence[PathLike]) -> np.ndarray:
        """Returns which of the receiver's vertices (n,) did not have to be filled in."""
        rig, sure = carried_rig(self._rig, overlay)
        if self._mesh.extras & RIG:
            logging.getLogger("dpfm").info("%s: its own rig is replaced", self._receiver.name)
        for path in paths:
            write_receiver(path, replace(self._mesh, rig=lambda: rig), self._receiver)
        return sure
