"""Starting from another model's weights, and holding parts of a network still."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from dpfm_core.config import ModelConfig
from dpfm_core.errors import DpfmError
from dpfm_core.network.checkpoint import load_weights
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.registry import WRAPPED, Kind, registry
from dpfm_core.training.config import merged

_PLACES: dict[Kind, str] = {
    "extractor": "extractor",
    "local": "local.inner",
    "refiner": "head.refiner",
    "overlap": "head.overlap",
    "mask": "head.mask",
}
Weights = dict[str, Tensor]


def with_wrapped(model: Mapping[str, Any], initial: ModelConfig) -> dict[str, Any]:
    """`model` settings, in which a new plugin that wraps another is given the part it replaces."""
    filled = dict(model)
    for kind in _PLACES:
        new, old = _as_mapping(model.get(kind)), getattr(initial, kind, None)
        if old is None or new.get("name", old.name) == old.name:
            continue
        if WRAPPED in registry.find(kind, new["name"]).parameters:
            before = {WRAPPED: {"name": old.name, **old.options}}
            filled[kind] = new | merged(before, {WRAPPED: _as_mapping(new.get(WRAPPED))})
    return filled


def _as_mapping(choice: object) -> dict[str, Any]:
    if isinstance(choice, str):
        return {"name": choice}
    return dict(choice) if isinstance(choice, Mapping) else {}


def _parts(model: Dpfm) -> dict[str, nn.Module]:
    modules = dict(model.named_modules())
    return {kind: modules[place] for kind, place in _PLACES.items() if place in modules}


def _fitting(weights: Weights, module: nn.Module) -> list[str]:
    own = module.state_dict()
    return [name for name, each in weights.items() if name in own and own[name].shape == each.shape]


def inherit(model: Dpfm, initial: Dpfm, name: str, strict: bool) -> None:
    """Unless `strict`, each part's weights go to the module in that part which most of them fit.

    That is the part itself, or the one that it wraps.
    """
    if strict:
        try:
            return load_weights(model, initial.state_dict(), name)
        except DpfmError as error:
            raise DpfmError(f"{error}; with init_strict: false, those that fit are kept") from error
    parts, fresh, left_out, count = _parts(model), [], [], 0
    before = _parts(initial)
    for kind in _PLACES:
        weights = before[kind].state_dict() if kind in before else {}
        part = parts.get(kind, nn.Module())
        path, home = max(part.named_modules(), key=lambda each: len(_fitting(weights, each[1])))
        kept = {key: weights[key] for key in _fitting(weights, home)}
        home.load_state_dict(kept, strict=False)
        taken = {f"{path}.{key}".lstrip(".") for key in kept}
        fresh += [f"{kind}.{key}" for key in part.state_dict() if key not in taken]
        left_out += [f"{kind}.{key}" for key in weights if key not in kept]
        count += len(kept)
    if not count:
        raise DpfmError(f"{name}: none of its weights fit the model's settings")
    for what, keys in ("start afresh", fresh), ("are left out", left_out):
        if layers := ", ".join(dict.fromkeys(key.rpartition(".")[0] for key in keys)):
            logging.getLogger("dpfm").info("from %s, these layers %s: %s", name, what, layers)


def freeze(model: Dpfm, names: Sequence[str]) -> None:
    """Each name is a part, such as `extractor`, or a module in one: `extractor.blocks.0`."""
    modules = {
        path: module
        for kind, part in _parts(model).items()
        for path, module in part.named_modules(prefix=kind)
    }
    for name in names:
        if name not in modules:
            parent = name
            while parent and parent not in modules:
                parent = parent.rpartition(".")[0]
            near = [path for path in modules if path.rpartition(".")[0] == parent] or [parent]
            raise DpfmError(f"freeze: the model has no {name}; it has {', '.join(near)}")
        for module in modules[name].requires_grad_(False).modules():
            module.register_forward_pre_hook(_as_in_use)


def _as_in_use(module: nn.Module, _: object) -> None:
    """Or its running statistics would still move, and its dropout still act."""
    module.training = False
