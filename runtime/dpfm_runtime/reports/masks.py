"""Beside a model's functional map: the true one, and the masks as its head has them."""

import logging
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from dpfm_core.config import Choice
from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry.search.geodesic import fill_along
from dpfm_core.matching.functional_map import fmap_of
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import Pair, Prepared
from dpfm_core.plugin.protocols import Truth
from dpfm_core.plugin.registry import registry

_FOR_COMPARISON = ("laplacian", "slanted", "resolvent")
_OVERLAP_FLOOR = 1e-3  # as in the network's head


def pair_masks(pipeline: Pipeline, source: Prepared, target: Prepared) -> dict[str, np.ndarray]:
    """(k, k) by caption: the model's own mask, then the other built-in ones."""
    spectra, own = _spectra(pipeline, (source, target)), pipeline.config.fmap.mask
    masks = {}
    try:
        masks[f"{own.name} mask (the model's)"] = _evaluated(_own_mask(pipeline), spectra)
    except Exception as error:  # a bundle runs without its plugin, so the report must too
        logging.getLogger("dpfm").warning(
            "the report leaves out the mask %r: %s", own.name, first_line(error)
        )
    for name in _FOR_COMPARISON:
        if name != own.name:
            mask = registry.create("mask", Choice(name=name), installed=False)
            masks[f"{name} mask"] = _evaluated(mask, spectra)
    return masks


def true_fmap(source: Prepared, target: Prepared, truth: Truth, size: int) -> np.ndarray:
    """(size, size) in the bases that the model's own is in."""
    shape, ours, theirs = source.shape, source.discretised, target.discretised
    images = fill_along(shape.vertices, shape.faces, truth.map, truth.source_overlap)
    images = images[ours.vertex_of]
    return fmap_of(ours.surface, theirs.surface, theirs.point_of[images], images >= 0, size)


def _spectra(pipeline: Pipeline, pair: Pair) -> list[np.ndarray]:
    settings = pipeline.config.fmap
    surfaces = pipeline.surfaces(pair)
    source, target = (surface.evals[: settings.size] for surface in surfaces)
    if settings.estimate_scale:
        output = pipeline.backend.head(*pipeline.encodings(pair))
        on_source = surfaces[0].mass @ (output.source_overlap + _OVERLAP_FLOOR)
        on_target = surfaces[1].mass @ (output.target_overlap + _OVERLAP_FLOOR)
        source = source * on_source / on_target
    return [source, target]


def _own_mask(pipeline: Pipeline) -> Callable[..., Any]:
    if (model := getattr(pipeline.backend, "model", None)) is not None:  # a checkpoint
        return lambda *spectra: model.head.mask(*map(model.tensor, spectra)).detach().cpu()
    mask = registry.create("mask", pipeline.config.fmap.mask, installed=False)
    if hasattr(mask, "state_dict") and mask.state_dict():
        raise DpfmError("its weights are inside the bundle's graph; evaluate the checkpoint")
    return mask


def _evaluated(mask: Callable[..., Any], spectra: list[np.ndarray]) -> np.ndarray:
    try:
        return np.asarray(mask(*spectra))
    except (TypeError, AttributeError):  # a plugin need only take tensors
        return np.asarray(mask(*map(import_module("torch").tensor, spectra)))
