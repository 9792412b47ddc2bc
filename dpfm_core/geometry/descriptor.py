"""Network inputs that no rotation, translation or mirroring changes.

They are sized for shapes of about unit area. Stored models depend on every column, so a changed
set must get a new name.
"""

import numpy as np
from scipy import sparse

from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.laplacian import Factor

_HEAT_TIMES = np.geomspace(2e-3, 0.3, 8)
_STEP = 3e-4  # one implicit diffusion step, for scales finer than the eigenbasis resolves
_STEP_COUNTS = (1, 2, 4, 8)
_SPECTRAL_TIMES = (6e-3, 2e-2, 6e-2)
DESCRIPTOR_COUNT = len(_HEAT_TIMES) + 7 * (len(_STEP_COUNTS) + len(_SPECTRAL_TIMES)) + 2


def descriptors(
    xyz: np.ndarray,
    normals: np.ndarray,
    mass: np.ndarray,
    boundary: np.ndarray,
    stiffness: sparse.sparray,
    evals: np.ndarray,
    evecs: np.ndarray,
) -> np.ndarray:
    """(n, DESCRIPTOR_COUNT) float32, each column of about unit size."""
    weights = mass.astype(np.float64)[:, None]
    points = xyz - (weights * xyz).sum(axis=0) / weights.sum()
    heat = evecs**2 @ np.exp(-evals[:, None] * _HEAT_TIMES)
    columns = [
        2 * np.log(heat / (1 + 1 / (4 * np.pi * _HEAT_TIMES)) + 1e-6),
        8 * (length(points) - 0.3),
        6 * dot(points, normals),
    ]
    products = (normals[:, :, None] * normals[:, None, :]).reshape(-1, 9)[:, [0, 4, 8, 1, 2, 5]]
    signals = np.column_stack([points, normals, products, dot(points, points), boundary / mass])

    scales = []
    factor = Factor(sparse.diags_array(weights[:, 0]) + _STEP * stiffness)
    smoothed = signals
    for steps in range(1, _STEP_COUNTS[-1] + 1):
        smoothed = factor.solve(weights * smoothed)
        if steps in _STEP_COUNTS:
            scales.append((steps * _STEP, smoothed))
    coefficients = evecs.T @ (weights * signals)
    scales += [(t, evecs @ (np.exp(-evals * t)[:, None] * coefficients)) for t in _SPECTRAL_TIMES]

    for time, smooth in scales:
        radius = np.sqrt(time)
        centre, normal, tensor = smooth[:, :3], smooth[:, 3:6], smooth[:, 6:12]
        offset = (centre - points) / radius
        spread = np.sqrt(np.maximum(smooth[:, 12] - dot(centre, centre), 0)) / radius
        columns += [
            3 * dot(offset, normals) + 1,
            3 * length(offset) - 1.5,
            3 * dot(normal, normals) - 1.5,
            3 * length(normal) - 1.5,
            6 * (tensor**2 @ [1, 1, 1, 2, 2, 2]) - 3,  # flat, tube or ball
            3 * (spread - 1.4),
            np.tanh(4 * radius * smooth[:, 13]) * 2,
        ]
    return np.clip(np.column_stack(columns), -8, 8).astype(np.float32)
