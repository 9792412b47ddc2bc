"""A request's work, by the same calls as the commands make. Nothing in it is taken for a path."""

import io
import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pydantic_core import to_json

from dpfm_core.errors import DpfmError
from dpfm_core.formats import check_shape_output
from dpfm_core.formats.landmarks import NamedPoints, landmark_suffix, read_landmarks
from dpfm_core.formats.landmarks.points import parse_json
from dpfm_core.formats.parsing.limits import check_memory_to_register
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.formats.shapes import shape_from_content, unpacked_name
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.prepared import Prepared
from dpfm_core.storage.cache import content_key
from dpfm_core.storage.names import fitting_stem
from dpfm_core.storage.streams import MemoryFile, as_only_file, in_memory, name_of, save_to_stream
from dpfm_runtime import models
from dpfm_runtime.hints import as_hints
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.models.auto import AUTO
from dpfm_runtime.models.refinements import chosen_refinements
from dpfm_runtime.results.ignored import as_ignored
from dpfm_runtime.results.match import OUTPUT_SUFFIXES, Match, view_of
from dpfm_runtime.results.outputs import Carried, is_fitted_mesh, save_output
from dpfm_runtime.results.summary import fit_summary, match_summary
from dpfm_runtime.server.crew import warnings_so_far
from dpfm_runtime.server.store import ShapeStore

if TYPE_CHECKING:
    from dpfm_runtime.server.forms import MatchForm, RegisterForm, ShapeForm

T = TypeVar("T")
_OTHER_MATCHERS = 2  # kept loaded for requests that ask for other options than the server's
_JSON, _VIEW = "json", "view"  # the latter is what the pages draw, and is not public


@dataclass(frozen=True)
class Download:
    name: str
    content: bytes
    warnings: list[str]


class Service:
    """`options` are `Matcher`'s, and the defaults of every request."""

    def __init__(self, options: Mapping[str, Any], store: ShapeStore) -> None:
        self._options = {**options, "cache": False}  # which would keep uploads on disk
        self.matcher, self.store = Matcher(**self._options), store
        self._other = lru_cache(_OTHER_MATCHERS)(partial(Matcher, **self._options))
        self._loading = threading.Lock()

    def upload(self, form: "ShapeForm") -> dict[str, Any]:
        file, label = _file(form.file, "shape"), form.label or self.matcher.label
        key = content_key(np.frombuffer(file.getvalue(), np.uint8), file.name, label)
        if (prepared := self.store.find(key)) is None:
            self.store.add(key, prepared := self.matcher.prepare(shape_from_content(file, label)))
        shape = prepared.shape
        counts = {"vertices": len(shape.vertices), "triangles": len(shape.faces)}
        return {"id": key, "name": shape.name, **counts, "repairs": prepared.repairs}

    def match(self, form: "MatchForm") -> dict[str, Any] | Download:
        output = _output(form, fits=False)
        sides, shapes = self._sides(form)
        landmarks = _landmarks(form, shapes[0])
        match = self._matched(form, sides, shapes, form.precise)
        carried = Carried.to_target(match, landmarks, form.base) if landmarks else None
        if output != _JSON:
            return _written(match, carried, output, fits=False)
        return _with_arrays(match_summary(match), match, carried)

    def register(self, form: "RegisterForm") -> dict[str, Any] | Download:
        output = _output(form, fits=True)
        sides, shapes = self._sides(form)
        check_memory_to_register(*shapes)
        ignored = _read(
            form.ignore, "ignore", partial(as_ignored, source=shapes[0], base=form.base)
        )
        landmarks = _landmarks(form, shapes[0])
        if form.match is None:
            match = self._matched(form, sides, shapes, False)
        elif form.hints or form.model or form.refinements or form.aligned or form.mirror != "auto":
            raise DpfmError("match: is finished, so the options of matching cannot change it")
        else:
            match = Match.load(_file(form.match, "match"), *shapes)
        match = match.precise(form.stiffness, ignore=ignored)
        carried = Carried.to_target(match, landmarks, form.base) if landmarks else None
        if output != _JSON:
            return _written(match, carried, output, fits=True)
        fit = match.register(form.stiffness)
        names = "vertices", "has_counterpart", "distances", "deviations"
        arrays = {name: _listed(getattr(fit, name)) for name in names}
        return _with_arrays(fit_summary(match, fit) | arrays, match, carried)

    def _sides(self, form: "MatchForm | RegisterForm") -> tuple[list[Any], list[Shape]]:
        sides = [
            self.store.get(given)
            if isinstance(given, str)
            else shape_from_content(_file(given, role), form.label or self.matcher.label)
            for role, given in [("source", form.source), ("target", form.target)]
        ]
        return sides, [each.shape if isinstance(each, Prepared) else each for each in sides]

    def _matched(
        self, form: "MatchForm | RegisterForm", sides: list[Any], shapes: list[Shape], precise: bool
    ) -> Match:
        if isinstance(form.hints, str) and form.hints.lstrip().startswith("["):
            hints = parse_json(form.hints, "hints")
        else:
            hints = _read(form.hints, "hints", lambda name: as_hints(name, *shapes))
        return self._matcher_for(form).match(
            *sides, hints=hints, precise=precise, aligned=form.aligned, mirror=form.mirror
        )

    def _matcher_for(self, form: "MatchForm | RegisterForm") -> Matcher:
        names = [AUTO, *models.built_in_models()]
        if form.model not in (None, *names):
            raise DpfmError(
                f"model: {quoted(str(form.model))} is not one of {', '.join(names)}; "
                "for another, start the server with --model"
            )
        for each in chosen_refinements(form.refinements) if form.refinements else ():
            # A plugin might take any other value for a path.
            if not all(isinstance(value, int | float | None) for value in each.options.values()):
                raise DpfmError(f"refinements: a request can give {each.name} only numbers")
        own = {"find_subject": True, **self._options, "model": self._options.get("model") or AUTO}
        asked = form.model_dump(include={"model", "find_subject", "refinements"}, exclude_none=True)
        if changed := {name: value for name, value in asked.items() if value != own.get(name)}:
            with self._loading:
                return self._other(**changed)
        return self.matcher


def _file(given: Any, fallback: str) -> MemoryFile:
    """Of an uploaded file's name, only the last part is kept, and only for messages and format."""
    if isinstance(given, str):
        return MemoryFile(given.encode(errors="replace"), fallback)
    name = "".join(filter(str.isprintable, name_of(given)))[-255:].lstrip(".")
    return MemoryFile(in_memory(given, fallback).getvalue(), name or fallback)


def _read(given: Any, fallback: str, read: Callable[[str], T]) -> T | None:
    if given is None:
        return None
    with as_only_file(_file(given, fallback)) as name:
        return read(name)


def _landmarks(form: "MatchForm | RegisterForm", source: Shape) -> NamedPoints | None:
    return _read(form.landmarks, "landmarks", partial(read_landmarks, shape=source, base=form.base))


def _output(form: "MatchForm | RegisterForm", fits: bool) -> str:
    """Checked before any work. A file's is its extension, with the dot."""
    if (word := form.output.lower().removeprefix(".")) in (_JSON, _VIEW):
        return word
    if not re.fullmatch(r"mrk\.json|\w{1,12}", word, re.ASCII):
        raise DpfmError(f"output: {quoted(form.output)} is not json or an extension, such as npz")
    name = f"output.{word}"
    if landmark_suffix(name):
        if form.landmarks is None:
            raise DpfmError(f"output: .{word} is for landmarks, but the request has none")
    elif fits and is_fitted_mesh(name):
        check_shape_output(name)
    elif f".{word}" not in OUTPUT_SUFFIXES:
        raise DpfmError(f"output: unknown format .{word}; use json, {', '.join(OUTPUT_SUFFIXES)}")
    return f".{word}"


def _written(
    match: Match, carried: Carried | None, output: str, fits: bool
) -> dict[str, Any] | Download:
    if output == _VIEW:
        return view_of(match, carried.shown if carried else None)
    stems = (unpacked_name(each.name).stem for each in (match.source, match.target))
    # The name goes into some files, and must be one that any system can hold.
    stem = re.sub(r'[<>:"|?*]', "_", ("_on_" if fits else "_").join(stems))
    name, stream = fitting_stem(stem, output) + output, io.BytesIO()
    save_to_stream(stream, name, lambda path: save_output(path, match, carried, fits=fits))
    return Download(name, stream.getvalue(), warnings_so_far())


def _with_arrays(data: dict[str, Any], match: Match, carried: Carried | None) -> dict[str, Any]:
    names = ["map", "source_overlap", "target_overlap", "vertex_confidence"]
    names += ["triangle", "barycentric"] * (match.registration is not None)
    data |= {name: _listed(getattr(match, name)) for name in names}
    if carried is not None:
        rows = zip(carried.placed.rows(), _listed(carried.placed.confidence), strict=True)
        data["landmarks"] = [
            {"name": name, "point": point, "confidence": sure} for (name, *_, point), sure in rows
        ]
    return data | {"model": match.model and Path(match.model).name, "warnings": warnings_so_far()}


def _listed(array: np.ndarray | None) -> Any:
    return None if array is None else array.tolist()


def as_json(data: object) -> bytes:
    """Several times quicker than the standard library on long lists. JSON has no nan."""
    return to_json(data, inf_nan_mode="null")
