"""The cross-attention refiner (paper, section 3.2)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dpfm_core.config import RefinerConfig
from dpfm_core.network.inputs import HeadInput


class CrossAttention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.merge = (nn.Linear(width, width) for _ in range(4))
        self.hidden = nn.Linear(2 * width, 2 * width)
        self.output = nn.Linear(2 * width, width)

    def _split(self, x: Tensor) -> Tensor:  # (m, width) -> (1, heads, m, width / heads)
        return x.reshape(1, -1, self.heads, x.shape[1] // self.heads).transpose(1, 2)

    def forward(self, x: Tensor, other: Tensor) -> Tensor:
        """The update for `x` (m, width) after it attends to `other` (m', width)."""
        parts = self.query(x), self.key(other), self.value(other)
        query, key, value = map(self._split, parts)
        message = functional.scaled_dot_product_attention(query, key, value)
        message = self.merge(message.transpose(1, 2).reshape(-1, x.shape[1]))
        hidden = self.hidden(torch.cat([x, message], dim=1))
        centred = hidden - hidden.mean(dim=0)  # instance norm
        normalised = centred * torch.rsqrt((centred * centred).mean(dim=0) + 1e-5)
        return self.output(functional.relu(normalised))


class Refiner(nn.Module):
    """Attention runs on the samples; only its update is interpolated, so fine detail survives."""

    def __init__(self, features: int, config: RefinerConfig) -> None:
        super().__init__()
        self.residual = config.residual
        self.first = nn.Linear(features, config.width)
        self.layers = nn.ModuleList(
            CrossAttention(config.width, config.heads) for _ in range(config.layers)
        )
        self.last = nn.Linear(config.width, features)
        if self.residual:
            nn.init.zeros_(self.last.weight)
            nn.init.zeros_(self.last.bias)

    def forward(self, source: HeadInput, target: HeadInput) -> tuple[Tensor, Tensor]:
        source_all, target_all = self.first(source.features), self.first(target.features)
        source_start, target_start = source.at_samples(source_all), target.at_samples(target_all)
        source_now, target_now = source_start, target_start
        for layer in self.layers:
            target_now = target_now + layer(target_now, source_now)
            source_now = source_now + layer(source_now, target_now)
        source_out = self.last(source_all + source.spread(source_now - source_start))
        target_out = self.last(target_all + target.spread(target_now - target_start))
        if self.residual:
            return source.features + source_out, target.features + target_out
        return source_out, target_out
