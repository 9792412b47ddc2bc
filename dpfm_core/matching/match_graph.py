"""What goes into and comes out of a bundle's match graph, which `WholeMatch` describes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dpfm_core.config import ModelConfig
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.distortion import Landmarks
from dpfm_core.matching.lift import rings
from dpfm_core.plugin.protocols import Correspondence

# Inputs beside a surface's own fields.
WORKED_OUT: dict[str, Callable[[Surface], np.ndarray]] = {
    "rings": rings,
    "landmarks": lambda surface: Landmarks.of(surface).points,
    "landmark_distances": lambda surface: Landmarks.of(surface).distances,
    "landmark_neighbours": lambda surface: Landmarks.of(surface).neighbours,
    "landmark_weights": lambda surface: Landmarks.of(surface).weights,
}


class Begun(NamedTuple):
    """A match that has been through the first `done` of the model's refinements."""

    match: Correspondence
    done: int


class Settled(NamedTuple):
    """A match that needs only lifting to the vertices."""

    map: np.ndarray  # (n_source,)
    fmap: np.ndarray
    source_overlap: np.ndarray
    target_overlap: np.ndarray
    places: np.ndarray | None  # (n_source, 6) position and normal; None at full resolution
    confidence: float
    point_confidence: np.ndarray  # (n_source,)
    doubt: str | None = None


BEGUN_OUTPUTS = (
    "map",
    "fmap",
    "source_refined",
    "target_refined",
    "source_overlap",
    "target_overlap",
)
SETTLED_OUTPUTS = Settled._fields[:-1]


class MatchGraph(Protocol):
    config: ModelConfig  # with only the refinements that it holds
    finishes: bool
    batch: int  # pairs that are best run together

    def takes(self, encoding: Any) -> bool:
        """Whether a shape has the graph's sizes."""

    def run(self, pairs: Sequence[Sequence[Any]]) -> list[dict[str, np.ndarray]]:
        """The outputs for each pair of encodings."""


def serves(graph: MatchGraph, config: ModelConfig) -> bool:
    """Whether the graph computes a start of what `config` asks for, which may be another list of
    refinements than was exported."""
    count = len(config.refinements if graph.finishes else graph.config.refinements)
    return config.refined_by(config.refinements[:count]) == graph.config


def shape_array(surface: Surface, name: str) -> np.ndarray:
    return WORKED_OUT[name](surface) if name in WORKED_OUT else getattr(surface, name)


def draft_of(outputs: Mapping[str, Any], done: int) -> Begun | Settled:
    if "places" not in outputs:
        return Begun(Correspondence(*(outputs[name] for name in BEGUN_OUTPUTS)), done)
    return Settled(**{**outputs, "confidence": float(outputs["confidence"])})
