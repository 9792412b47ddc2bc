"""A shape fitted to itself as a mirror image: its plane of symmetry, and how far it departs."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dpfm_core.geometry.arrays import length

if TYPE_CHECKING:
    from dpfm_runtime.results.registration import Registration


class Symmetry(NamedTuple):
    point: np.ndarray  # (3,) on the plane
    normal: np.ndarray  # (3,)
    asymmetry: np.ndarray  # (n,) from each vertex's reflection to its twin; nan if it has none


def symmetry_of(registration: "Registration") -> Symmetry | None:
    own, paired = registration.source.vertices, registration.has_counterpart
    is_itself = np.array_equal(own, registration.target.vertices, equal_nan=True)
    if not (registration.mirrored and is_itself and paired.any()):
        return None
    twins = registration.on_target.blend(own)
    point = (own + twins)[paired].mean(axis=0) / 2
    # The normal that makes the squared distances least: they are a quadratic form in it.
    products = (own - point)[paired].T @ (twins - point)[paired]
    normal = np.linalg.eigh(products + products.T)[1][:, 0]
    normal *= np.sign(normal[np.abs(normal).argmax()])
    reflected = own - 2 * np.outer((own - point) @ normal, normal)
    return Symmetry(point, normal, np.where(paired, length(reflected - twins), np.nan))
