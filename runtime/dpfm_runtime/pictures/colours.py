"""Colours that tell points apart and never come near the grey that means "no match"."""

import numpy as np

GREY, FAINT = (190, 190, 190), (222, 222, 222)
TARGET, FLAW = (226, 200, 164), (170, 30, 220)  # in the picture of a fit

# Oklab to linear sRGB (Ottosson 2020): a linear map, a cube, and another linear map.
_LAB_TO_CONES = np.array([[1, 0.39634, 0.21580], [1, -0.10556, -0.06385], [1, -0.08948, -1.29149]])
_CONES_TO_RGB = np.array(
    [[4.07674, -3.30771, 0.23097], [-1.26844, 2.60976, -0.34132], [-0.00420, -0.70342, 1.70761]]
)


def _from_oklch(lightness: np.ndarray, chroma: np.ndarray, turns: np.ndarray) -> np.ndarray:
    angle = 2 * np.pi * turns
    lab = np.column_stack([lightness, chroma * np.cos(angle), chroma * np.sin(angle)])
    linear = np.clip((lab @ _LAB_TO_CONES.T) ** 3 @ _CONES_TO_RGB.T, 0, 1)
    return np.rint(255 * linear ** (1 / 2.2)).astype(np.uint8)


def _unit_range(values: np.ndarray, typical: np.ndarray) -> np.ndarray:
    low, high = typical.min(axis=0), typical.max(axis=0)
    return np.clip((values - low) / np.where(high > low, high - low, 1), 0, 1)


def position_colours(points: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """(n, 3) uint8, smooth in the points; the whole palette is spent on the box of `typical`."""
    x, y, z = _unit_range(points, typical).T
    if np.ptp(typical[:, 0]) > 1.3 * np.ptp(typical[:, 1]):
        x, y = y, x
    return _from_oklch(0.74 + 0.2 * (x - 0.5), 0.12 + 0.07 * z, 0.98 - 0.7 * y - 0.45 * x)


def darkened(colours: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Nearly black where `levels` are well below 1, and unchanged where they are well above."""
    return (colours * np.interp(levels, [0.6, 1.3], [0.2, 1])[:, None]).astype(np.uint8)


def value_colours(values: np.ndarray) -> np.ndarray:
    """(n, 3) uint8 from dark violet for the least to yellow for the greatest."""
    finite = np.isfinite(values)
    typical = values[finite] if finite.any() else np.zeros(1)
    level = _unit_range(np.where(finite, values, 0), typical)
    colours = _from_oklch(0.35 + 0.55 * level, np.full(len(level), 0.15), 0.85 - 0.56 * level)
    colours[~finite] = GREY
    return colours


def residual_colours(levels: np.ndarray) -> np.ndarray:
    """(n, 3) uint8 from blue at 0 through yellow to red from 1; grey for nan."""
    level = np.clip(np.nan_to_num(levels), 0, 1)
    lightness = np.interp(level, [0, 0.6, 1], [0.72, 0.88, 0.6])
    colours = _from_oklch(lightness, 0.12 + 0.08 * level, 0.68 - 0.6 * level)
    colours[np.isnan(levels)] = GREY
    return colours


def signed_colours(levels: np.ndarray) -> np.ndarray:
    """(n, 3) uint8 from blue at -1 through white to red at 1."""
    level = np.abs(levels).clip(0, 1)
    return _from_oklch(0.94 - 0.36 * level, 0.19 * level, np.where(levels < 0, 0.72, 0.08))


def label_colours(codes: np.ndarray) -> np.ndarray:
    """(n, 3) uint8; steps of the golden angle keep consecutive codes far apart."""
    return _from_oklch(0.6 + 0.11 * (codes % 3), np.full(len(codes), 0.16), codes * 0.381966)
