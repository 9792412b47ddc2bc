"""The arrays that go into and come out of the network, the same for PyTorch and ONNX."""

import inspect
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dpfm_core.errors import PluginError
from dpfm_core.geometry.patches import LOCAL
from dpfm_core.geometry.surface import DERIVED, STORED, Surface
from dpfm_core.matching.match_graph import MatchGraph

SURFACE_INPUTS = (*STORED, *DERIVED)


class HeadOutput(NamedTuple):
    source_refined: np.ndarray  # (n_source, c)
    target_refined: np.ndarray  # (n_target, c)
    source_overlap: np.ndarray  # (n_source,) probability
    target_overlap: np.ndarray  # (n_target,)
    fmap: np.ndarray  # (k, k)


class Backend(Hashable, Protocol):
    """Runs the network somewhere. Safe to call from several threads."""

    @property
    def match_graph(self) -> MatchGraph | None: ...

    def encode(self, surface: Surface) -> Any:
        """Everything the head needs of one shape, in the form and place that suit it."""

    def local(self, patches: np.ndarray) -> np.ndarray:
        """(m, 175) -> (m, c) unit features, for a model that has a local level."""

    def head(self, source: Any, target: Any) -> HeadOutput: ...

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(q, d), (p, d) -> (q,) the nearest point to each query."""


def forward_names(module: Any) -> tuple[str, ...]:
    """The inputs a module asks for: its `input_names`, else the parameters of `forward`."""
    return tuple(getattr(module, "input_names", inspect.signature(module.forward).parameters))


def extractor_arrays(
    names: Sequence[str], surface: Surface, plugin: object, plugin_name: str, local: Any = None
) -> dict[str, np.ndarray]:
    own = surface.vertex_data | dict(plugin.inputs(surface) if hasattr(plugin, "inputs") else {})
    own |= {} if local is None else {LOCAL: local}
    for name in names:
        if name not in own and name not in SURFACE_INPUTS:
            valid = ", ".join([*own, *SURFACE_INPUTS])
            raise PluginError(
                f"extractor {plugin_name!r} asks for {name!r}; there are: {valid}; "
                "data from the user's files must be declared in the plugin's `vertex_data`"
            )
    return {name: own[name] if name in own else getattr(surface, name) for name in names}
