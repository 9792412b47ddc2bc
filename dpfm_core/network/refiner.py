"""The cross-attention refiner (paper, section 3.2)."""

from torch import Tensor, nn

from dpfm_core.config import RefinerConfig
from dpfm_core.network.attention import CrossAttention
from dpfm_core.network.inputs import HeadInput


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
