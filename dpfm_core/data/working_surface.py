"""A shape at working resolution, for code that runs outside a `Matcher` or a training run."""

from typing import Any

from dpfm_core.config import GeometryConfig, validated
from dpfm_core.formats import as_shape
from dpfm_core.geometry.discretise import Discretised, discretise


def working_surface(shape: object, **geometry: Any) -> Discretised:
    """`shape` cleaned, resampled and given its operators; the options are `model.geometry`'s."""
    return discretise(as_shape(shape), validated(GeometryConfig, geometry, "working_surface"))
