"""A fit of an atlas's mean, made again through its model."""

from dataclasses import replace

import numpy as np

from dpfm_core.atlas.model import Atlas
from dpfm_core.atlas.posterior import posterior
from dpfm_core.fitting.body import COARSE, Body
from dpfm_core.fitting.counterparts import Fit
from dpfm_core.fitting.pairing import Guide
from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.register import register
from dpfm_core.fitting.schedules import Stiffness
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.similarity import Similarity
from dpfm_core.preparation.clean import clean

_ON_TARGET = 0.03  # on a target of unit area: how far the model alone may be from its detail
_FADE = 0.05  # on a whole of unit area: how far the target's detail carries into what is missing


def completed(
    atlas: Atlas, target: Body, first: Fit, guide: Guide, stiffness: Stiffness
) -> tuple[Fit, np.ndarray]:
    """What is seen lies on the target and the rest is the model's. With (n,) deviations."""
    size = target.cleaned.scale
    points, deviations = posterior(
        atlas,
        target.skin,
        size,
        target.in_own_units(first.vertices),
        first.forward.found,
        first.mirrored,
    )
    likeliest = Shape(target.in_user_units(points), atlas.faces)
    body = Body(likeliest, clean(likeliest, find_subject=False))
    frames = Similarity.unturned(
        body.cleaned.scale / size, target.in_own_units(body.in_user_units(np.zeros(3)))
    )
    faces, weights = target.skin.closest(points)
    seen = (target.skin.gaps(points, faces, weights) < _ON_TARGET) & ~target.skin.on_rim(
        faces, weights
    )
    guide = replace(
        guide,
        map=target.cleaned.to_user[target.skin.corner(faces, weights)],
        source_overlap=seen * 1.0,
        pose=Pose.rigid(body.levels[COARSE], frames),
    )
    fit = register(body, target, guide, stiffness)
    found = fit.forward.found
    if not found.any():
        return replace(fit, vertices=likeliest.vertices, mirrored=first.mirrored), size * deviations
    gaps = PointTree(likeliest.vertices[found]).nearest(likeliest.vertices)[0]
    # Beyond the rim the fit goes on at the rim's own slope and scale; the model knows better.
    shares = np.exp(-((gaps / (_FADE * body.cleaned.scale)) ** 2))[:, None]
    vertices = likeliest.vertices + shares * (fit.vertices - likeliest.vertices)
    return replace(fit, vertices=vertices, mirrored=first.mirrored), size * deviations
