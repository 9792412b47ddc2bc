"""Finds plugins through pluggy and makes them from a name and options."""

import inspect
import math
import sys
import threading
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from types import SimpleNamespace
from typing import Any, Literal, TypeVar

import pluggy
from pydantic import PydanticUserError, TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

from dpfm_core.config import Choice, describe, validated
from dpfm_core.errors import DpfmError, PluginError, first_line
from dpfm_core.plugin import hookspecs

Kind = Literal[
    "extractor",
    "local",
    "refiner",
    "overlap",
    "mask",
    "loss",
    "dataset",
    "refinement",
    "format",
    "baseline",
]
HOOKS: dict[Kind, str] = {
    "extractor": "dpfm_extractors",
    "local": "dpfm_local_features",
    "refiner": "dpfm_refiners",
    "overlap": "dpfm_overlaps",
    "mask": "dpfm_masks",
    "loss": "dpfm_losses",
    "dataset": "dpfm_datasets",
    "refinement": "dpfm_refinements",
    "format": "dpfm_formats",
    "baseline": "dpfm_baselines",
}
C = TypeVar("C", bound=Choice)
WRAPPED = "wrapped"  # the option that chooses another plugin of the same kind, and receives it
_OWN_DISTRIBUTION = "dpfm-core"
# The readers and the fitter are core's own code, which `dpfm_plugins` may not import.
_IN_CORE = {
    "format": EntryPoint("formats", "dpfm_core.formats.builtin", "dpfm"),
    "refinement": EntryPoint("bend", "dpfm_core.matching.bend", "dpfm"),
}


@dataclass(frozen=True)
class Entry:
    kind: Kind
    name: str
    origin: str  # the distribution, or the name given to `register`
    factory: Callable[..., Any]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The options that have a name."""
        every = inspect.signature(self.factory).parameters.values()
        return {p.name: p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}

    @property
    def definition(self) -> Any:
        """The class or function behind the factory."""
        return self.factory.func if isinstance(self.factory, partial) else self.factory

    @property
    def summary(self) -> str:
        line = inspect.cleandoc(self.definition.__doc__ or "").partition("\n")[0]
        # A dataclass with no docstring is given its signature as one.
        return "" if line.startswith(getattr(self.definition, "__name__", "") + "(") else line

    def hint(self, option: str) -> Any:
        """The option's type with its constraints; `Any` if only a type checker can resolve it."""
        parameter = self.parameters.get(option)
        if parameter is None or parameter.annotation is parameter.empty:
            return Any
        names: dict[str, Any] = {}
        for owner in reversed(getattr(self.definition, "__mro__", [self.definition])):
            names |= getattr(sys.modules.get(owner.__module__), "__dict__", {})
        alone = SimpleNamespace(__annotations__={option: parameter.annotation})
        try:
            return typing.get_type_hints(alone, names, include_extras=True)[option]
        except (NameError, TypeError, AttributeError, SyntaxError):
            return Any

    def description(self) -> dict[str, Any]:
        """In plain values, for listing."""
        options: dict[str, dict[str, Any]] = {}
        own = fields(self.factory) if is_dataclass(self.factory) else ()
        made = {each.name: each.default_factory for each in own if callable(each.default_factory)}
        for name, parameter in self.parameters.items():
            option = options[name] = {"required": parameter.default is parameter.empty}
            if not option["required"]:
                option["default"] = made[name]() if name in made else parameter.default
            if typing.get_origin(hint := self.hint(name)) is Literal:
                option["choices"] = typing.get_args(hint)
        about = {"kind": self.kind, "name": self.name, "origin": self.origin}
        plain = to_jsonable_python(options, fallback=repr, inf_nan_mode="strings")
        return {**about, "summary": self.summary, "options": plain}


class Registry:
    def __init__(self) -> None:
        self._manager = pluggy.PluginManager("dpfm")
        self._manager.add_hookspecs(hookspecs)
        self._lock = threading.RLock()
        self._origins: dict[str, str] = {}
        self._tried: set[str] = set()
        self._scanned = False
        self._broken: dict[tuple[str, str], str] = {}  # by plugin and by hook, or "" for loading
        self.revision = object()  # replaced whenever a plugin comes or goes, as a key for caches

    def register(self, plugin: object, name: str, origin: str) -> None:
        with self._lock:
            self.unregister(name)  # a notebook cell may be run twice
            if self._manager.is_registered(plugin):  # both installed and registered by a script
                return
            try:
                plugin = plugin() if inspect.isclass(plugin) else plugin
                self._manager.register(plugin, name)
                self._manager.check_pending()
                if not self._manager.get_hookcallers(plugin):
                    raise ValueError(
                        f"it has no function marked @hookimpl: {', '.join(HOOKS.values())}"
                    )
            except Exception as error:
                self.unregister(name)
                raise PluginError(f"plugin {origin}: {first_line(error)}") from error
            self._origins[name] = origin
            self.revision = object()

    def unregister(self, name: str) -> None:
        with self._lock:
            self.revision = object()
            if self._manager.has_plugin(name):
                self._manager.unregister(name=name)
            self._broken = {key: text for key, text in self._broken.items() if key[0] != name}

    def _load(self, point: EntryPoint, origin: str) -> None:
        name = f"{origin}:{point.name}"
        if name in self._tried:
            return
        self._tried.add(name)
        try:
            self.register(point.load(), name, origin)
        except (Exception, SystemExit) as error:  # one package must not take the others down
            cause = first_line(error).removeprefix(f"plugin {origin}: ")
            problem = f"plugin {point.name} of {origin} ({point.value}) failed to load: {cause}"
            self._broken[name, ""] = problem

    def entries(self, kind: Kind, *, installed: bool = True) -> list[Entry]:
        """All plugins of a kind. With `installed` off, other packages are not imported."""
        with self._lock:
            if kind in _IN_CORE:
                self._load(_IN_CORE[kind], _OWN_DISTRIBUTION)
            # Scanning is slow, and only other packages can appear while we run.
            for point in entry_points(group="dpfm") if installed or not self._scanned else ():
                origin = point.dist.name if point.dist else point.module
                if installed or origin == _OWN_DISTRIBUTION:
                    self._load(point, origin)
            self._scanned = True
            found: list[Entry] = []
            for hook in getattr(self._manager.hook, HOOKS[kind]).get_hookimpls():
                origin = self._origins[hook.plugin_name]
                try:
                    found += _entries(kind, origin, hook.function())
                except Exception as error:
                    problem = f"plugin {origin}: {HOOKS[kind]} failed: {first_line(error)}"
                    self._broken[hook.plugin_name, kind] = problem
            return sorted(found, key=lambda entry: entry.name)

    def problems(self) -> list[str]:
        """One line for each broken plugin and each name that two plugins claim."""
        clashes = []
        for kind in HOOKS:
            found = self.entries(kind)
            for name in sorted({entry.name for entry in found}):
                if len(rivals := [entry for entry in found if entry.name == name]) > 1:
                    clashes.append(_clash(rivals))
        return [*self._broken.values(), *clashes]

    def find(self, kind: Kind, name: str, *, installed: bool = True) -> Entry:
        if kind not in HOOKS:
            raise PluginError(f"unknown kind of plugin {kind!r}; choose from: {', '.join(HOOKS)}")
        available = self.entries(kind, installed=installed)
        found = [entry for entry in available if entry.name == name]
        if len(found) > 1:
            raise PluginError(_clash(found))
        if found:
            return found[0]
        if not installed:
            return self.find(kind, name)
        names = ", ".join(entry.name for entry in available)
        broken = "".join(f"; {problem}" for problem in self._broken.values())
        raise PluginError(
            f"unknown {kind} {name!r}; choose from: {names}{broken}; if it is a plugin's, "
            "pip install that plugin's package here, and `dpfm plugins` will list it"
        )

    def create(self, kind: Kind, choice: Choice, *, installed: bool = True) -> Any:
        """Make the chosen plugin. `installed=False` tries built-ins before importing others."""
        entry = self.find(kind, choice.name, installed=installed)
        options = _checked_options(entry, choice.options)
        if (inner := _wrapped(entry, options)) is not None:
            options[WRAPPED] = self.create(kind, inner, installed=installed)
        try:
            return entry.factory(**options)
        except DpfmError:
            raise
        except Exception as error:
            raise PluginError(
                f"{kind} {entry.name!r} from {entry.origin}: {first_line(error)}"
            ) from error

    def with_defaults(self, kind: Kind, choice: C, *, installed: bool = True) -> C:
        """The choice with its plain defaults spelt out, so that a stored model keeps them."""
        entry = self.find(kind, choice.name, installed=installed)
        options = {
            name: parameter.default
            for name, parameter in entry.parameters.items()
            if isinstance(parameter.default, bool | int | float | str | tuple | None)
        } | choice.options
        if (inner := _wrapped(entry, options)) is not None:
            options[WRAPPED] = self.with_defaults(kind, inner, installed=installed).model_dump()
        return choice.model_validate({**options, "name": choice.name})


def _wrapped(entry: Entry, options: dict[str, Any]) -> Choice | None:
    if WRAPPED not in entry.parameters:
        return None
    value = options.get(WRAPPED, entry.parameters[WRAPPED].default)
    where = f"{entry.kind} {entry.name!r}, option {WRAPPED}"
    return validated(Choice, value, where) if isinstance(value, str | Mapping) else None


def _entries(kind: Kind, origin: str, provided: object) -> list[Entry]:
    if not isinstance(provided, Mapping) or not all(map(callable, provided.values())):
        raise TypeError("it must return a dict of names to classes")
    for name, factory in provided.items():
        if not (inspect.isclass(factory) or inspect.isroutine(factory) or type(factory) is partial):
            raise TypeError(f"{name!r} is an instance; give its class")
        inspect.signature(factory)  # raises if its options cannot be known
    return [Entry(kind, str(name), origin, factory) for name, factory in provided.items()]


def _clash(rivals: list[Entry]) -> str:
    origins = " and ".join(entry.origin for entry in rivals)
    return (
        f"{rivals[0].kind} {rivals[0].name!r} is provided by both {origins}; rename or remove one"
    )


def _checked_options(entry: Entry, options: dict[str, Any]) -> dict[str, Any]:
    where, parameters = f"{entry.kind} {entry.name!r}", entry.parameters
    every = inspect.signature(entry.factory).parameters.values()
    takes_any = any(each.kind is each.VAR_KEYWORD for each in every)
    checked = dict(options)
    for name, value in options.items():
        if name not in parameters and not takes_any:
            valid = ", ".join(parameters) or "none"
            raise PluginError(f"{where} has no option {name!r}; its options: {valid}")
        try:
            checked[name] = TypeAdapter(entry.hint(name)).validate_python(value)
        except ValidationError as error:
            raise PluginError(f"{where}, option {name}: {describe(error)}") from error
        except PydanticUserError:  # a type that pydantic cannot check goes through as it is
            continue
        if isinstance(checked[name], float) and not math.isfinite(checked[name]):
            raise PluginError(f"{where}, option {name}: must be finite")  # JSON could not store it
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in options:
            raise PluginError(f"{where} needs the option {name!r}")
    return checked


registry = Registry()


def register(plugin: object, name: str | None = None) -> None:
    """Add a module, class or object with `@hookimpl` functions, from a script or notebook.

    Registering under the same name again replaces the earlier plugin.
    """
    name = name or getattr(plugin, "__name__", type(plugin).__name__)
    registry.register(plugin, str(name), str(name))
