"""From a match to its registration, made afresh or read from a result."""

import logging
from typing import TYPE_CHECKING

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.transfer import in_overlap
from dpfm_core.storage.files import PathLike
from dpfm_runtime.results import result_file
from dpfm_runtime.results.registration import Registration
from dpfm_runtime.threads import single_threaded_blas

if TYPE_CHECKING:
    from dpfm_core.matching.registration.fit import Stiffness
    from dpfm_runtime.results.match import Match

_STRAINED = "the source does not fit the target without tearing, stretching or leaving gaps"


def registered(match: "Match", stiffness: "Stiffness") -> Registration:
    from dpfm_core.matching.registration.fit import register

    if match.registration is not None and match.registration.stiffness == stiffness:
        return match.registration
    overlaps = match.source_overlap, match.target_overlap
    find_subject = match.recipe is None or bool(match.recipe.options.get("find_subject", True))
    with single_threaded_blas():
        fit = register(
            match.source, match.target, match.map, overlaps, match.hints, stiffness, find_subject
        )
    if fit.mirrored:
        note = "%s -> %s: the map is a mirror image, so the fitted source is mirrored too"
        logging.getLogger("dpfm").warning(note, match.source.name, match.target.name)
    strained = fit.plausibility < min(WARNING_LEVEL, match.confidence)
    return Registration(
        vertices=fit.vertices,
        has_counterpart=fit.forward.found,
        confidence=min(match.confidence, fit.plausibility),  # a snug fit never raises it
        mirrored=fit.mirrored,
        source=match.source,
        target=match.target,
        doubt=match.doubt or (_STRAINED if strained else None),
        stiffness=stiffness,
        on_target=fit.forward.places,
        on_source=fit.backward.places,
        covered=fit.backward.found,
    )


def stored_registration(
    path: PathLike, stored: dict[str, np.ndarray], match: "Match", stiffness: str | None
) -> Registration:
    source, target = match.source, match.target
    if stored["fitted"].shape != source.vertices.shape or stored["mirrored"].ndim:
        raise DpfmError(f"{path}: damaged: its arrays have the wrong shapes")
    return Registration(
        vertices=stored["fitted"],
        has_counterpart=in_overlap(match.source_overlap),
        confidence=match.confidence,
        mirrored=bool(stored["mirrored"]),
        source=source,
        target=target,
        doubt=match.doubt,
        stiffness=stiffness,
        on_target=result_file.stored_places(path, stored, "", len(source.vertices), target),
        on_source=result_file.stored_places(path, stored, "inverse_", len(target.vertices), source),
        covered=in_overlap(match.target_overlap),
    )
