"""A learned power spectrum and bispectrum of a patch."""

import torch
from torch import Tensor, nn

from dpfm_plugins.local_features import Harmonics

_VALUES = 25  # in each harmonic of a patch
_SOFTNESS = 0.05  # keeps the roots smooth on a featureless patch
Complex = tuple[Tensor, Tensor]


class HarmonicsModule(nn.Module):
    """Turning a patch by an angle multiplies harmonic k by exp(i k angle). A product whose orders
    sum to zero therefore stays, and its imaginary part tells a patch from its mirror image."""

    def __init__(self, options: Harmonics, features: int) -> None:
        super().__init__()
        channels, width = options.channels, options.width
        self.constant = nn.Linear(_VALUES, 2 * channels)
        # For each harmonic, the real and imaginary weights of two complex mixtures.
        self.mixtures = nn.ModuleList(
            nn.Linear(_VALUES, 4 * channels, bias=False) for _ in range(3)
        )
        self.layers = nn.Sequential(
            nn.Linear(15 * channels, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, features),
        )

    def forward(self, patches: Tensor) -> Tensor:  # (m, 7 * 25) -> (m, features)
        constant, *parts = patches.split(_VALUES, dim=1)
        firsts, seconds, sizes = [], [], []
        for mixture, cosines, sines in zip(self.mixtures, parts[::2], parts[1::2], strict=True):
            (a, b), (c, d) = mixture(cosines).chunk(2, dim=1), mixture(sines).chunk(2, dim=1)
            real, imaginary = a - d, b + c
            size = (real * real + imaginary * imaginary + _SOFTNESS**2).sqrt()
            shrink = size.rsqrt()  # so that a product of two grows as the patch's relief does
            first, second = zip(
                *((x * shrink).chunk(2, dim=1) for x in (real, imaginary)), strict=True
            )
            firsts.append(first)
            seconds.append(second)
            sizes.append(size.chunk(2, dim=1)[0])
        products = [
            *map(_against, firsts, seconds),
            _against(_times(firsts[0], seconds[0]), firsts[1]),
            _against(_times(firsts[0], seconds[1]), firsts[2]),
        ]
        invariants = [self.constant(constant), *sizes, *(x for pair in products for x in pair)]
        return self.layers(torch.cat(invariants, dim=1))


def _times(x: Complex, y: Complex) -> Complex:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def _against(x: Complex, y: Complex) -> Complex:
    """x times the conjugate of y."""
    return x[0] * y[0] + x[1] * y[1], x[1] * y[0] - x[0] * y[1]
