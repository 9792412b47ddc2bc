"""What made a model, in plain values that its checkpoint and its bundle carry."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from dpfm_core.config import Choice, ModelConfig
from dpfm_core.plugin.registry import WRAPPED, Kind, registry
from dpfm_core.training.config import TrainConfig


def _release(distribution: str) -> str | None:
    """None for a plugin that a script registered."""
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(distribution)
    return None


def _origins(choices: Iterable[tuple[Kind, Choice | None]]) -> dict[str, str]:
    found = {}
    for kind, choice in choices:
        if choice is not None and choice.name != "auto":  # a dataset known by its layout
            origin = registry.find(kind, choice.name).origin
            found[f"{kind}:{choice.name}"] = f"{origin} {_release(origin) or ''}".strip()
            if isinstance(inner := choice.options.get(WRAPPED), str | Mapping):
                found |= _origins([(kind, Choice.model_validate(inner))])
    return found


def model_record(config: ModelConfig) -> dict[str, Any]:
    parts: list[tuple[Kind, Choice | None]] = [
        ("extractor", config.extractor),
        ("local", config.local),
        ("refiner", config.refiner),
        ("overlap", config.overlap),
        ("mask", config.fmap.mask),
    ]
    parts += [("refinement", each) for each in config.refinements + config.small_part_refinements]
    return {"version": _release("dpfm-core"), "plugins": _origins(parts)}


def training_record(config: TrainConfig) -> dict[str, Any]:
    used: list[tuple[Kind, Choice]] = [("loss", Choice(name=name)) for name in config.losses]
    held = config.validation.data
    return {
        "version": _release("dpfm-core"),
        "plugins": _origins([*used, ("dataset", config.data)]),
        "init": config.init and Path(config.init).name,
        "freeze": list(config.freeze),
        "data": _shareable(config.data),
        "validation_data": held and _shareable(held),
    }


def _shareable(data: Choice) -> dict[str, Any]:
    """Models get passed around, so a folder is given by its name and not by where it lies."""

    def plain(key: str, value: object) -> object:
        is_path = isinstance(value, str) and (key == "path" or "/" in value or "\\" in value)
        return Path(str(value)).expanduser().resolve().name if is_path else value

    return {key: plain(key, value) for key, value in data.model_dump(mode="json").items()}
