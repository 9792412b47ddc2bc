"""A shape at working resolution, for code that runs outside a `Matcher` or a training run."""

from collections.abc import Mapping
from typing import Any

from dpfm_core.config import GeometryConfig, validated
from dpfm_core.formats import as_shape
from dpfm_core.formats.vertex_data import vertex_data_of
from dpfm_core.preparation.discretise import Discretised, discretise


def working_surface(
    shape: object, *, vertex_data: Mapping[str, int] | None = None, **geometry: Any
) -> Discretised:
    """`shape` cleaned, resampled and given its operators; the options are `model.geometry`'s."""
    config, checked = validated(GeometryConfig, geometry, "working_surface"), as_shape(shape)
    return discretise(checked, config, vertex_data=vertex_data_of(checked, vertex_data or {}))
