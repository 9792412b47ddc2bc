"""Every hook. Each returns `{name: class}`; the class's keyword arguments are its options."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from dpfm_core.plugin.protocols import (
        Baseline,
        Dataset,
        Extractor,
        Format,
        LocalFeatures,
        Loss,
        Mask,
        OverlapHead,
        Refinement,
        Refiner,
    )

hookspec = pluggy.HookspecMarker("dpfm")
hookimpl = pluggy.HookimplMarker("dpfm")


@hookspec
def dpfm_extractors() -> "Mapping[str, Callable[..., Extractor]]":
    """Networks that turn one shape into features for each point."""
    raise NotImplementedError


@hookspec
def dpfm_local_features() -> "Mapping[str, Callable[..., LocalFeatures]]":
    """Networks that turn a small patch of a surface into features."""
    raise NotImplementedError


@hookspec
def dpfm_refiners() -> "Mapping[str, Callable[..., Refiner]]":
    """Networks that let each shape's features depend on the other's."""
    raise NotImplementedError


@hookspec
def dpfm_overlaps() -> "Mapping[str, Callable[..., OverlapHead]]":
    """Networks that say which points exist on the other shape."""
    raise NotImplementedError


@hookspec
def dpfm_masks() -> "Mapping[str, Callable[..., Mask]]":
    """Penalties on the entries of the functional map."""
    raise NotImplementedError


@hookspec
def dpfm_losses() -> "Mapping[str, Callable[..., Loss]]":
    """Training losses."""
    raise NotImplementedError


@hookspec
def dpfm_datasets() -> "Mapping[str, Callable[..., Dataset]]":
    """Sources of shape pairs for training and evaluation."""
    raise NotImplementedError


@hookspec
def dpfm_refinements() -> "Mapping[str, Callable[..., Refinement]]":
    """NumPy steps that improve a point map after the network has run."""
    raise NotImplementedError


@hookspec
def dpfm_formats() -> "Mapping[str, Callable[..., Format]]":
    """Shape files. Each is named by its extension, in lower case and without the dot."""
    raise NotImplementedError


@hookspec
def dpfm_baselines() -> "Mapping[str, Callable[..., Baseline]]":
    """Whole methods of matching, which `dpfm bench` and `dpfm eval` compare with the models."""
    raise NotImplementedError
