"""One round of cross-attention (paper, section 3.2)."""

import torch
from torch import Tensor, nn
from torch.nn import functional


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
