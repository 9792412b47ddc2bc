"""A four-level U-Net of submanifold sparse convolutions (Graham et al. 2018)."""

import logging
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from dpfm_core.toolkit import DESCRIPTOR_COUNT
from dpfm_plugins.extractors import SparseUnet
from dpfm_plugins.extractors.sparse_convolution import Convolutions, TableConvolutions, gathered
from dpfm_plugins.extractors.sparse_voxels import LEVELS

_POINT_WIDTH = 96


class Layer(nn.Module):
    """Norm, ReLU, convolution. The norm is per voxel: statistics over a shape change with a cut."""

    def __init__(self, offsets: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(inputs)
        self.kernel = nn.Parameter(
            torch.randn(offsets, inputs, outputs) / (offsets * inputs) ** 0.5
        )

    def forward(self, x: Tensor, convolve: Callable[..., Tensor], level: int) -> Tensor:
        return convolve(functional.relu(self.norm(x)), self.kernel, level)


class Level(nn.Module):
    """A residual block, then the trip through all coarser levels and one more convolution."""

    def __init__(self, widths: tuple[int, ...], number: int = 0) -> None:
        super().__init__()
        self.number = number
        width = widths[number]
        self.first, self.second = Layer(27, width, width), Layer(27, width, width)
        self.coarser = Level(widths, number + 1) if number + 1 < len(widths) else None
        if self.coarser is not None:
            self.down = Layer(8, width, widths[number + 1])
            self.up = Layer(8, widths[number + 1], width)
            self.join = nn.Linear(2 * width, width)
            self.third = Layer(27, width, width)

    def forward(self, x: Tensor, grid: Convolutions) -> Tensor:
        level = self.number
        x = x + self.second(self.first(x, grid.same, level), grid.same, level)
        if self.coarser is None:
            return x
        context = self.coarser(self.down(x, grid.down, level + 1), grid)
        x = self.join(torch.cat([x, 2 * self.up(context, grid.up, level + 1)], dim=1))
        return x + self.third(x, grid.same, level)


class SparseUnetModule(nn.Module):
    def __init__(self, options: SparseUnet, features: int) -> None:
        super().__init__()
        width, extra = options.widths[0], DESCRIPTOR_COUNT if options.descriptors else 0
        self.first = nn.Linear(9 + extra, width)
        self.unet = Level(options.widths)
        self.norm = nn.LayerNorm(width)
        self.hidden = nn.Linear(width + 6 + extra, _POINT_WIDTH)
        self.last = nn.Linear(_POINT_WIDTH, features)
        self._minkowski = _minkowski() if options.engine == "minkowski" else None
        self.input_names = [
            *("point_inputs", "voxel_inputs", "corners", "corner_weights"),
            *(f"neighbours_{level}" for level in range(LEVELS)),
            *(f"{name}_{level}" for name in ("children", "parents") for level in range(1, LEVELS)),
            *(["descriptors"] if options.descriptors else []),
            *(["voxels"] if self._minkowski else []),
        ]

    def forward(self, **arrays: Tensor) -> Tensor:
        grid: Convolutions = TableConvolutions(arrays)
        if self._minkowski and not torch.onnx.is_in_onnx_export():
            grid = self._minkowski(arrays["voxels"])
        x = self.norm(self.unet(self.first(arrays["voxel_inputs"]), grid))
        # Interpolation and the point's own inputs tell apart the points of one voxel.
        x = (gathered(x, arrays["corners"]) * arrays["corner_weights"][..., None]).sum(dim=1)
        own = [arrays[name] for name in ("point_inputs", "descriptors") if name in arrays]
        return self.last(functional.relu(self.hidden(torch.cat([x, *own], dim=1))))


def _minkowski() -> Callable[[Tensor], Convolutions] | None:
    try:
        from dpfm_plugins.extractors.sparse_minkowski import MinkowskiConvolutions
    except ImportError as error:
        logging.getLogger("dpfm").warning(
            "sparse_unet: MinkowskiEngine cannot be imported (%s); the same weights run in PyTorch",
            str(error).partition("\n")[0],
        )
        return None
    return MinkowskiConvolutions
