"""Bending the source onto the target, from several starts, and keeping the one that fits best.

Features and geodesic distances cannot tell a shape from its symmetric twin. A bend can: it never
mirrors, and a wrong placement leaves gaps, opposed normals or strain.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from dpfm_core import Correspondence, Surface
from dpfm_plugins.refinements.bend.fitting import Fit, Fitter
from dpfm_plugins.refinements.bend.overlap import overlaps
from dpfm_plugins.refinements.bend.placements import rigid_placements
from dpfm_plugins.vectors import length

_DIFFERENT = 0.12  # mean distance between two fits, over the source's size, that makes them rivals
_AMPLE_OVERLAP = 0.7  # of the source
_TIE_GAP = 0.35  # sampling alone sets the energies of exact twins about half of this apart


@dataclass(frozen=True)
class Bend:
    """Bends the source onto the target from several starts, which undoes flips and adds detail."""

    placements: Annotated[int, Field(ge=0, le=16)] = 2  # rigid starts, beside those from maps

    def __call__(self, source: Surface, target: Surface, match: Correspondence) -> Correspondence:
        fitter = Fitter(source, target, match)
        # An earlier refinement can overrule features that were right, so both maps get a try.
        maps = [match.map[source.samples], fitter.similarity.argmax(axis=1)]
        from_maps = [fitter.from_map(images) for images in maps[: 1 + (maps[0] != maps[1]).any()]]
        fits = [*from_maps, *map(fitter.from_placement, rigid_placements(fitter, self.placements))]
        energies = np.array([fitter.energy(fit) for fit in fits])
        # A small overlap fits rigidly in many places, so a placement must then win clearly.
        shared = np.average(match.source_overlap, weights=source.mass)
        energies[len(from_maps) :] += max(1 - shared / _AMPLE_OVERLAP, 0)
        best = fits[int(energies.argmin())]
        gaps = [
            energy - energies.min()
            for fit, energy in zip(fits, energies, strict=True)
            if _differ(fit, best)
        ]
        overruled = all(_differ(fit, best) for fit in from_maps)
        fine = fitter.refined(best)
        source_overlap, target_overlap = overlaps(source, target, match, fine, overruled=overruled)
        return replace(
            match,
            map=fine.images,
            places=fitter.places(fine),
            source_overlap=source_overlap,
            target_overlap=target_overlap,
            tie=float(np.exp(-((min(gaps, default=np.inf) / _TIE_GAP) ** 2))),
        )


def _differ(fit: Fit, best: Fit) -> bool:
    return (
        np.average(length(fit.points - best.points), weights=best.trust) > _DIFFERENT * best.scale
    )
