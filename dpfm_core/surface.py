"""What networks and refinements see of a shape."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Surface:
    """A cleaned, scaled shape at the model's working resolution: n points, K eigenpairs.

    Real arrays are float32 and indices int64. An extractor receives any of these fields by
    naming it as a parameter of its `forward`.
    """

    xyz: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3) unit, outward
    mass: np.ndarray  # (n,) area of each point
    evals: np.ndarray  # (K,) Laplacian eigenvalues, ascending
    evecs: np.ndarray  # (n, K) orthonormal under `mass`
    grad_x: np.ndarray  # (n, K) gradient of each eigenvector in a right-handed tangent frame
    grad_y: np.ndarray  # (n, K)
    descriptors: np.ndarray  # (n, DESCRIPTOR_COUNT) unchanged by rotation and translation
    edges: np.ndarray  # (e, 2) neighbouring points, each pair once
    samples: np.ndarray  # (m,) the well-spread points that attention runs on
    sample_neighbours: np.ndarray  # (n, 3) positions in `samples` of the nearest three
    sample_weights: np.ndarray  # (n, 3) their interpolation weights; rows sum to 1
