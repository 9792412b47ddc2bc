"""Sparse matrices, with no more than the kernels need.

At working resolution, making one of SciPy's takes longer than what is then done with it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dpfm_core.geometry import deferred, kernels


@dataclass(frozen=True, eq=False)
class Sparse:
    """In CSR form, with SciPy's names. Columns are in any order."""

    indptr: np.ndarray  # (n + 1,)
    indices: np.ndarray
    data: np.ndarray

    @classmethod
    def symmetric(cls, edges: np.ndarray, values: np.ndarray, count: int) -> Self:
        """Each edge's value on both sides of the diagonal."""
        indptr, indices, origins = kernels.adjacency(edges, count)
        return cls(indptr, indices, values[origins])  # `take` would widen the indices first

    @classmethod
    def of_edges(cls, points: np.ndarray, edges: np.ndarray) -> Self:
        """A graph to search for shortest paths, with the edges' lengths in single precision."""
        return cls(*kernels.length_graph(points, edges))

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return self.by_entry(np.arange(self.size))

    def by_entry(self, values: np.ndarray) -> np.ndarray:
        """Each row's value, for each of its entries."""
        return np.repeat(values, self.indptr[1:] - self.indptr[:-1])

    def row_sums(self) -> np.ndarray:
        return np.bincount(self.rows, self.data, self.size)

    def holding(self, data: np.ndarray) -> Self:
        """Other values in the same places."""
        return replace(self, data=data)

    def plus_diagonal(self, diagonal: np.ndarray) -> Self:
        """As one more entry in each row; entries in one place add up."""
        ends = self.indptr[1:]
        indices = np.insert(self.indices, ends, np.arange(self.size))
        indptr = self.indptr + np.arange(self.size + 1, dtype=self.indptr.dtype)
        return type(self)(indptr, indices, np.insert(self.data, ends, diagonal))

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        """(m, ...) -> (n, ...)."""
        single = np.result_type(self.data, values, np.float32) == np.float32
        product = kernels.single_product if single else kernels.double_product
        columns = values.reshape(len(values), math.prod(values.shape[1:]))
        result = product(self.indptr, self.indices, self.data, columns)
        return result.reshape(self.size, *values.shape[1:])

    def tocsr(self) -> Any:
        """SciPy's `csr_array`."""
        arrays = self.data, self.indices, self.indptr
        return deferred.csr_array(arrays, shape=(self.size, self.size), copy=True)

    def tocsc(self) -> Any:
        return self.tocsr().tocsc()


def spanning_tree(starts: np.ndarray, ends: np.ndarray, weights: np.ndarray, count: int) -> Any:
    """The lightest edges that join each piece of a graph, as SciPy's `coo_array`."""
    edges = starts.astype(np.int32), ends.astype(np.int32)  # SciPy up to 1.17.0 takes no others
    graph = deferred.csr_array((weights, edges), shape=(count, count))
    return deferred.minimum_spanning_tree(graph).tocoo()
