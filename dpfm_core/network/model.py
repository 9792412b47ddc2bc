"""The whole network: an extractor for each shape, then a head for the pair."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from dpfm_core.config import REFINEMENT_LISTS, Choice, ModelConfig, validated
from dpfm_core.errors import PluginError
from dpfm_core.geometry.patches import LOCAL, LOCAL_WIDTH, PATCHES
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.feeds import SURFACE_INPUTS, extractor_arrays, forward_names
from dpfm_core.network.fmap import solve_fmap
from dpfm_core.network.inputs import HeadInput
from dpfm_core.plugin.protocols import Prediction, ShapePrediction
from dpfm_core.plugin.registry import Kind, registry


def spelt_out(config: ModelConfig) -> ModelConfig:
    """With every plugin's defaults written in, as a checkpoint stores it."""
    full = registry.with_defaults
    changes: dict[str, object] = {
        "extractor": full("extractor", config.extractor),
        "local": config.local and full("local", config.local),
        "refiner": config.refiner and full("refiner", config.refiner),
        "overlap": config.overlap and full("overlap", config.overlap),
        "fmap": config.fmap.model_copy(update={"mask": full("mask", config.fmap.mask)}),
    }
    for name in REFINEMENT_LISTS:
        changes[name] = tuple(full("refinement", each) for each in getattr(config, name))
    return config.model_copy(update=changes)


def head_plugins(config: ModelConfig) -> str:
    """What the head is made of, for messages."""
    parts = {"refiner": config.refiner, "overlap": config.overlap, "mask": config.fmap.mask}
    return ", ".join(f"{kind} {choice.name!r}" for kind, choice in parts.items() if choice)


def _built(kind: Kind, choice: Choice, features: int) -> nn.Module:
    plugin = registry.create(kind, choice)
    module = plugin.build(features) if hasattr(plugin, "build") else None
    if not isinstance(module, nn.Module):
        raise PluginError(
            f"{kind} {choice.name!r} needs a method build(features) that returns a torch.nn.Module"
        )
    return module


class UnitRows(nn.Module):
    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, patches: Tensor) -> Tensor:
        rows = self.inner(patches)
        return rows * (rows * rows).sum(dim=-1, keepdim=True).clamp(min=1e-20).rsqrt()


class Head(nn.Module):
    """Refiner, overlap predictor and functional map."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config.fmap
        parts = {"refiner": config.refiner, "overlap": config.overlap}
        self._names = {kind: choice.name for kind, choice in parts.items() if choice}
        self.refiner = (
            _built("refiner", config.refiner, config.features) if config.refiner else None
        )
        self.overlap = (
            _built("overlap", config.overlap, config.features) if config.overlap else None
        )
        self.mask = registry.create("mask", config.fmap.mask)

    def forward(self, source: HeadInput, target: HeadInput) -> Prediction:
        refined = source.features, target.features
        if self.refiner is not None:
            refined = self.refiner(source, target)
            self._require("refiner", refined, source.features, target.features)
        logits = None, None
        if self.overlap is not None:
            logits = self.overlap(
                source._replace(features=refined[0]), target._replace(features=refined[1])
            )
            self._require("overlap", logits, source.mass, target.mass)
        first = self._side(source, refined[0], logits[0])
        second = self._side(target, refined[1], logits[1])
        if self.config.estimate_scale:
            # The common region has one true area, so its two predicted shares give the scale.
            first = replace(first, evals=first.evals * _overlap_area(first) / _overlap_area(second))
        with torch.autocast(source.features.device.type, enabled=False):
            a, b = self._coefficients(first), self._coefficients(second)
            fmap = solve_fmap(a, b, self._penalty(first, second))
            reverse = solve_fmap(b, a, self._penalty(second, first))
        return Prediction(first, second, fmap, reverse)

    def _require(self, kind: str, results: object, *like: Tensor) -> None:
        if torch.onnx.is_in_onnx_export():  # it has passed already, and sizes are now symbols
            return
        wanted = [tuple(each.shape) for each in like]
        pair = results if isinstance(results, tuple | list) else [results]
        found = [tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__ for x in pair]
        if found != wanted:
            raise PluginError(
                f"{kind} {self._names[kind]!r} must return the source's and the target's tensor, "
                f"here of shapes {wanted}, not {found}"
            )

    def _side(self, side: HeadInput, refined: Tensor, logits: Tensor | None) -> ShapePrediction:
        size, exact = self.config.size, side.mass.dtype
        return ShapePrediction(
            side.features.to(exact),
            refined.to(exact),
            None if logits is None else logits.to(exact),
            side.evals[:size],
            side.evecs[:, :size],
            side.mass,
        )

    def _coefficients(self, side: ShapePrediction) -> Tensor:  # (k, c)
        mass = side.mass
        features = side.features if self.config.features == "extracted" else side.refined
        if self.config.features == "overlap":
            squares = (features * features).sum(dim=1, keepdim=True)
            features = features * squares.clamp(min=1e-20).rsqrt()
            mass = mass * overlap_probability(side).detach()
        return (side.evecs * mass[:, None]).T @ features

    def _penalty(self, source: ShapePrediction, target: ShapePrediction) -> Tensor:
        mask, size = self.mask(source.evals, target.evals), self.config.size
        if not isinstance(mask, Tensor) or mask.shape != (size, size):
            raise PluginError(
                f"mask {self.config.mask.name!r} must return a ({size}, {size}) tensor"
            )
        return self.config.mask_weight * mask


def overlap_probability(side: ShapePrediction) -> Tensor:
    if side.overlap_logits is None:
        return torch.ones_like(side.mass)
    return torch.sigmoid(side.overlap_logits)


def _overlap_area(side: ShapePrediction) -> Tensor:
    return (side.mass * (overlap_probability(side).detach() + 1e-3)).sum()


def _declared_data(extractor: object, config: ModelConfig) -> dict[str, int]:
    where = f"extractor {config.extractor.name!r}"
    values = {"vertex_data": getattr(extractor, "vertex_data", {})}
    declared = validated(ModelConfig, values, where).vertex_data
    if taken := declared.keys() & {*SURFACE_INPUTS, "features", "self", LOCAL, PATCHES}:
        raise PluginError(
            f"{where}: the name {min(taken)!r} is taken; call the vertex data otherwise"
        )
    if config.vertex_data and config.vertex_data != declared:
        raise PluginError(
            f"{where} reads the vertex data {declared}, not {config.vertex_data}; "
            "choose it among the extractor's options, such as model.extractor.vertex_data"
        )
    return declared


class Dpfm(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.plugin = registry.create("extractor", config.extractor)
        self.config = spelt_out(config).model_copy(
            update={"vertex_data": _declared_data(self.plugin, config)}
        )
        self.extractor = self.plugin.build(config.features)
        self.input_names = forward_names(self.extractor)
        self.head = Head(config)
        self.local = None
        if config.local is not None:  # trained on its own, and before the rest
            self.local = UnitRows(_built("local", config.local, LOCAL_WIDTH)).requires_grad_(False)

    def tensor(self, array: np.ndarray) -> Tensor:
        """On this network's device."""
        weight = next(self.parameters(), None)
        return torch.as_tensor(array, device=None if weight is None else weight.device)

    def local_features(self, patches: np.ndarray) -> Tensor:
        """(m, 175) -> (m, LOCAL_WIDTH) of unit length."""
        assert self.local is not None and self.config.local is not None
        features, expected = self.local(self.tensor(patches)), (len(patches), LOCAL_WIDTH)
        if features.shape != expected:
            raise PluginError(f"local {self.config.local.name!r} must return a {expected} tensor")
        return features

    def extractor_inputs(self, surface: Surface) -> dict[str, Tensor]:
        local = None
        if self.local is not None and LOCAL in self.input_names:
            local = self.local_features(surface.vertex_data[PATCHES])
        arrays = extractor_arrays(
            self.input_names, surface, self.plugin, self.config.extractor.name, local
        )
        return {name: self.tensor(array) for name, array in arrays.items()}

    def extract(self, surface: Surface) -> Tensor:
        features = self.extractor(**self.extractor_inputs(surface))
        expected = len(surface.xyz), self.config.features
        if not isinstance(features, Tensor) or features.shape != expected:
            name = self.config.extractor.name
            raise PluginError(f"extractor {name!r} must return a {expected} tensor for this shape")
        return features

    def head_input(self, surface: Surface, features: Tensor | None = None) -> HeadInput:
        fields = (self.tensor(getattr(surface, name)) for name in HeadInput._fields[1:])
        return HeadInput(self.extract(surface) if features is None else features, *fields)

    def forward(self, source: Surface, target: Surface) -> Prediction:
        prediction = self.head(self.head_input(source), self.head_input(target))
        return with_geometry(prediction, source, target)


def with_geometry(prediction: Prediction, source: Surface, target: Surface) -> Prediction:
    return replace(
        prediction,
        source=replace(prediction.source, surface=source),
        target=replace(prediction.target, surface=target),
    )
