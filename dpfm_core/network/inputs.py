"""One shape as the head sees it."""

from typing import NamedTuple

from torch import Tensor


class HeadInput(NamedTuple):
    """Extracted features, and the `Surface` fields of the same names."""

    features: Tensor  # (n, c)
    xyz: Tensor
    normals: Tensor
    mass: Tensor
    evals: Tensor
    evecs: Tensor
    samples: Tensor
    sample_neighbours: Tensor
    sample_weights: Tensor

    def at_samples(self, values: Tensor) -> Tensor:  # (n, ...) -> (m, ...)
        return values.index_select(0, self.samples)

    def spread(self, values: Tensor) -> Tensor:  # (m, c) -> (n, c)
        first, second, third = (
            values.index_select(0, self.sample_neighbours[:, j]) * self.sample_weights[:, j : j + 1]
            for j in range(3)
        )
        return first + second + third
