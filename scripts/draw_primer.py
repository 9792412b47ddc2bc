"""Draws docs/functional-maps.png from the demo's animal."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from dpfm_core import Shape
from dpfm_core.geometry.arrays import unit
from dpfm_core.matching.lift import lift_values
from dpfm_core.toolkit import fit_similarity, working_surface
from dpfm_runtime.demo import animal_pair
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.reports.masks import true_fmap

CELL, MARGIN, WAVES, FINE = 200, 36, (1, 2, 3, 6, 12), 3  # drawn FINE times as large, then shrunk


def colours(values: np.ndarray) -> np.ndarray:
    values = (values / np.abs(values).max())[..., None]
    return 240 + np.abs(values) * (np.where(values > 0, (178, 24, 43), (33, 102, 172)) - 240)


def painted(shape: Shape, points: np.ndarray, values: np.ndarray) -> Image.Image:
    """`points` lie within 1 of the origin."""
    image = Image.new("RGB", (FINE * CELL,) * 2, "white")
    draw, corners = ImageDraw.Draw(image), points[shape.faces]
    normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    shades = colours(values[shape.faces].mean(axis=1)) * (0.55 + 0.45 * np.abs(normals[:, 2:]))
    for face in np.argsort(corners[..., 2].mean(axis=1)):
        pixels = (corners[face, :, :2] * [0.48, -0.48] + 0.5) * image.width
        draw.polygon(pixels.ravel().tolist(), tuple(shades[face].astype(int).tolist()))
    return image.reduce(FINE)


part, whole, truth = animal_pair()
centred = whole.vertices - whole.vertices.mean(axis=0)
viewed = centred @ np.linalg.svd(centred, full_matrices=False)[2].T
viewed[:, 1] *= -np.sign((viewed[:, 1] ** 3).sum())  # the legs reach furthest
viewed /= np.abs(viewed).max()
known = truth.map >= 0
motion = fit_similarity(part.vertices[known], viewed[truth.map[known]], np.ones(known.sum()))

side = 2 * CELL - MARGIN
picture = Image.new("RGB", (len(WAVES) * CELL + side + 2 * MARGIN, 2 * (CELL + MARGIN)), "white")
pen, font = ImageDraw.Draw(picture), ImageFont.load_default(17)
rows = ("target", whole, viewed), ("source", part, motion(part.vertices))
for row, (name, shape, points) in enumerate(rows):
    made, top = working_surface(shape), row * (CELL + MARGIN)
    for column, wave in enumerate(WAVES):
        values = lift_values(made, made.surface.evecs[:, wave])
        picture.paste(painted(shape, points, values), (column * CELL, top + MARGIN))
        pen.text(((column + 0.5) * CELL, top + 24), f"{name}, wave {wave}", "black", font, "mm")

matcher, left = Matcher("general"), len(WAVES) * CELL + MARGIN
fmap = true_fmap(matcher.prepare(part), matcher.prepare(whole), truth, 20)
matrix = Image.fromarray(colours(fmap).astype(np.uint8))
picture.paste(matrix.resize((side, side), Image.Resampling.NEAREST), (left, 2 * MARGIN))
pen.text((left + side / 2, 24), "C: target waves across, source waves down", "black", font, "mm")
picture.quantize(128).save(Path(__file__).parents[1] / "docs/functional-maps.png", optimize=True)
