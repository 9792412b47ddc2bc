"""The built-in plugins, registered through the same hooks as anyone else's.

Nothing here imports torch until a network is built or a loss is computed, so the runtime and
`dpfm plugins` work without it.
"""

from collections.abc import Callable, Mapping
from typing import Any

from dpfm_core import hookimpl

_Provided = Mapping[str, Callable[..., Any]]


@hookimpl
def dpfm_extractors() -> _Provided:
    from dpfm_plugins.extractors import EXTRACTORS

    return EXTRACTORS


@hookimpl
def dpfm_local_features() -> _Provided:
    from dpfm_plugins.local_features import LOCAL_FEATURES

    return LOCAL_FEATURES


@hookimpl
def dpfm_refiners() -> _Provided:
    from dpfm_plugins.refiners import REFINERS

    return REFINERS


@hookimpl
def dpfm_overlaps() -> _Provided:
    from dpfm_plugins.overlaps import OVERLAPS

    return OVERLAPS


@hookimpl
def dpfm_masks() -> _Provided:
    from dpfm_plugins.masks import MASKS

    return MASKS


@hookimpl
def dpfm_losses() -> _Provided:
    from dpfm_plugins.losses import LOSSES

    return LOSSES


@hookimpl
def dpfm_datasets() -> _Provided:
    from dpfm_plugins.bodies import Anny
    from dpfm_plugins.datasets import DATASETS
    from dpfm_plugins.procedural import Procedural
    from dpfm_plugins.stream import ShapeStream

    return {**DATASETS, "anny": Anny, "procedural": Procedural, "stream": ShapeStream}


@hookimpl
def dpfm_refinements() -> _Provided:
    from dpfm_plugins.refinements import REFINEMENTS

    return REFINEMENTS


@hookimpl
def dpfm_baselines() -> _Provided:
    from dpfm_plugins.baselines import BASELINES

    return BASELINES
