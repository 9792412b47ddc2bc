"""From a match to its registration, made afresh or read from a result."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.fitting.body import Body
from dpfm_core.fitting.schedules import GIVE, Stiffness, check_stiffness
from dpfm_core.formats.parsing.limits import check_memory_to_register
from dpfm_core.geometry.cores import for_both, together, using_cores
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.similarity import Similarity
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.prepared import body_of, mirror_image
from dpfm_core.matching.transfer import in_overlap
from dpfm_core.preparation.clean import clean
from dpfm_core.preparation.discretise import pair_scales
from dpfm_core.storage.files import PathLike
from dpfm_runtime.results import result_file
from dpfm_runtime.results.ignored import as_ignored
from dpfm_runtime.results.registration import Registration
from dpfm_runtime.results.workings import Workings, workings_of
from dpfm_runtime.threads import core_count, single_threaded_blas

if TYPE_CHECKING:
    from dpfm_core.fitting.counterparts import Fit
    from dpfm_core.fitting.pose import Pose
    from dpfm_runtime.results.match import Match

_STRAINED = (
    "the source does not fit the target without tearing, stretching or leaving gaps; look at the "
    "fit, and give hints or choose a looser one"
)
_FLAWED = 0.015  # of the triangles
_MOST_SEARCHED = 300_000  # triangles, for crossings that nobody has asked about


def registered(match: "Match", stiffness: Stiffness, ignore: object = None) -> Registration:
    """Without `ignore`, a precise match ignores what it was made to."""
    from dpfm_core.atlas.completion import completed
    from dpfm_core.atlas.model import atlas_of
    from dpfm_core.fitting.pairing import Guide
    from dpfm_core.fitting.register import register

    ignored = as_ignored(ignore, match.source)
    if (last := match.registration) is not None:
        ignored = last.ignored if ignored is None else ignored
        if last.stiffness == stiffness and np.array_equal(ignored, last.ignored):  # type: ignore[arg-type]
            return last
    check_memory_to_register(match.source, match.target)
    check_stiffness(stiffness)
    guide = Guide(
        match.map, match.source_overlap, match.target_overlap, match.hints, ignored=ignored
    )
    workings, turned = workings_of(match), False
    with single_threaded_blas(), using_cores(workings.cores if workings else core_count()):
        if workings is not None:
            found = workings.correspondence
            if turned := found.mirrored and found.pose is not None:  # the pose is the image's
                workings = replace(workings, source=mirror_image(workings.source))
            source, target = for_both(body_of, (workings.source, workings.target))
            guide = replace(guide, pose=_pose_of(workings), congruent=found.motion is not None)
        else:
            search = match.recipe is None or bool(match.recipe.options.get("find_subject", True))
            source, target = for_both(
                lambda shape: kept(shape, _body, search), (match.source, match.target)
            )
        fit = register(source, target, guide, stiffness)
        fit, deviations = replace(fit, mirrored=fit.mirrored or turned), None
        if stiffness in GIVE and (atlas := atlas_of(match.source)) is not None:
            (fit, deviations), turned = completed(atlas, target, fit, guide, stiffness), False
        registration = registration_from(fit, match, stiffness, ignored, turned=turned)
    return registration if deviations is None else replace(registration, deviations=deviations)


def registration_from(
    fit: "Fit", match: "Match", stiffness: Stiffness, ignored: np.ndarray | None, *, turned: bool
) -> Registration:
    """If `turned`, it was the source's mirror image that was fitted."""
    on_source, mirrored = fit.backward.places, fit.mirrored
    if turned:  # the image's triangles list their corners backwards
        corners, weights = on_source.corners[:, ::-1], on_source.weights[:, ::-1]
        on_source = SurfacePoints(on_source.triangles, corners, weights)
    if mirrored and not match.mirrored:
        note = "%s -> %s: the map is a mirror image, so the fitted source is mirrored too"
        logging.getLogger("dpfm").warning(note, match.source.name, match.target.name)
    strained = fit.plausibility < min(WARNING_LEVEL, match.confidence)
    registration = Registration(
        vertices=fit.vertices,
        has_counterpart=fit.forward.found,
        confidence=min(match.confidence, fit.plausibility),  # a snug fit never raises it
        mirrored=mirrored,
        source=match.source,
        target=match.target,
        doubt=match.doubt or (_STRAINED if strained else None),
        stiffness=stiffness,
        on_target=fit.forward.places,
        on_source=on_source,
        covered=fit.backward.found,
        ignored=ignored,
    )
    if registration.doubt is None and (doubt := _flaws_in_words(registration)):
        return replace(registration, doubt=doubt)
    return registration


def _flaws_in_words(registration: Registration) -> str | None:
    from dpfm_core.fitting.untangle import crossed_near

    faces = registration.source.faces
    folded, crossing = together(
        lambda: registration.folded, lambda: len(faces) <= _MOST_SEARCHED and registration.crossing
    )
    flawed, most = folded | crossing, _FLAWED * len(faces)
    if flawed.sum() > most and not registration.target.is_cloud:
        # A fit that follows a target through itself, as into the fold of a knee, is right.
        target = Mesh(np.nan_to_num(registration.target.vertices), registration.target.faces)
        size, rows = np.sqrt(target.area), np.flatnonzero(flawed & ~folded)
        places = registration.vertices[faces[rows, 0]] / size
        flawed[rows] = ~crossed_near(Mesh(target.vertices / size, target.faces), places)
    if flawed.sum() <= most:
        return None
    return (
        f"{flawed.mean():.0%} of the fitted triangles are folded or pass through others, as at a "
        "misplaced finger; look at the fit, and give hints there or choose a stiffer one"
    )


def _body(shape: Shape, find_subject: bool) -> Body:
    """For a match that was loaded or made by hand."""
    return Body(shape, clean(shape, find_subject))


def _pose_of(workings: Workings) -> "Pose | None":
    """What `bend` left, taken from the frames of the two surfaces to those of the bodies."""
    if (pose := workings.correspondence.pose) is None:
        return None
    sides = workings.source.discretised, workings.target.discretised
    scales = pair_scales(workings.config.geometry, *(side.scale for side in sides))
    frames = zip(sides, scales, strict=True)
    return pose.reframed(*(Similarity.unturned(1 / scale, -side.shift) for side, scale in frames))


def stored_registration(
    path: PathLike, stored: dict[str, np.ndarray], match: "Match", stiffness: str | None
) -> Registration:
    source, target = match.source, match.target
    ignored = stored["ignored"].astype(bool) if "ignored" in stored else None
    if (
        stored["fitted"].shape != source.vertices.shape
        or stored["mirrored"].ndim
        or stored.get("deviations", match.map).shape != match.map.shape
        or (ignored is not None and ignored.shape != match.map.shape)
    ):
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
        deviations=stored.get("deviations"),
        ignored=ignored,
    )
