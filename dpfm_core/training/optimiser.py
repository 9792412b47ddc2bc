"""Optimisers and learning-rate schedules."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from dpfm_core.training.config import OptimiserConfig

_BETAS = 0.9, 0.99
_SMALLEST_SIDE = 16  # thinner matrices have too few directions to orthogonalise


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for matrices (Jordan et al. 2024), sized to match Adam's steps.

    `torch.optim.Muon` iterates in bfloat16, which CPUs without that type have to emulate.
    """

    def __init__(self, parameters: list[nn.Parameter], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            alike = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is not None:
                    alike[parameter.shape].append(parameter)
            for parameters in alike.values():
                directions = _orthogonalised(torch.stack(list(map(self._nesterov, parameters))))
                size = 0.2 * max(directions.shape[1:]) ** 0.5
                for parameter, direction in zip(parameters, directions, strict=True):
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    parameter.sub_(direction.reshape_as(parameter), alpha=group["lr"] * size)

    def _nesterov(self, parameter: Tensor) -> Tensor:
        assert parameter.grad is not None
        momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(parameter))
        momentum.lerp_(parameter.grad, 0.05)
        return parameter.grad.lerp(momentum, 0.95).reshape(-1, parameter.shape[-1])


def _orthogonalised(matrices: Tensor) -> Tensor:
    """(b, r, c) with every singular value brought near 1, by Newton-Schulz iteration."""
    tall = matrices.shape[1] > matrices.shape[2]
    x = matrices.mT if tall else matrices
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(
            x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445
        )
    return x.mT if tall else x


def make_optimisers(model: nn.Module, config: OptimiserConfig) -> list[torch.optim.Optimizer]:
    weights = [each for each in model.parameters() if each.ndim > 1]
    matrices = [w for w in weights if config.name == "muon" and min(w.shape[-2:]) >= _SMALLEST_SIDE]
    taken = set(map(id, matrices))
    groups = [
        {"params": [w for w in weights if id(w) not in taken], "weight_decay": config.weight_decay},
        {"params": [each for each in model.parameters() if each.ndim <= 1], "weight_decay": 0.0},
    ]
    adam = torch.optim.AdamW(groups, config.learning_rate, _BETAS, fused=True)
    return [adam, Muon(matrices, config.learning_rate, config.weight_decay)] if matrices else [adam]


def learning_rate(config: OptimiserConfig, step: int, steps: int) -> float:
    if config.schedule == "halving":
        return config.learning_rate * 0.5 ** (3 * step // steps)
    warm_up = (step + 1) / min(100, 1 + steps / 20)
    return config.learning_rate * min(warm_up, 1, (steps - step) / (0.6 * steps))
