"""A study whose shapes are frames: each starts from the fit of the one before."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dpfm_core.fitting.body import Body
from dpfm_core.fitting.register import register
from dpfm_core.fitting.tracking import tracked
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.prepared import body_of, mirror_image
from dpfm_core.preparation.clean import clean
from dpfm_core.storage.output_folder import key_of
from dpfm_runtime.batches.corrections import Correction
from dpfm_runtime.batches.registrar import Registrar, Templates
from dpfm_runtime.batches.specimens import Specimen
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.results.match import Match
from dpfm_runtime.results.registering import registration_from
from dpfm_runtime.threads import single_threaded_blas

_LOST = 0.01  # of a frame: so much more is bare than in the last matched one, when a hand is lost
_ROUGH, _NEGLIGIBLE = 3.0, 0.0003  # times the last frame's residual; a residual, over the radius
_PASSED = 2  # bad frames in a row, beyond which the last good one is too old to start from
_PICTURED = 10  # a picture takes as long as a frame's fit, so only one in so many gets one


def natural_order(specimen: Specimen) -> list[int | str]:
    """`frame2` before `frame10`."""
    parts = re.split(r"([0-9]+)", specimen.name.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


class Follower(Registrar):
    """It must be given the frames one at a time, in order."""

    def __init__(self, templates: Templates, looks: str, matcher: Matcher) -> None:
        super().__init__(templates, looks, matcher)
        self._run: list[Match] = []  # the last matched frame, and the two latest good ones since
        self._last_key, self._count, self._passed = "", 0, 0

    def _key(self, specimen: Specimen, shape: Shape, hints: Any) -> str:
        own = super()._key(specimen, shape, hints)
        self._last_key = key_of(own, self._last_key if self._run else "first")
        return self._last_key

    def _finished(
        self, specimen: Specimen, shape: Shape, key: str, correction: Correction
    ) -> Specimen | None:
        finished = super()._finished(specimen, shape, key, correction)
        if finished is not None and not finished.rewritten:
            self._stored(specimen, shape)  # the next frame may need it
        return finished

    def _stored(self, specimen: Specimen, shape: Shape) -> list[Match]:
        return [self._remember(*super()._stored(specimen, shape))]

    def _remember(self, match: Match) -> Match:
        """A bad frame is passed over, so that the next does not inherit its errors."""
        is_followed, is_sure = not match.fmap.size, match.confidence >= WARNING_LEVEL
        self._count = self._count + 1 if is_followed else 0
        is_rough = is_followed and _residual(match) > _ROUGH * _residual(self._run[-1])
        self._passed = (self._passed + 1) % (_PASSED + 1) if is_rough or not is_sure else 0
        if not self._passed:
            before = [self._run[0], *self._run[1:][-1:]] if is_followed else []
            self._run = [*before, match] if is_sure else []
        return match

    def _is_pictured(self) -> bool:
        return self._count % _PICTURED == 0 or self._passed > 0

    def _matches(self, shape: Shape, hints: Any) -> list[Match]:
        if self._run and hints is None:
            followed = self._followed(shape, self._run[-2:])
            if (
                followed.confidence >= WARNING_LEVEL
                and _bare(followed) < _bare(self._run[0]) + _LOST
            ):
                return [self._remember(followed)]
        (fresh,) = super()._matches(shape, hints)
        return [self._remember(fresh)]

    def _followed(self, shape: Shape, past: list[Match]) -> Match:
        design, last, ignored = self._design, past[-1], self._templates.ignored
        fits = [each.register(design.stiffness).vertices for each in past]
        with single_threaded_blas():
            source = body_of(
                mirror_image(self._prepared[0]) if last.mirrored else self._prepared[0]
            )
            target = Body(shape, clean(shape, bool(self._recipe.options.get("find_subject", True))))
            guide = replace(tracked(source, target, fits), ignored=ignored)
            if design.stiffness not in ("medium", "loose"):  # it only starts from there
                guide = replace(guide, placed=None)
            fit = register(source, target, guide, design.stiffness)
        match = replace(last, target=shape, confidence=self._run[0].confidence, doubt=None)
        fit = replace(fit, mirrored=last.mirrored)
        registration = registration_from(
            fit, match, design.stiffness, ignored, turned=last.mirrored
        )
        return replace(
            match,
            map=registration.on_target.nearest_vertices(shape),
            source_overlap=registration.has_counterpart.astype(np.float32),
            target_overlap=registration.covered.astype(np.float32),
            fmap=np.empty((0, 0)),
            confidence=registration.confidence,
            model=None,
            hints=None,
            registration=registration,
            target_aside=target.cleaned.aside,
            workings=None,
        )


def _residual(match: Match) -> float:
    assert match.registration is not None
    radius = np.linalg.norm(np.nanstd(match.registration.vertices, axis=0))
    return max(match.registration.residual / float(radius), _NEGLIGIBLE)


def _bare(match: Match) -> float:
    """The share of the frame's subject that the fit does not reach."""
    bare = match.target_overlap < 0.5
    return float(
        bare[~match.target_aside].mean() if match.target_aside is not None else bare.mean()
    )
