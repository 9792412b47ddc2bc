"""`Matcher`: a loaded model that matches shapes."""

import json
import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import islice, takewhile
from typing import Any

from dpfm_core.atlas.model import atlas_of
from dpfm_core.errors import DpfmError
from dpfm_core.formats import as_shape
from dpfm_core.geometry.cores import for_both, together, using_cores
from dpfm_core.matching.judge import better_side
from dpfm_core.matching.pipeline import Pipeline, Survey
from dpfm_core.matching.prepared import Pair, Prepared, other_side
from dpfm_core.plugin.protocols import Correspondence
from dpfm_core.storage.cache import Cache
from dpfm_core.storage.files import PathLike
from dpfm_core.storage.streams import MemoryFile, in_memory, is_content
from dpfm_runtime import models
from dpfm_runtime.hints import as_hints
from dpfm_runtime.models import auto
from dpfm_runtime.models.refinements import Refinements, chosen_refinements
from dpfm_runtime.results.lifting import lifted
from dpfm_runtime.results.match import Match, made_precise, warn_about
from dpfm_runtime.results.provenance import Recipe
from dpfm_runtime.sides import Mirror, check_mirror, on_either_side, side_of_hints
from dpfm_runtime.threads import core_count, single_threaded_blas

_log = logging.getLogger("dpfm")


class Matcher:
    """One model, loaded once. Safe to share among threads.

    `model` is a built-in name, a bundle or a checkpoint; by default, `auto` is `general`,
    advised on people by `human`. `cache` keeps each shape's operators on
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
            steps = Pipeline(config, backend, on_disk, find_subject, str(name))
            return steps, backend.device

        self._pipeline, self.device = load(chosen, device)
        self._fingerprint = models.fingerprint(models.locate(chosen))
        self._chooser = None
        if automatic:
            self._chooser = auto.Chooser(lambda: load(auto.HUMAN, self.device)[0])
            others = models.locate(auto.HUMAN), auto.PROBE
            self._fingerprint = "+".join([self._fingerprint, *map(models.fingerprint, others)])

    def prepare(self, shape: Any, *, name: str | None = None) -> Prepared:
        """Do all the work that needs only this shape, to match it many times.

        `shape` is a path, a file's bytes, a stream, (vertices, faces), an array of points, or a
        trimesh, Open3D or PyVista object. `name` is for what has none: messages use it, and its
        extension gives the format of bytes, which is otherwise told from them.
        """
        if name is not None and is_content(shape):
            shape = MemoryFile(in_memory(shape, name).getvalue(), name)
        with single_threaded_blas(), using_cores(self._threads):
            prepared = self._prepare(shape, name or "shape")
            if self._pipeline.config.geometry.scaling == "each":  # else features depend on the pair
                self._pipeline.encoded(prepared)
        return prepared

    def _prepare(self, shape: Any, name: str) -> Prepared:
        made = None
        if isinstance(shape, Prepared):
            if shape.maker is self._pipeline:
                return shape
            made = shape.discretised if shape.settings == self._pipeline.preparation else None
            shape = shape.shape  # loaded, or prepared for another model
        with single_threaded_blas():
            prepared = self._pipeline.prepare(as_shape(shape, name, self.label), made)
        if prepared.repairs:
            _log.info("%s: %s", prepared.shape.name, "; ".join(prepared.repairs))
        return prepared

    def _prepare_both(self, source: Any, target: Any) -> Pair:
        steps, pair = self._pipeline, (source, target)
        if not all(isinstance(side, Prepared) and side.maker is steps for side in pair):
            pair = for_both(self._prepare, pair, ("source", "target"))
        return pair

    def match(
        self,
        source: Any,
        target: Any,
        *,
        hints: Any = None,
        precise: bool = False,
        aligned: bool = False,
        mirror: Mirror = "auto",
    ) -> Match:
        """For each vertex of `source`, its vertex on `target`. Either may be prepared already.

        `hints` is known (source vertex, target vertex) pairs, or a file of them. With `precise`,
        the map comes from a registration. `aligned` says that the shapes are in one frame already.
        `mirror` matches the source's mirror image "never", "always" or if that is clearly better.
        """
        check_mirror(mirror)
        match = self._match(source, target, hints, precise, aligned=aligned, mirror=mirror)
        _announce(match, mirror)
        return match

    def _match(
        self,
        source: Any,
        target: Any,
        hints: Any = None,
        precise: bool = False,
        predicted: Correspondence | None = None,
        *,
        aligned: bool = False,
        mirror: Mirror = "auto",
        cores: int | None = None,
    ) -> Match:
        """The whole method. `predicted` is the pair's, if it was in a batch."""
        steps, recipe = self._pipeline, recipe_of(self, aligned, mirror)

        def worked_out(
            seen: Pair, found: Correspondence, survey: Survey | None, adviser: Pipeline | None
        ) -> Correspondence:
            found = steps.reconsider(seen, found, adviser)
            found = steps.place(seen, found, survey)
            found = steps.refine(seen, found, aligned)
            found = steps.steer(seen, found, hints)
            return replace(steps.judge(seen, found), mirrored=seen is not pair)

        with single_threaded_blas(), using_cores(cores or self._threads):
            pair = self._prepare_both(source, target)
            hints = as_hints(hints, pair[0].shape, pair[1].shape)
            if mirror == "auto" and aligned:
                mirror = "never"
            if mirror == "auto" and hints is not None:
                mirror = side_of_hints(hints, lambda side: self._match(*pair, mirror=side))
            seen, steerable = other_side(pair) if mirror == "always" else pair, hints is not None
            survey = steps.survey(seen, aligned)
            first = (
                (None if steerable else steps.unasked(seen, survey))
                or (predicted if seen is pair else None)
                or steps.predict([seen], steerable=steerable or aligned)[0]
            )
            adviser = self._adviser(seen, first)
            # People, the only shapes with an adviser, have no side, and congruent shapes share one.
            sided = mirror == "auto" and adviser is None
            found, rival = together(
                lambda: worked_out(seen, first, survey, adviser),
                lambda: steps.mirror_prediction(pair, first) if sided else None,
            )
            if rival is not None and steps.could_beat(pair, rival, first, found):
                seen = other_side(pair)
                rival = worked_out(seen, rival, steps.survey(seen), self._adviser(seen, rival))
                found = better_side(*steps.surfaces(pair), found, rival)
            match = lifted(steps, pair, found, hints, recipe)
            if mirror == "auto" and atlas_of(pair[0].shape):  # which stands for both sides
                other = on_either_side(match, lambda side: self._match(*pair, mirror=side))
                match = match if other is match else replace(other, recipe=recipe)
        return made_precise(match) if precise else match

    def _adviser(self, pair: Pair, first: Correspondence) -> Pipeline | None:
        if self._chooser is None or not first.source_features.size:
            return None
        return self._chooser.adviser(pair, first)

    def match_many(
        self,
        sources: Iterable[Any],
        target: Any = None,
        *,
        precise: bool = False,
        mirror: Mirror = "auto",
    ) -> Iterator[Match]:
        """Each of `sources` matched to `target`, in order; without one, they are pairs.

        Each core works on its own pair; on a GPU, they go through the graph in batches. Shapes are
        read only as the matches are taken, so memory does not grow with their number. A bad shape
        raises after the matches before it.
        """
        if isinstance(sources, str | os.PathLike):
            raise DpfmError(f"{sources}: match_many takes a list of shapes, not one path")
        check_mirror(mirror)
        template = None if target is None else self._prepare(target, "target")
        return self._many(enumerate(sources), template, precise, mirror)

    def _many(
        self,
        items: Iterator[tuple[int, Any]],
        template: Prepared | None,
        precise: bool,
        mirror: Mirror,
    ) -> Iterator[Match]:
        def prepared(number: int, item: Any) -> Pair:
            if template is not None:
                return self._prepare(item, f"source {number}"), template
            if not isinstance(item, tuple | list) or len(item) != 2:
                raise DpfmError(f"item {number} is no (source, target) pair, so give a target")
            return self._prepare(item[0], f"source {number}"), self._prepare(
                item[1], f"target {number}"
            )

        def finished(pair: Pair, predicted: Correspondence | None) -> Match:
            return self._match(*pair, None, precise, predicted, mirror=mirror, cores=1)

        def started(batch: list[tuple[int, Any]]) -> list[Future[Any]]:
            if len(batch) == 1:
                return [pool.submit(lambda: finished(prepared(*batch[0]), None))]
            futures = [pool.submit(prepared, *each) for each in batch]
            pairs = [each.result() for each in takewhile(lambda f: not f.exception(), futures)]
            with single_threaded_blas(), using_cores(self._threads):
                predictions = self._pipeline.predict(pairs)
            ends = [pool.submit(finished, *each) for each in zip(pairs, predictions, strict=True)]
            return ends + futures[len(pairs) :]

        waiting: deque[Future[Match]] = deque()
        with ThreadPoolExecutor(self._threads) as pool:
            while (batch := list(islice(items, self._pipeline.batch))) or waiting:
                waiting.extend(started(batch) if batch else ())
                while len(waiting) > (self._threads if batch else 0):
                    match = waiting.popleft().result()
                    _announce(match, mirror)
                    yield match


def _announce(match: Match, mirror: Mirror) -> None:
    if match.mirrored and mirror == "auto":
        note = "%s -> %s: they are of opposite sides, so the source's mirror image was matched"
        _log.warning(note, match.source.name, match.target.name)
    warn_about(match)


def recipe_of(matcher: Matcher, aligned: bool = False, mirror: Mirror = "auto") -> Recipe:
    """What this matcher's results record of it, and what decides whether one can be reused."""
    options: dict[str, bool | float | str] = {}
    if not matcher._pipeline.find_subject:
        options["find_subject"] = False
    if widths := matcher._pipeline.config.vertex_data:
        options["vertex_data"] = json.dumps(widths, sort_keys=True)
    if matcher._refinements is not None:
        choices = [each.model_dump() for each in matcher._refinements]
        options["refinements"] = json.dumps(choices, sort_keys=True, default=repr)
    recipe = Recipe(model=matcher._fingerprint, options=options)
    return recipe.with_options(aligned=aligned, mirror=mirror != "auto" and mirror)
