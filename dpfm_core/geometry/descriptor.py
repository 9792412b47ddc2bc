"""Network inputs that no rotation, translation or mirroring changes.

They are sized for shapes of about unit area. Stored models depend on every column, so a changed
set must get a new name.
"""

import numpy as np
from scipy import sparse

from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.laplacian import Factor

_HEAT_TIMES = np.geomspace(2e-3, 0.3, 8, dtype=np.float32)[:, None]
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
    weights = mass[:, None]
    points = xyz - (mass @ xyz.astype(np.float64) / mass.sum(dtype=np.float64)).astype(np.float32)
    products = normals[:, [0, 1, 2, 0, 0, 1]] * normals[:, [0, 1, 2, 1, 2, 2]]
    signals = np.column_stack([points, normals, products, dot(points, points), boundary / mass])

    scales = []
    factor = Factor(sparse.diags_array(mass.astype(np.float64)) + _STEP * stiffness)
    smoothed = signals
    for steps in range(1, _STEP_COUNTS[-1] + 1):
        smoothed = factor.solve(weights * smoothed)
        if steps in _STEP_COUNTS:
            scales.append(smoothed.T)
    coefficients = (weights * signals).T @ evecs
    scales += [coefficients * np.exp(-evals * time) @ evecs.T for time in _SPECTRAL_TIMES]

    smooth = np.array(scales, np.float32, order="C")  # (scale, signal, n)
    radii = np.sqrt([*np.multiply(_STEP_COUNTS, _STEP), *_SPECTRAL_TIMES], dtype=np.float32)[
        :, None
    ]
    centre, normal, tensor = smooth[:, :3], smooth[:, 3:6], smooth[:, 6:12] ** 2
    offset, outward = centre - points.T, np.ascontiguousarray(normals.T)
    variance = np.maximum(smooth[:, 12] - (centre**2).sum(axis=1), 0)
    at_each_scale = [
        3 * (offset * outward).sum(axis=1) / radii + 1,
        3 * np.sqrt((offset**2).sum(axis=1)) / radii - 1.5,
        3 * (normal * outward).sum(axis=1) - 1.5,
        3 * np.sqrt((normal**2).sum(axis=1)) - 1.5,
        6 * (tensor.sum(axis=1) + tensor[:, 3:].sum(axis=1)) - 3,  # flat, tube or ball
        3 * (np.sqrt(variance) / radii - 1.4),
        2 * np.tanh(4 * radii * smooth[:, 13]),
    ]
    heat = np.exp(-_HEAT_TIMES * evals) @ (evecs**2).T
    rows = [
        2 * np.log(heat / (1 + 1 / (4 * np.pi * _HEAT_TIMES)) + 1e-6),
        8 * (length(points) - 0.3),
        6 * dot(points, normals),
        np.stack(at_each_scale, axis=1).reshape(-1, len(points)),
    ]
    return np.ascontiguousarray(np.vstack(rows).clip(-8, 8).T, np.float32)
