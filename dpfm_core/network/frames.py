"""Whole-shape context that no rigid motion changes."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class FrameLayer(nn.Module):
    """Finds landmarks with axes of their own, and tells every point where it lies from them.

    Landmarks and axes are weighted means of positions and normals, so they turn with the shape.
    The third axis is a cross product, which tells left from right across gaps and long distances
    that diffusion does not bridge.
    """

    def __init__(self, width: int, count: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.weights = nn.Linear(width, 5 * count)
        self.hidden = nn.Linear(8 * count, width)
        self.own = nn.Linear(width, width, bias=False)
        self.output = nn.Linear(width, width)

    def forward(self, x: Tensor, xyz: Tensor, normals: Tensor, mass: Tensor) -> Tensor:
        signal = self.norm(x)
        share = mass / mass.sum()
        points = 5 * (xyz - share[None] @ xyz)
        place, *pulls = self.weights(signal).T.chunk(5)  # each (count, n)
        attention = torch.softmax(place + share.log(), dim=1)
        landmarks = attention @ points  # (count, 3)
        first = _shortened((pulls[0] * share) @ points + (pulls[1] * share) @ normals)
        second = _shortened((pulls[2] * share) @ points + (pulls[3] * share) @ normals)
        axes = torch.cat([first, second, _cross(first, second)])  # (3 count, 3)
        origins = (torch.cat([landmarks] * 3) * axes).sum(dim=1)
        squares = (points * points).sum(dim=1, keepdim=True) + (landmarks * landmarks).sum(dim=1)
        cues = [
            points @ axes.T - origins,
            normals @ axes.T,
            torch.sqrt((squares - 2 * points @ landmarks.T).clamp(min=0) + 0.01) - 1.5,
            (points * normals).sum(dim=1, keepdim=True) - normals @ landmarks.T,
        ]
        hidden = self.hidden(torch.cat(cues, dim=1)) + self.own(signal)
        return x + self.output(functional.relu(hidden))


def _shortened(vectors: Tensor) -> Tensor:
    """Nearly unit length, unless the points disagree about the direction."""
    return vectors * torch.rsqrt((vectors * vectors).sum(dim=1, keepdim=True) + 0.02)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return a.roll(-1, 1) * b.roll(1, 1) - a.roll(1, 1) * b.roll(-1, 1)
