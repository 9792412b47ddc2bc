"""The cross-attention refiner (paper, section 3.2)."""

from torch import Tensor, nn

from dpfm_core.nn import CrossAttention, HeadInput
from dpfm_plugins.refiners import Attention
from dpfm_plugins.refiners.feedback import MapFeedback


class AttentionModule(nn.Module):
    """Attention runs on the samples; only its update is interpolated, so fine detail survives."""

    def __init__(self, options: Attention, features: int) -> None:
        super().__init__()
        self.residual = options.residual
        self.first = nn.Linear(features, options.width)
        self.layers = nn.ModuleList(
            CrossAttention(options.width, options.heads) for _ in range(options.layers)
        )
        self.last = nn.Linear(options.width, features)
        self.feedback = MapFeedback(features, options.width) if options.feedback else None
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
            source_out, target_out = source.features + source_out, target.features + target_out
        if self.feedback is None:
            return source_out, target_out
        return self.feedback(
            source._replace(features=source_out), target._replace(features=target_out)
        )
