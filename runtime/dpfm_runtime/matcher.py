"""`Matcher`: a loaded model that matches shapes."""

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, takewhile
from typing import Any, TypeVar

from dpfm_core.errors import DpfmError
from dpfm_core.formats import as_shape
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import Pair, Prepared
from dpfm_core.plugin.protocols import Correspondence
from dpfm_core.storage.cache import Cache
from dpfm_core.storage.files import PathLike
from dpfm_runtime import models
from dpfm_runtime.hints import as_hints, facing_the_hints
from dpfm_runtime.models import auto
from dpfm_runtime.models.refinements import Refinements, chosen_refinements
from dpfm_runtime.results.lifting import lifted
from dpfm_runtime.results.match import Match, made_precise, warn_about
from dpfm_runtime.results.provenance import Recipe
from dpfm_runtime.threads import core_count, single_threaded_blas

_log = logging.getLogger("dpfm")
T = TypeVar("T")
Predicted = tuple[Pipeline, Correspondence]  # with the steps of the model that made it


class Matcher:
    """One model, loaded once. Safe to share among threads.

    `model` is a built-in name, a bundle or a checkpoint; by default, `auto` chooses among the
    built-in models for each pair. `cache` keeps each shape's operators on
    disk. `threads` limits the cores that one call uses. `find_subject` sets aside strays,
    floors and clutter. `refinements` replaces the model's own list of them. `label` says what
    to take from each volume that it reads.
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
        label: int | str | None = None,
    ) -> None:
        if threads is not None and threads < 1:
            raise DpfmError(f"threads must be at least 1, not {threads}")
        self._threads, self.label = threads or core_count(), label
        self._refinements = None if refinements is None else chosen_refinements(refinements)
        automatic = model is None or (isinstance(model, str) and model == auto.AUTO)
        chosen = auto.GENERAL if model is None or automatic else model
        on_disk = Cache.from_environment() if cache else None

        def load(name: PathLike, device: str) -> tuple[Pipeline, str]:
            config, backend = models.load(models.locate(name), self._threads, device)
            if self._refinements is not None:
                config = config.refined_by(self._refinements)
            steps = Pipeline(config, backend, on_disk, self._threads, find_subject, str(name))
            return steps, backend.device

        self._pipeline, self.device = load(chosen, device)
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
            if shape.maker is self._pipeline:
                return shape
            shape = shape.shape  # prepared for another model
        with single_threaded_blas():
            prepared = self._pipeline.prepare(as_shape(shape, name, self.label))
        if prepared.repairs:
            _log.info("%s: %s", prepared.shape.name, "; ".join(prepared.repairs))
        return prepared

    def _prepare_both(self, source: Any, target: Any) -> Pair:
        steps, pair = self._pipeline, (source, target)
        if not all(isinstance(side, Prepared) and side.maker is steps for side in pair):
            pair = self._for_both(self._prepare, (source, "source"), (target, "target"))
        if steps.config.geometry.scaling == "shared":  # features depend on the pair
            self._for_both(steps.encoded, *zip(pair, steps.scales(pair), strict=True))
        return pair

    def _for_both(self, work: Callable[..., T], source: tuple, target: tuple) -> tuple[T, T]:
        """`work` on each side's arguments, at the same time if there is a core for it."""
        if self._threads == 1:
            return work(*source), work(*target)
        with ThreadPoolExecutor(1) as pool:
            second = pool.submit(work, *target)
            return work(*source), second.result()

    def match(
        self,
        source: Any,
        target: Any,
        *,
        hints: Any = None,
        precise: bool = False,
        aligned: bool = False,
    ) -> Match:
        """For each vertex of `source`, its vertex on `target`. Either may be prepared already.

        `hints` is known (source vertex, target vertex) pairs, or a file of them. With `precise`,
        the map comes from a registration. `aligned` says that the shapes are in one frame already.
        """
        match = self._match(source, target, hints, precise, aligned=aligned)
        warn_about(match)
        return match

    def _match(
        self,
        source: Any,
        target: Any,
        hints: Any = None,
        precise: bool = False,
        predicted: Predicted | None = None,
        aligned: bool = False,
    ) -> Match:
        """The whole method. `predicted` is the pair's, if it was in a batch."""
        recipe = recipe_of(self).with_options(aligned=True) if aligned else recipe_of(self)
        with single_threaded_blas():
            pair = self._prepare_both(source, target)
            hints = as_hints(hints, pair[0].shape, pair[1].shape)
            seen = facing_the_hints(pair, hints, self._match)  # the source, or its mirror image
            steps, found = (
                predicted or self._predict([seen], steerable=aligned or hints is not None)[0]
            )
            found = steps.place(seen, found, aligned)
            found = steps.refine(seen, found, aligned)
            found = steps.steer(seen, found, hints)
            found = steps.judge(seen, found)
            match = lifted(steps, pair, found, hints, recipe)
        return made_precise(match) if precise else match

    def match_many(
        self, sources: Iterable[Any], target: Any = None, *, precise: bool = False
    ) -> Iterator[Match]:
        """Each of `sources` matched to `target`, in order; without one, they are pairs.

        Shapes are prepared side by side and go through the graph in batches. They are read only
        as the matches are taken, so memory does not grow with their number. A bad shape raises
        after the matches before it.
        """
        if isinstance(sources, str | os.PathLike):
            raise DpfmError(f"{sources}: match_many takes a list of shapes, not one path")
        template = None if target is None else self._prepare(target, "target")
        return self._many(enumerate(sources), template, precise)

    def _many(
        self, items: Iterator[tuple[int, Any]], template: Prepared | None, precise: bool
    ) -> Iterator[Match]:
        def prepared(number: int, item: Any) -> Pair:
            if template is not None:
                return self._prepare(item, f"source {number}"), template
            if not isinstance(item, tuple | list) or len(item) != 2:
                raise DpfmError(f"item {number} is no (source, target) pair, so give a target")
            return self._prepare(item[0], f"source {number}"), self._prepare(
                item[1], f"target {number}"
            )

        def finished(pair: Pair, predicted: Predicted) -> Match:
            return self._match(*pair, None, precise, predicted)

        with ThreadPoolExecutor(self._threads) as pool:
            while batch := list(islice(items, max(self._pipeline.batch, self._threads))):
                futures = [pool.submit(prepared, *each) for each in batch]
                pairs = [each.result() for each in takewhile(lambda f: not f.exception(), futures)]
                with single_threaded_blas():
                    predictions = self._predict(pairs)
                for match in pool.map(finished, pairs, predictions):
                    warn_about(match)
                    yield match
                if len(pairs) < len(futures):
                    futures[len(pairs)].result()

    def _predict(self, pairs: Sequence[Pair], *, steerable: bool = False) -> list[Predicted]:
        if self._chooser is not None:
            return self._chooser.predict(pairs, steerable=steerable)
        found = self._pipeline.predict(pairs, steerable=steerable)
        return [(self._pipeline, each) for each in found]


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
