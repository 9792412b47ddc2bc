"""Matching with the network in PyTorch, for validation and for running a checkpoint directly."""

import numpy as np
import torch
from torch import Tensor

from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.feeds import HeadOutput
from dpfm_core.network.inputs import HeadInput
from dpfm_core.network.model import Dpfm, overlap_probability
from dpfm_core.plugin.protocols import Prediction


def head_outputs(prediction: Prediction) -> tuple[Tensor, ...]:
    """In the order of `HeadOutput`."""
    source, target = prediction.source, prediction.target
    overlaps = overlap_probability(source), overlap_probability(target)
    return source.refined, target.refined, *overlaps, prediction.fmap


class TorchBackend:
    match_graph = None

    def __init__(self, model: Dpfm) -> None:
        self.model = model

    @torch.no_grad()
    def encode(self, surface: Surface) -> HeadInput:
        return self.model.head_input(surface)

    @torch.no_grad()
    def local(self, patches: np.ndarray) -> np.ndarray:
        return self.model.local_features(patches).cpu().numpy()

    @torch.no_grad()
    def head(self, source: HeadInput, target: HeadInput) -> HeadOutput:
        outputs = head_outputs(self.model.head(source, target))
        return HeadOutput(*(output.cpu().numpy() for output in outputs))

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return nearest(queries, points)
