"""Sparse convolutions as a gather and a matrix product, which run anywhere and export to ONNX."""

from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor


class Convolutions(Protocol):
    """On one shape's voxels. Kernels are (offsets, in, out), as MinkowskiEngine stores them."""

    def same(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        """Size 3, within `level`."""

    def down(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        """Size 2 and stride 2, from `level - 1` to `level`."""

    def up(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        """Its transpose, from `level` to `level - 1`."""


def gathered(x: Tensor, table: Tensor) -> Tensor:
    """(m, c), (q, j) -> (q, j, c), with zeros for empty voxels."""
    rows = torch.cat([x.new_zeros(1, x.shape[1]), x]).index_select(0, table.flatten())
    return rows.reshape(-1, table.shape[1], x.shape[1])


class TableConvolutions:
    def __init__(self, tables: Mapping[str, Tensor]) -> None:
        self._tables = tables

    def same(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        return gathered(x, self._tables[f"neighbours_{level}"]).flatten(1) @ kernel.flatten(0, 1)

    def down(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        return gathered(x, self._tables[f"children_{level}"]).flatten(1) @ kernel.flatten(0, 1)

    def up(self, x: Tensor, kernel: Tensor, level: int) -> Tensor:
        octants = x[None] @ kernel  # (8, m', out)
        return octants.flatten(0, 1).index_select(0, self._tables[f"parents_{level}"])
