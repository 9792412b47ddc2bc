"""A rig taken along by a fit: kept on its own mesh, or given to the mesh that it was fitted to."""

from dataclasses import replace

import numpy as np

from dpfm_core.geometry.arrays import length
from dpfm_core.rigging.filling import Footing, carried_offsets, carried_weights
from dpfm_core.rigging.overlay import Overlay
from dpfm_core.rigging.retarget import retargeted
from dpfm_core.rigging.rig import RiggedMesh, as_one_skin
from dpfm_core.rigging.samples import size_of
from dpfm_core.rigging.snug import snug_fit

_SLID = 0.12  # of the root of the area; a part that is further off is where the fit has put it


def _prepared(rig: RiggedMesh, mirrored: bool) -> RiggedMesh:
    return as_one_skin(rig.mirrored() if mirrored else rig)


def moved_rig(rig: RiggedMesh, moved: np.ndarray, mirrored: bool = False) -> RiggedMesh:
    """On the vertices `moved` (v, 3). If they are `mirrored`, so are the skeleton and the clips."""
    return retargeted(_prepared(rig, mirrored), moved)


def fitted_rig(rig: RiggedMesh, overlay: Overlay) -> RiggedMesh:
    """On the fitted vertices. The joints go by the target's surface, on which those slide."""
    rig, moved = _prepared(rig, overlay.mirrored), overlay.moved
    slides = snug_fit(rig, overlay) - moved
    slides *= np.exp(-((length(slides) / (_SLID * size_of(overlay.giver))) ** 4))[:, None]
    return replace(retargeted(rig, moved + slides), vertices=moved)


def carried_rig(rig: RiggedMesh, overlay: Overlay) -> tuple[RiggedMesh, np.ndarray]:
    """The receiver's rig, and which of its vertices (n,) did not have to be filled in."""
    rig = _prepared(rig, overlay.mirrored)
    rig = retargeted(rig, snug_fit(rig, overlay))
    footing = Footing.of(replace(overlay, moved=rig.vertices))
    offsets = carried_offsets([each.offsets for each in rig.morphs], footing)
    carried = replace(
        rig,
        vertices=overlay.target.vertices,
        faces=overlay.target.faces,
        weights=carried_weights(rig.weights, footing),
        morphs=[replace(m, offsets=each) for m, each in zip(rig.morphs, offsets, strict=True)],
    )
    return carried, footing.is_sure
