"""`Matcher`: a loaded model that matches shapes."""

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice, takewhile
from typing import Any, TypeVar

from dpfm_core.atlas.model import atlas_of
from dpfm_core.errors import DpfmError
from dpfm_core.formats import as_shape
from dpfm_core.matching.judge import better_side
from dpfm_core.matching.pipeline import Pipeline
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
T = TypeVar("T")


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
            steps = Pipeline(config, backend, on_disk, self._threads, find_subject, str(name))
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
        return self._prepare(shape, name or "shape")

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
    ) -> Match:
        """The whole method. `predicted` is the pair's, if it was in a batch."""
        steps, recipe = self._pipeline, recipe_of(self, aligned, mirror)

        def worked_out(found: Correspondence, mirrored: bool) -> Correspondence:
            seen = other_side(pair) if mirrored else pair
            adviser = None if self._chooser is None else self._chooser.adviser(seen, found)
            found = steps.reconsider(seen, found, adviser)
            found = steps.place(seen, found, aligned)
            found = steps.refine(seen, found, aligned)
            found = steps.steer(seen, found, hints)
            return replace(steps.judge(seen, found), mirrored=mirrored)

        with single_threaded_blas():
            pair = self._prepare_both(source, target)
            hints = as_hints(hints, pair[0].shape, pair[1].shape)
            if mirror == "auto" and aligned:
                mirror = "never"
            if mirror == "auto" and hints is not None:
                mirror = side_of_hints(hints, lambda side: self._match(*pair, mirror=side))
            if predicted is None or mirror == "always":
                seen = other_side(pair) if mirror == "always" else pair
                predicted = steps.predict([seen], steerable=aligned or hints is not None)[0]
            found = worked_out(predicted, mirror == "always")
            if mirror == "auto" and (rival := steps.mirror_prediction(pair, predicted, found)):
                found = better_side(*steps.surfaces(pair), found, worked_out(rival, True))
            match = lifted(steps, pair, found, hints, recipe)
            if mirror == "auto" and atlas_of(pair[0].shape):  # which stands for both sides
                other = on_either_side(match, lambda side: self._match(*pair, mirror=side))
                match = match if other is match else replace(other, recipe=recipe)
        return made_precise(match) if precise else match

    def match_many(
        self,
        sources: Iterable[Any],
        target: Any = None,
        *,
        precise: bool = False,
        mirror: Mirror = "auto",
    ) -> Iterator[Match]:
        """Each of `sources` matched to `target`, in order; without one, they are pairs.

        Shapes are prepared side by side and go through the graph in batches. They are read only
        as the matches are taken, so memory does not grow with their number. A bad shape raises
        after the matches before it.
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

        def finished(pair: Pair, predicted: Correspondence) -> Match:
            return self._match(*pair, None, precise, predicted, mirror=mirror)

        with ThreadPoolExecutor(self._threads) as pool:
            while batch := list(islice(items, max(self._pipeline.batch, self._threads))):
                futures = [pool.submit(prepared, *each) for each in batch]
                pairs = [each.result() for each in takewhile(lambda f: not f.exception(), futures)]
                with single_threaded_blas():
                    predictions = self._pipeline.predict(pairs)
                for match in pool.map(finished, pairs, predictions):
                    _announce(match, mirror)
                    yield match
                if len(pairs) < len(futures):
                    futures[len(pairs)].result()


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
