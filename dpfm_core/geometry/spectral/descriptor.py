"""Network inputs that no rotation, translation or mirroring changes.

They are sized for shapes of about unit area. Stored models depend on every column, so a changed
set must get a new name.
"""

import numpy as np

from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.geometry.spectral.laplacian import Factor

# From the finest scale that 64 eigenvectors resolve to the whole shape.
_HEAT_TIMES = np.geomspace(2e-3, 0.3, 8, dtype=np.float32)[:, None]
_STEP = 3e-4  # one implicit diffusion step, for scales finer than the eigenbasis resolves
_STEP_COUNTS = (1, 2, 4, 8)  # doubling, up to where the eigenbasis takes over
_SPECTRAL_TIMES = (6e-3, 2e-2, 6e-2)  # radii from a limb's to a trunk's
_CUES_PER_SCALE, _GLOBAL_CUES = 7, 2
_SCALES = len(_STEP_COUNTS) + len(_SPECTRAL_TIMES)
DESCRIPTOR_COUNT = len(_HEAT_TIMES) + _CUES_PER_SCALE * _SCALES + _GLOBAL_CUES

# Gains and middles bring each cue to about zero mean and unit spread.
_GAIN = 3  # for a cue that ranges over about 0 to 1
_MIDDLE = 1.5  # half of that range, after the gain
_SINKING_SHIFT = 1  # a convex surface sinks when smoothed, so that cue is mostly negative
_FLATNESS_GAIN, _FLATNESS_MIDDLE = 6, 3  # 1/3 on a ball, 1/2 on a tube, 1 on a plane
_USUAL_SPREAD = 1.4  # radii; 2 on a plane, and less where the surface curls up
_BOUNDARY_GAIN, _BOUNDARY_SHARPNESS = 2, 4  # saturates, so a ragged edge looks like a clean one
_HEAT_GAIN, _LEAST_HEAT = 2, 1e-6  # on its logarithm, relative to a plane's
_RADIUS_GAIN, _USUAL_RADIUS = 8, 0.3  # from the centroid, on a shape of unit area
_FACING_GAIN = 6  # the same offset, along the normal
_LIMIT = 8  # so that a degenerate cell cannot swamp the network


def descriptors(
    xyz: np.ndarray,
    normals: np.ndarray,
    mass: np.ndarray,
    boundary: np.ndarray,
    stiffness: Sparse,
    evals: np.ndarray,
    evecs: np.ndarray,
) -> np.ndarray:
    """(n, DESCRIPTOR_COUNT) float32, each column of about unit size."""
    points = xyz - (mass @ xyz.astype(np.float64) / mass.sum(dtype=np.float64)).astype(np.float32)
    products = normals[:, [0, 1, 2, 0, 0, 1]] * normals[:, [0, 1, 2, 1, 2, 2]]
    signals = np.vstack([points.T, normals.T, products.T, dot(points, points), boundary / mass])

    scales = []
    factor = Factor(stiffness.holding(_STEP * stiffness.data).plus_diagonal(mass))
    smoothed = signals
    for steps in range(1, _STEP_COUNTS[-1] + 1):
        smoothed = factor.solve(mass * smoothed)
        if steps in _STEP_COUNTS:
            scales.append(smoothed)
    coefficients = (mass * signals) @ evecs
    scales += [coefficients * np.exp(-evals * time) @ evecs.T for time in _SPECTRAL_TIMES]

    smooth = np.array(scales, np.float32, order="C")  # (scale, signal, n)
    radii = np.sqrt([*np.multiply(_STEP_COUNTS, _STEP), *_SPECTRAL_TIMES], dtype=np.float32)[
        :, None
    ]
    centre, normal, tensor = smooth[:, :3], smooth[:, 3:6], smooth[:, 6:12] ** 2
    square, rim = smooth[:, 12], smooth[:, 13]
    offset, outward = centre - points.T, np.ascontiguousarray(normals.T)
    variance = np.maximum(square - (centre**2).sum(axis=1), 0)
    at_each_scale = [
        _GAIN * (offset * outward).sum(axis=1) / radii + _SINKING_SHIFT,
        _GAIN * np.sqrt((offset**2).sum(axis=1)) / radii - _MIDDLE,
        _GAIN * (normal * outward).sum(axis=1) - _MIDDLE,
        _GAIN * np.sqrt((normal**2).sum(axis=1)) - _MIDDLE,
        _FLATNESS_GAIN * (tensor.sum(axis=1) + tensor[:, 3:].sum(axis=1)) - _FLATNESS_MIDDLE,
        _GAIN * (np.sqrt(variance) / radii - _USUAL_SPREAD),
        _BOUNDARY_GAIN * np.tanh(_BOUNDARY_SHARPNESS * radii * rim),
    ]
    heat = np.exp(-_HEAT_TIMES * evals) @ (evecs**2).T
    rows = [
        _HEAT_GAIN * np.log(heat / (1 + 1 / (4 * np.pi * _HEAT_TIMES)) + _LEAST_HEAT),
        _RADIUS_GAIN * (length(points) - _USUAL_RADIUS),
        _FACING_GAIN * dot(points, normals),
        np.stack(at_each_scale, axis=1).reshape(-1, len(points)),
    ]
    return np.ascontiguousarray(np.vstack(rows).clip(-_LIMIT, _LIMIT).T, np.float32)
