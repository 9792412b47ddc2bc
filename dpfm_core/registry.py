"""Finds plugins through pluggy and makes them from a name and options."""

import inspect
import threading
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

import pluggy
from pydantic import PydanticUserError, TypeAdapter, ValidationError

from dpfm_core import hookspecs
from dpfm_core.config import Choice, describe
from dpfm_core.errors import DpfmError, PluginError, first_line

Kind = Literal["extractor", "mask", "loss", "dataset", "refinement"]
HOOKS: dict[Kind, str] = {
    "extractor": "dpfm_extractors",
    "mask": "dpfm_masks",
    "loss": "dpfm_losses",
    "dataset": "dpfm_datasets",
    "refinement": "dpfm_refinements",
}
_OWN_DISTRIBUTION = "dpfm-core"


@dataclass(frozen=True)
class Entry:
    kind: Kind
    name: str
    origin: str  # the distribution, or the name given to `register`
    factory: Callable[..., Any]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(self.factory).parameters)

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.factory) or "").partition("\n")[0]


class Registry:
    def __init__(self) -> None:
        self._manager = pluggy.PluginManager("dpfm")
        self._manager.add_hookspecs(hookspecs)
        self._lock = threading.RLock()
        self._origins: dict[str, str] = {}
        self._tried: set[str] = set()
        self._broken: dict[str, str] = {}

    def register(self, plugin: object, name: str, origin: str) -> None:
        with self._lock:
            self.unregister(name)  # a notebook cell may be run twice
            try:
                self._manager.register(plugin, name)
                self._manager.check_pending()
            except (pluggy.PluginValidationError, ValueError) as error:
                self.unregister(name)
                raise PluginError(f"plugin {origin}: {first_line(error)}") from error
            self._origins[name] = origin

    def unregister(self, name: str) -> None:
        if self._manager.has_plugin(name):
            self._manager.unregister(name=name)
        self._broken.pop(name, None)

    def _load(self, point: EntryPoint, origin: str) -> None:
        name = f"{origin}:{point.name}"
        if name in self._tried:
            return
        self._tried.add(name)
        try:
            self.register(point.load(), name, origin)
        except Exception as error:  # one broken package must not take the others down
            self._broken[name] = (
                f"plugin {point.name} of {origin} ({point.value}) failed to load: "
                f"{first_line(error)}"
            )

    def entries(self, kind: Kind, *, installed: bool = True) -> list[Entry]:
        """All plugins of a kind. With `installed` off, other packages are not imported."""
        with self._lock:
            for point in entry_points(group="dpfm"):
                origin = point.dist.name if point.dist else point.module
                if installed or origin == _OWN_DISTRIBUTION:
                    self._load(point, origin)
            found: list[Entry] = []
            for hook in getattr(self._manager.hook, HOOKS[kind]).get_hookimpls():
                origin = self._origins[hook.plugin_name]
                try:
                    found += _entries(kind, origin, hook.function())
                except Exception as error:
                    problem = f"plugin {origin}: {HOOKS[kind]} failed: {first_line(error)}"
                    self._broken[hook.plugin_name] = problem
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
        raise PluginError(f"unknown {kind} {name!r}; choose from: {names}{broken}")

    def create(self, kind: Kind, choice: Choice, *, installed: bool = True) -> Any:
        """Make the chosen plugin. `installed=False` tries built-ins before importing others."""
        entry = self.find(kind, choice.name, installed=installed)
        options = _checked_options(entry, choice.options)
        try:
            return entry.factory(**options)
        except DpfmError:
            raise
        except Exception as error:
            raise PluginError(
                f"{kind} {entry.name!r} from {entry.origin}: {first_line(error)}"
            ) from error

    def with_defaults(self, kind: Kind, choice: Choice) -> Choice:
        """The choice with its plain defaults spelt out, so a stored model outlives a new default."""
        defaults = {
            name: parameter.default
            for name, parameter in self.find(kind, choice.name).parameters.items()
            if isinstance(parameter.default, bool | int | float | str | tuple | None)
        }
        return Choice.model_validate({**defaults, **choice.model_dump()})


def _entries(kind: Kind, origin: str, provided: object) -> list[Entry]:
    if not isinstance(provided, Mapping) or not all(map(callable, provided.values())):
        raise TypeError("it must return a dict of names to classes")
    return [Entry(kind, str(name), origin, factory) for name, factory in provided.items()]


def _clash(rivals: list[Entry]) -> str:
    origins = " and ".join(entry.origin for entry in rivals)
    return f"{rivals[0].kind} {rivals[0].name!r} is provided by both {origins}; rename or remove one"


def _checked_options(entry: Entry, options: dict[str, Any]) -> dict[str, Any]:
    parameters = entry.parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    factory = entry.factory
    try:
        hints = typing.get_type_hints(factory.__init__ if inspect.isclass(factory) else factory)
    except (NameError, TypeError):  # annotations that exist only for type checkers
        hints = {}
    checked = dict(options)
    for name, value in options.items():
        where = f"{entry.kind} {entry.name!r}"
        if name not in parameters and not takes_any:
            valid = ", ".join(parameters) or "none"
            raise PluginError(f"{where} has no option {name!r}; its options: {valid}")
        try:
            checked[name] = TypeAdapter(hints.get(name, Any)).validate_python(value)
        except ValidationError as error:
            raise PluginError(f"{where}, option {name}: {describe(error)}") from error
        except PydanticUserError:  # a type that pydantic cannot check goes through as it is
            continue
    return checked


registry = Registry()


def register(plugin: object, name: str | None = None) -> None:
    """Add a module or object with `@hookimpl` functions, from a script or notebook.

    Registering under the same name again replaces the earlier plugin.
    """
    name = name or getattr(plugin, "__name__", type(plugin).__name__)
    registry.register(plugin() if inspect.isclass(plugin) else plugin, str(name), str(name))
