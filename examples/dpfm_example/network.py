"""The example extractors' PyTorch modules."""

import torch
from torch import Tensor, nn

DESCRIPTORS = 59  # columns of `Surface.descriptors`


class SmoothMlpModule(nn.Module):
    def __init__(self, width: int, features: int) -> None:
        super().__init__()
        self.before = nn.Sequential(nn.Linear(DESCRIPTORS, width), nn.ReLU())
        self.log_time = nn.Parameter(torch.linspace(-7, -2, width))
        self.after = nn.Sequential(
            nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, features)
        )

    # The parameters' names say which fields of `dpfm_core.Surface` to pass.
    def forward(self, descriptors: Tensor, mass: Tensor, evals: Tensor, evecs: Tensor) -> Tensor:
        signal = self.before(descriptors)  # (n, width)
        decay = (-evals[:, None] * self.log_time.exp()).clamp(min=-20).exp()  # (K, width)
        smoothed = evecs @ (decay * (evecs.T @ (mass[:, None] * signal)))
        return self.after(torch.cat([signal, smoothed], dim=1))


class AdapterModule(nn.Module):
    def __init__(self, wrapped: nn.Module, width: int, features: int) -> None:
        super().__init__()
        self.wrapped = wrapped
        self.input_names = wrapped.input_names
        self.before, self.after = nn.Linear(features, width), nn.Linear(width, features, bias=False)
        nn.init.zeros_(self.after.weight)  # so training starts from the wrapped network's answers

    def forward(self, **inputs: Tensor) -> Tensor:
        features = self.wrapped(**inputs)
        return features + self.after(self.before(features).relu())
