"""Single precision, whose steps are half a metre at a map's northing of five million."""

import logging

import numpy as np

_COARSEST_STEP = 0.01  # of the distance between neighbouring points
_SAMPLES = 10_000


def centre_if_too_far(vertices: np.ndarray) -> np.ndarray | None:
    """(3,) float32: the shape's middle, if float32 cannot keep its points apart that far out."""
    some = vertices[:: len(vertices) // _SAMPLES + 1].astype(np.float64)
    some = some[np.isfinite(some).all(axis=1)]
    if len(some) == 0:
        return None
    centre = np.median(some, axis=0)  # not the mean: scanners put missed points at the origin
    radius = np.median(np.linalg.norm(some - centre, axis=1))
    spacing = radius * np.sqrt(4 * np.pi / len(vertices))  # as on a sphere
    is_too_far = rounding_step(centre) > _COARSEST_STEP * spacing > 0
    return centre.astype(np.float32) if is_too_far else None


def rounding_step(point: np.ndarray) -> float:
    return float(np.spacing(np.float32(np.abs(point).max())))


def warn_if_rounded(vertices: np.ndarray, name: str) -> None:
    """For a library that reads in single precision, whatever digits the file has."""
    if (centre := centre_if_too_far(vertices)) is not None:
        logging.getLogger("dpfm").warning(
            "%s: is read in single precision, whose steps are %.2g this far from the origin; "
            "save it as .ply or .obj to keep its detail",
            *(name, rounding_step(centre)),
        )
