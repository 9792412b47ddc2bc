"""What goes into and comes out of a bundle's match graph, which `WholeMatch` describes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from dpfm_core.config import ModelConfig
from dpfm_core.geometry.distortion import Landmarks
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.lift import rings
from dpfm_core.plugin.protocols import Correspondence, Verdict

# Inputs beside a surface's own fields.
WORKED_OUT: dict[str, Callable[[Surface], np.ndarray]] = {
    "rings": rings,
    "landmarks": lambda surface: Landmarks.of(surface).points,
    "landmark_distances": lambda surface: Landmarks.of(surface).distances,
    "landmark_neighbours": lambda surface: Landmarks.of(surface).neighbours,
    "landmark_weights": lambda surface: Landmarks.of(surface).weights,
}


_ALWAYS = "map", "fmap", "source_overlap", "target_overlap"
# A graph that finishes gives places, (n_source, 6) positions and normals, instead of features.
UNFINISHED_OUTPUTS = *_ALWAYS[:2], "source_refined", "target_refined", *_ALWAYS[2:]
FINISHED_OUTPUTS = *_ALWAYS, "places", "confidence", "point_confidence"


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


def correspondence_of(outputs: Mapping[str, np.ndarray], refinements_done: int) -> Correspondence:
    if "places" not in outputs:
        arrays: list[Any] = [outputs[name] for name in UNFINISHED_OUTPUTS]
        return Correspondence(*arrays, refinements_done=refinements_done)
    found, fmap, on_source, on_target, places, sure, sure_at = map(
        outputs.__getitem__, FINISHED_OUTPUTS
    )
    return Correspondence(
        found,
        fmap,
        np.empty((len(on_source), 0), np.float32),
        np.empty((len(on_target), 0), np.float32),
        on_source,
        on_target,
        places[:, :3],
        place_normals=places[:, 3:],
        verdict=Verdict(float(sure), sure_at),
        refinements_done=refinements_done,
    )
