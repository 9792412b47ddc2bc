"""The same convolutions on MinkowskiEngine 0.5, with the caller's kernels and order of voxels."""

from typing import Any, NamedTuple

import MinkowskiEngine
import torch
from torch import Tensor
from torch.nn import functional


class _Level(NamedTuple):
    key: Any
    ranks: Tensor  # (m,) our row of each of the engine's


def _level(tensor: Any) -> _Level:
    ranks = torch.unique(tensor.C, dim=0, return_inverse=True)[1]  # ours are in sorted order
    return _Level(tensor.coordinate_map_key, ranks.to(tensor.F.device))


class MinkowskiConvolutions:
    def __init__(self, voxels: Tensor) -> None:
        coordinates = functional.pad(voxels, (1, 0)).int()  # the batch number comes first
        blank = torch.zeros(len(voxels), 1, device=voxels.device)
        finest = MinkowskiEngine.SparseTensor(blank, coordinates=coordinates)
        self._manager = finest.coordinate_manager
        self._levels = {0: _level(finest)}

    def same(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        return self._convolve(x, kernel, level, level)

    def down(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        return self._convolve(x, kernel, level - 1, level)

    def up(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        return self._convolve(x, kernel, level, level - 1)

    def _convolve(self, x: Tensor, kernel: Tensor, start: int, end: int) -> Tensor:
        # A transposed convolution lands on the voxels that the manager has at that stride.
        kind = "MinkowskiConvolutionTranspose" if end < start else "MinkowskiConvolution"
        size, stride = (3, 1) if end == start else (2, 2)
        with torch.random.fork_rng(devices=[]):  # the layer draws weights that are not used
            layer = getattr(MinkowskiEngine, kind)(
                *kernel.shape[1:], kernel_size=size, stride=stride, bias=False, dimension=3
            )
        layer.kernel = kernel
        key, ranks = self._levels[start]
        tensor = MinkowskiEngine.SparseTensor(
            x[ranks].to(kernel.dtype), coordinate_map_key=key, coordinate_manager=self._manager
        )
        with torch.autocast(x.device.type, enabled=False):
            result = layer(tensor)
        if end not in self._levels:
            self._levels[end] = _level(result)
        return result.F[self._levels[end].ranks.argsort()]
