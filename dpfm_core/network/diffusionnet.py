"""DiffusionNet (Sharp, Attaiki, Crane and Ovsjanikov 2022), with dense products only."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from dpfm_core.geometry.patches import LOCAL, LOCAL_WIDTH
from dpfm_core.geometry.spectral.descriptor import DESCRIPTOR_COUNT
from dpfm_core.network.frames import FrameLayer


class Operators(NamedTuple):
    project: Tensor  # (K, n)
    evals: Tensor  # (K, 1)
    evecs: Tensor  # (n, K)
    grad_x: Tensor  # (n, K)
    grad_y: Tensor
    grad_sum: Tensor


class Block(nn.Module):
    """A diffused signal lies in the eigenbasis, so all that is linear in it is done there."""

    def __init__(self, width: int, dropout: float, normalise: bool) -> None:
        super().__init__()
        self.normalise = normalise
        self.norm = nn.LayerNorm(width) if normalise else nn.Identity()
        self.log_time = nn.Parameter(torch.linspace(math.log(3e-4), math.log(0.2), width))
        self.rotate_real = nn.Linear(width, width, bias=False)
        self.rotate_imaginary = nn.Linear(width, width, bias=False)
        self.mlp = nn.ModuleList(nn.Linear(size, width) for size in (3 * width, width, width))
        self.dropout = dropout

    def forward(self, x: Tensor, operators: Operators) -> Tensor:  # (n, width)
        signal = self.norm(x)
        time = self.log_time.exp()
        # The floor keeps vanished coefficients from becoming denormal, which is very slow.
        decay = torch.exp((-operators.evals * time).clamp(min=-20))
        diffused = decay * (operators.project @ signal)  # (K, width)

        slope = diffused * (4 * time.sqrt()) if self.normalise else diffused
        real, imaginary = self.rotate_real(slope), self.rotate_imaginary(slope)
        common = operators.grad_sum @ real  # a complex product in three real ones, after Gauss
        turned_x = torch.addmm(common, operators.grad_y, -real - imaginary)
        turned_y = torch.addmm(common, operators.grad_x, imaginary - real)
        products = torch.addcmul(
            (operators.grad_x @ slope) * turned_x, operators.grad_y @ slope, turned_y
        )

        first, second, third = cast("list[nn.Linear]", self.mlp)
        own, from_diffused, from_gradients = first.weight.chunk(3, dim=1)
        hidden = functional.linear(signal, own, first.bias)
        hidden = torch.addmm(hidden, operators.evecs, diffused @ from_diffused.T)
        hidden = torch.addmm(hidden, products.tanh(), from_gradients.T)
        hidden = second(self._activated(hidden))
        return x + third(self._activated(hidden))

    def _activated(self, hidden: Tensor) -> Tensor:
        """ReLU, then dropout. Four draws from each random number make it quick on a CPU."""
        if not (self.training and self.dropout):
            return hidden.relu()
        words = hidden.new_empty(hidden.numel() // 4 + 1, dtype=torch.int64).random_(-(2**63), None)
        draws = words.view(torch.int16)[: hidden.numel()].view_as(hidden)
        survives = draws >= int(self.dropout * 2**16) - 2**15
        return hidden.relu() * survives.to(hidden.dtype).div_(1 - self.dropout)


class DiffusionNet(nn.Module):
    """`forward` takes the arrays in `input_names`, by name, and returns (n, features)."""

    def __init__(
        self,
        features: int,
        *,
        input: Literal["xyz", "descriptors", "both"] = "xyz",
        width: int = 128,
        blocks: int = 4,
        dropout: float = 0.5,
        normalise: bool = False,
        frames: int = 0,
        vertex_data: Mapping[str, int] | None = None,
        local: bool = False,
    ) -> None:
        super().__init__()
        sizes = {"xyz": 3, "descriptors": DESCRIPTOR_COUNT, "both": DESCRIPTOR_COUNT + 6}
        data = sorted((vertex_data or {}).items())
        self.input = input
        self.first = nn.Linear(sizes[input], width)
        self.blocks = nn.ModuleList(Block(width, dropout, normalise) for _ in range(blocks))
        self.frames = nn.ModuleDict(
            {str(block): FrameLayer(width, frames) for block in range(1, blocks - 1, 2) if frames}
        )
        self.norm = nn.LayerNorm(width) if normalise else nn.Identity()
        self.last = nn.Linear(width, features)
        self.from_data = nn.ModuleList(nn.Linear(size, width) for _, size in data)
        self.data_names = [name for name, _ in data]
        self.from_local = nn.Linear(LOCAL_WIDTH, width, bias=False) if local else None
        if self.from_local is not None:  # so that it can be added to trained weights
            nn.init.zeros_(self.from_local.weight)
        wanted = {
            "xyz": input != "descriptors" or len(self.frames) > 0,
            "normals": input == "both" or len(self.frames) > 0,
            "descriptors": input != "xyz",
            LOCAL: local,
        }
        operators = ["mass", "evals", "evecs", "grad_x", "grad_y"]
        self.input_names = [
            *operators,
            *(name for name, used in wanted.items() if used),
            *self.data_names,
        ]

    def forward(
        self,
        mass: Tensor,
        evals: Tensor,
        evecs: Tensor,
        grad_x: Tensor,
        grad_y: Tensor,
        **pointwise: Tensor,
    ) -> Tensor:
        project = (evecs * mass[:, None]).T
        operators = Operators(project, evals[:, None], evecs, grad_x, grad_y, grad_x + grad_y)
        if self.input == "both":
            parts = [pointwise["descriptors"], 8 * pointwise["xyz"], 2 * pointwise["normals"]]
            x = self.first(torch.cat(parts, dim=1))
        else:
            x = self.first(pointwise[self.input])
        for name, layer in zip(self.data_names, self.from_data, strict=True):
            x = x + layer(pointwise[name])
        if self.from_local is not None:
            x = x + self.from_local(pointwise[LOCAL] * LOCAL_WIDTH**0.5)
        for number, block in enumerate(self.blocks):
            x = block(x, operators)
            if str(number) in self.frames:
                x = self.frames[str(number)](x, pointwise["xyz"], pointwise["normals"], mass)
        return self.last(self.norm(x))
