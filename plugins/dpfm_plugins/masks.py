"""Masks for the functional map: rows follow the source's eigenvalues, columns the target's.

They use only operations that tensors and NumPy arrays share, so plots can call them without torch.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

if TYPE_CHECKING:
    from torch import Tensor


def _relative(source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """A column and a row of eigenvalues, over the largest of them all."""
    largest = source[-1:].clip(min=target[-1:]).clip(min=1e-12)
    return source.clip(min=0)[:, None] / largest, target.clip(min=0)[None, :] / largest


@dataclass(frozen=True)
class Laplacian:
    """Squared difference of eigenvalues: commutativity with the Laplacian (Donati et al. 2020)."""

    def __call__(self, source_evals: Tensor, target_evals: Tensor) -> Tensor:
        source, target = _relative(source_evals, target_evals)
        return (source - target) ** 2


@dataclass(frozen=True)
class Resolvent:
    """Commutativity with the Laplacian's resolvent (Ren et al. 2019); the paper's choice."""

    gamma: Annotated[float, Field(gt=0)] = 0.5

    def __call__(self, source_evals: Tensor, target_evals: Tensor) -> Tensor:
        source, target = (each**self.gamma for each in _relative(source_evals, target_evals))
        real = source / (source**2 + 1) - target / (target**2 + 1)
        imaginary = 1 / (source**2 + 1) - 1 / (target**2 + 1)
        return real**2 + imaginary**2


@dataclass(frozen=True)
class Slanted:
    """Distance from a diagonal whose slope is the estimated rank over k (Rodola et al. 2017)."""

    sigma: Annotated[float, Field(ge=0)] = 0.03

    def __call__(self, source_evals: Tensor, target_evals: Tensor) -> Tensor:
        zero = source_evals * 0
        index = (zero + 1).cumsum(0) - 1
        # The diagonal passes through the last eigenvalue that both spectra reach.
        down = (zero + (source_evals <= target_evals[-1:])).sum().clip(min=1)
        across = (zero + (target_evals <= source_evals[-1:])).sum().clip(min=1)
        row, column = index[:, None], index[None, :]
        distance = abs(row * across - column * down) / (down**2 + across**2) ** 0.5
        decay = 2.718281828459045 ** (-self.sigma * (row**2 + column**2) ** 0.5)
        return (decay * distance) ** 2 / (len(index) / 4) ** 2  # on the scale of the other masks


MASKS = {"laplacian": Laplacian, "resolvent": Resolvent, "slanted": Slanted}
