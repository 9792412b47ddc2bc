"""`Matcher`: a loaded model that matches shapes."""

import json
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats import as_shape
from dpfm_core.matching.pipeline import Pipeline, Prepared
from dpfm_core.storage.cache import Cache
from dpfm_core.storage.files import PathLike
from dpfm_runtime import auto, models
from dpfm_runtime.hints import as_hints, match_with_hints
from dpfm_runtime.match import Match, made_precise, warn_about
from dpfm_runtime.provenance import Recipe
from dpfm_runtime.refinements import Refinements, chosen_refinements
from dpfm_runtime.threads import core_count, single_threaded_blas

_log = logging.getLogger("dpfm")
T = TypeVar("T")


class Matcher:
    """One model, loaded once. Safe to share among threads.

    `model` is a built-in name, a bundle or a checkpoint; by default, `auto` chooses among the
    built-in models for each pair. `cache` keeps each shape's operators on
    disk. `threads` limits the cores that one call uses. `find_subject` sets aside strays,
    floors and clutter. `refinements` replaces the model's own list of them.
    """

    def __init__(
        self,
        model: PathLike | None = None,
        device: str = "auto",
        *,
        cache: bool = True,
        threads: int | None = None,
        find_subject: bool = True,
        refinements: Refinements | None = None,
    ) -> None:
        if threads is not None and threads < 1:
            raise DpfmError(f"threads must be at least 1, not {threads}")
        self._threads = threads or core_count()
        self._refinements = None if refinements is None else chosen_refinements(refinements)
        automatic = model is None or (isinstance(model, str) and model == auto.AUTO)
        chosen = auto.GENERAL if model is None or automatic else model
        on_disk = Cache.from_environment() if cache else None

        def load(name: PathLike, device: str) -> tuple[Pipeline, str]:
            config, backend = models.load(models.locate(name), self._threads, device)
            if self._refinements is not None:
                config = config.model_copy(update={"refinements": self._refinements})
            return Pipeline(config, backend, on_disk, self._threads, find_subject), backend.device

        self._pipeline, self.device = load(chosen, device)
        self._name = str(chosen)
        self._fingerprint = models.fingerprint(models.locate(chosen))
        self._chooser = None
        if automatic:
            self._chooser = auto.Chooser(self._pipeline, lambda: load(auto.HUMAN, self.device)[0])
            others = models.locate(auto.HUMAN), auto.PROBE
            self._fingerprint = "+".join([self._fingerprint, *map(models.fingerprint, others)])

    def prepare(self, shape: Any) -> Prepared:
        """Do all the work that needs only this shape, to match it many times.

        `shape` is a path, (vertices, faces), an array of points, or a trimesh, Open3D or PyVista
        object.
        """
        return self._prepare(shape, "shape")

    def _prepare(self, shape: Any, name: str) -> Prepared:
        if isinstance(shape, Prepared):
            if self._pipeline.owns(shape):
                return shape
            shape = shape.shape  # prepared for another model
        with single_threaded_blas():
            prepared = self._pipeline.prepare(as_shape(shape, name))
        if prepared.repairs:
            _log.info("%s: %s", prepared.shape.name, "; ".join(prepared.repairs))
        return prepared

    def _for_both(self, work: Callable[..., T], source: tuple, target: tuple) -> tuple[T, T]:
        """`work` on each side's arguments, at the same time if there is a core for it."""
        if self._threads == 1:
            return work(*source), work(*target)
        with ThreadPoolExecutor(1) as pool:
            second = pool.submit(work, *target)
            return work(*source), second.result()

    def match(self, source: Any, target: Any, *, hints: Any = None, precise: bool = False) -> Match:
        """For each vertex of `source`, its vertex on `target`. Either may be prepared already.

        `hints` is known (source vertex, target vertex) pairs, or a file of them. With `precise`,
        the map comes from a registration.
        """
        with single_threaded_blas():
            first, second = self._for_both(self._prepare, (source, "source"), (target, "target"))
            if (pairs := as_hints(hints, first.shape, second.shape)) is None:
                match = self._match(first, second)
            else:
                match = match_with_hints(self._match, first, second, pairs)
        if precise:
            match = made_precise(match)
        warn_about(match)
        return match

    def _match(self, source: Any, target: Any, hints: np.ndarray | None = None) -> Match:
        first, second = self._prepare(source, "source"), self._prepare(target, "target")
        if self._pipeline.config.geometry.scaling == "shared":  # features depend on the pair
            scales = self._pipeline.scales(first, second)
            self._for_both(self._pipeline.encoded, (first, scales[0]), (second, scales[1]))
        if self._chooser is None:
            name, result = self._name, self._pipeline.match(first, second, hints)
        else:
            name, result = self._chooser.match(first, second, hints)
        return Match(
            **vars(result),
            source=first.shape,
            target=second.shape,
            model=name,
            recipe=recipe_of(self),
        )


def recipe_of(matcher: Matcher) -> Recipe:
    """What this matcher's results record of it, and what decides whether one can be reused."""
    options: dict[str, bool | float | str] = {}
    if not matcher._pipeline.find_subject:
        options["find_subject"] = False
    if widths := matcher._pipeline.config.vertex_data:
        options["vertex_data"] = json.dumps(widths, sort_keys=True)
    if matcher._refinements is not None:
        choices = [each.model_dump() for each in matcher._refinements]
        options["refinements"] = json.dumps(choices, sort_keys=True, default=repr)
    return Recipe(model=matcher._fingerprint, options=options)


def pipeline_of(matcher: Matcher, model: str | None = None) -> Pipeline:
    """For the project's own reports and benchmarks; a method would be public.

    `model` is a `Match.model` of this matcher.
    """
    return matcher._chooser.pipeline(model) if matcher._chooser and model else matcher._pipeline
