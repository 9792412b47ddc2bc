"""What can be scored on a dataset: models, and the baselines that plugins provide."""

import inspect
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dpfm_core.config import Choice, validated
from dpfm_core.data.datasets import required_truth
from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry.search.geodesic import fill_along
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Dataset, checked_map
from dpfm_core.plugin.registry import registry
from dpfm_core.storage.output_folder import file_digest
from dpfm_runtime import models
from dpfm_runtime.matcher import Matcher, recipe_of
from dpfm_runtime.reports.masks import pair_masks, true_fmap
from dpfm_runtime.results.match import Match, made_precise, warning_of

TRUE_FMAP = "true functional map"
BASELINE = "baseline:"


class NoAnswer(DpfmError):
    """A method gave up on a pair."""


@dataclass(frozen=True, eq=False)
class Answer:
    """What any tool says of a pair."""

    map: np.ndarray  # (n_source,) may hold -1
    source_overlap: np.ndarray  # (n_source,)
    target_overlap: np.ndarray | None = None  # (n_target,)
    fmap: np.ndarray | None = None  # (k, k)
    seconds: float | None = None  # from the shapes in memory to the map
    # Only from a model:
    vertex_confidence: np.ndarray | None = None  # (n_source,)
    warned: bool | None = None
    mirrored: bool | None = None
    advised: bool | None = None  # `auto` took them for people


class Method(Protocol):
    name: str

    def key(self, source: str, target: str) -> object:
        """All that decides its result, apart from the shapes."""

    def result(self, source: str, target: str) -> Answer: ...

    def references(self, source: str, target: str) -> dict[str, np.ndarray]:
        """(k, k) by caption, to show beside its functional map."""


class Model:
    """Matches each pair when asked. If `cold`, no pair gains from the work on another."""

    def __init__(
        self, name: str, matcher: Matcher, precise: bool, cold: bool, dataset: Dataset
    ) -> None:
        self.name, self.matcher = name, matcher
        self._dataset, self._precise, self._cold = dataset, precise, cold
        self._prepared = lru_cache(maxsize=4)(lambda name: matcher.prepare(dataset.shape(name)))

    def key(self, source: str, target: str) -> object:
        recipe = recipe_of(self.matcher)
        shapes = [recipe.digest_of(self._dataset.shape(name)) for name in (source, target)]
        return recipe.key(), shapes, self._precise, self.matcher.device

    def result(self, source: str, target: str) -> Answer:
        shapes = [replace(self._dataset.shape(name)) for name in (source, target)]  # keep nothing
        began = time.perf_counter()
        try:
            pair = shapes if self._cold else [self._prepared(source), self._prepared(target)]
            match = self.matcher.match(pair[0], pair[1], precise=self._precise)
        except DpfmError as error:
            raise NoAnswer(str(error)) from error
        return Answer(
            *(match.map, match.source_overlap, match.target_overlap, match.fmap),
            seconds=time.perf_counter() - began if self._cold else None,
            vertex_confidence=match.vertex_confidence,
            warned=warning_of(match) is not None,
            mirrored=match.mirrored,
            advised=match.model == "human" and self.name != "human",
        )

    def references(self, source: str, target: str) -> dict[str, np.ndarray]:
        pair = self._prepared(source), self._prepared(target)
        match = self.matcher.match(*pair)
        true = true_fmap(*pair, required_truth(self._dataset, source, target), len(match.fmap))
        pipeline = pair[0].maker
        if pipeline is None or pipeline.name != match.model:  # `auto` chose its other model
            pipeline = models.pipeline(str(match.model))
        return {TRUE_FMAP: true} | pair_masks(pipeline, *pair)


class Peer:
    """A baseline plugin's answers."""

    def __init__(
        self, name: str, plugin: Any, version: object, precise: bool, dataset: Dataset
    ) -> None:
        self.name, self._plugin, self._version = name, plugin, version
        self._dataset, self._precise = dataset, precise

    def key(self, source: str, target: str) -> object:
        return self._version, self._precise

    def result(self, source: str, target: str) -> Answer:
        shapes = self._dataset.shape(source), self._dataset.shape(target)
        own = deepcopy(shapes)  # libraries write into what they are given
        began = time.perf_counter()
        try:
            found = checked_map(self._plugin(*own), *shapes)
        except Exception as error:  # another library may raise anything
            raise NoAnswer(f"{self.name}: {source} to {target}: {first_line(error)}") from error
        answer = Answer(found, found >= 0)
        if self._precise:
            answer = precise_answer(answer, *shapes)
        return replace(answer, seconds=time.perf_counter() - began)

    def references(self, source: str, target: str) -> dict[str, np.ndarray]:
        return {}


def load_method(
    name: str | None, precise: bool = False, cold: bool = False, **options: Any
) -> Callable[[Dataset], Model | Peer]:
    """Loaded once, for any number of datasets. `options` are `Matcher`'s."""
    if name is None or not name.startswith(BASELINE):
        matcher = Matcher(name, cache=not cold, **options)
        return partial(Model, name or "default", matcher, precise, cold)
    from dpfm_core.formats.tables.yaml_file import parse_yaml

    text = name.removeprefix(BASELINE)
    choice = validated(Choice, parse_yaml(text, name) if text.startswith("{") else text, name)
    plugin = registry.create("baseline", choice)
    module = inspect.getmodule(registry.find("baseline", choice.name).definition)
    code = file_digest(Path(getattr(module, "__file__", None) or ""))
    return partial(Peer, name, plugin, (choice.model_dump_json(), code), precise)


def precise_answer(result: Answer, source: Shape, target: Shape) -> Answer:
    """Any tool's map, through our registration."""
    filled = fill_along(source.vertices, source.faces, result.map, np.ones(len(result.map), bool))
    on_source = result.source_overlap * (result.map >= 0) * 1.0
    on_target = (
        np.ones(len(target.vertices)) if result.target_overlap is None else result.target_overlap
    )
    match = made_precise(Match(filled, on_source, on_target * 1.0, np.eye(1), 1.0, source, target))
    on_target_found = None if result.target_overlap is None else match.target_overlap
    return Answer(match.map, match.source_overlap, on_target_found, result.fmap)
