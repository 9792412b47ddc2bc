"""A match as a shaded still image."""

import unicodedata
from dataclasses import replace

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import uniform_filter

from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.transfer import weld
from dpfm_runtime.pictures.colours import FAINT, FLAW, TARGET, residual_colours
from dpfm_runtime.pictures.discs import CORNERS, disc_mesh
from dpfm_runtime.pictures.fitted import fitted_figure, full_scale, in_view
from dpfm_runtime.pictures.landmarks import CORRECTED, ShownLandmarks
from dpfm_runtime.pictures.raster import corner_weights, nearest_faces
from dpfm_runtime.pictures.scene import Figure, Marks, stage
from dpfm_runtime.pictures.view import some
from dpfm_runtime.results.registration import Registration

_PANEL = 640  # pixels a side, for each shape
_SMALL_PANEL = 280
_CAPTION_HEIGHT = 64
_LETTERS = 1125  # over the font's size: how many fit in a panel
_SUPERSAMPLING = 2
_DOT = 4  # pixels a side, for a point that was set aside
_BURIED = 0.007  # of a panel; a landmark that is deeper under the surface is behind it
_INKS = {"": "#111", CORRECTED: "#0a7a34"}
_CLOUD_POINTS = 60_000
_PIXELS_AT_ONCE = 200_000
_KEY_LIGHT = np.array([-0.4, 0.5, 0.768])
_HIGHLIGHT = np.array([-0.213, 0.266, 0.94])  # halfway between the key light and the viewer


def render_match(
    source: Shape,
    target: Shape,
    map: np.ndarray,
    source_overlap: np.ndarray,
    target_overlap: np.ndarray,
    marks: Marks | None = None,
) -> Image.Image:
    """Source left, target right; matching points share a colour, and the rest is grey."""
    figures = stage(source, target, map, source_overlap, target_overlap, marks)
    reach = max(np.abs(figure.points[:, :2]).max() for figure in figures) or 1.0
    image = Image.new("RGB", (2 * _PANEL, _PANEL + _CAPTION_HEIGHT), "white")
    for column, (role, figure) in enumerate(zip(["source", "target"], figures, strict=True)):
        _paste(image, column, figure, 0.94 / reach, figure.name, f"{role}: {figure.summary}")
    return image


def render_registration(registration: Registration) -> Image.Image:
    """The fitted source by its distance from the target, the target, and both in one place."""
    source, target = registration.source, registration.target
    found = registration.on_target.nearest_vertices(target)
    left, right = stage(source, target, found, registration.has_counterpart, registration.covered)
    flawed = registration.folded | registration.crossing
    fitted = fitted_figure(registration, left, right)
    points = in_view(registration.vertices, target, right) * left.shown[:, None]
    fitted = replace(fitted, points=np.nan_to_num(points))
    fitted.colours[source.faces[flawed]] = FLAW
    right.colours[right.inside] = TARGET
    every = np.vstack([each.points[each.shown] for each in (fitted, right)])
    centre = (every.min(axis=0) + every.max(axis=0)) / 2
    fitted, right = (replace(each, points=each.points - centre) for each in (fitted, right))
    zoom = 0.94 / (np.abs(every - centre)[:, :2].max() or 1.0)

    counts = registration.folded.sum(), registration.crossing.sum()
    distances = f"{registration.residual:.3g}, at most {registration.largest_distance:.3g}"
    key = f"red: {full_scale(registration):g} from the target; grey: no counterpart"
    panels = [
        (fitted, f"{left.name}, fitted", key),
        (right, right.name, f"distance {distances}"),
        (_together(fitted, right), "both", "{:,} folded and {:,} crossing triangles (violet)"),
    ]
    image = Image.new("RGB", (len(panels) * _PANEL, _PANEL + _CAPTION_HEIGHT), "white")
    for column, (figure, title, remark) in enumerate(panels):
        _paste(image, column, figure, zoom, title, remark.format(*counts))
    return image


def _together(first: Figure, second: Figure) -> Figure:
    (a, a_faces, a_colours), (b, b_faces, b_colours) = _triangles(first), _triangles(second)
    points, faces = np.vstack([a, b]), np.vstack([a_faces, b_faces + len(a)])
    every = np.ones(len(points), bool)
    return Figure("", points, every, faces, every, np.vstack([a_colours, b_colours]), ~every)


def _paste(
    image: Image.Image, column: int, figure: Figure, zoom: float, title: str, remark: str
) -> None:
    panel = _drawn(figure, _PANEL * _SUPERSAMPLING, zoom)[0]
    image.paste(Image.fromarray(panel).reduce(_SUPERSAMPLING), (column * _PANEL, 0))
    centre = (column + 0.5) * _PANEL
    _write(image, (centre, _PANEL + 14), title, 20, "#202428")
    _write(image, (centre, _PANEL + 40), remark, 15, "#606870")


def render_fit(registration: Registration, map: np.ndarray, marks: ShownLandmarks) -> Image.Image:
    """A small image: the fitted source by its residual, then the target with its landmarks."""
    target, overlaps = registration.target, (registration.has_counterpart, registration.covered)
    left, right = stage(registration.source, target, map, *overlaps)
    right.colours[right.inside] = TARGET
    figures = fitted_figure(registration, left, right), right
    zoom = 0.94 / (max(np.abs(figure.points[:, :2]).max() for figure in figures) or 1.0)
    size = _SMALL_PANEL * _SUPERSAMPLING
    (fitted, _), (plain, depth) = (_drawn(figure, size, zoom) for figure in figures)
    image = Image.fromarray(np.hstack([fitted, plain]))
    places = _on_screen(in_view(marks.on_target, target, right), size, zoom)
    for (x, y, z), state in zip(places, marks.states, strict=True):
        if 0 <= x < size and 0 <= y < size:
            # The deepest pixel around, since the surface may be steep there.
            front = depth[max(int(y) - 1, 0) : int(y) + 3, max(int(x) - 1, 0) : int(x) + 3].max()
            if z / size <= front + _BURIED:
                box = [size + x - 6, y - 6, size + x + 6, y + 6]
                ImageDraw.Draw(image).ellipse(box, _INKS.get(state, "#ff6a00"), "white", 2)
    return image.reduce(_SUPERSAMPLING)


def render_errors(
    source: Shape, target: Shape, true_map: np.ndarray, errors: np.ndarray, full: float
) -> Image.Image:
    """The source from both sides, blue with no error and red from `full`; grey for nan."""
    known = true_map >= 0
    front = stage(source, target, true_map, known, np.ones(len(target.vertices)))[0]
    front = replace(front, colours=residual_colours(errors / full))
    back = replace(front, points=front.points * [-1, 1, -1])
    size, zoom = _SMALL_PANEL * _SUPERSAMPLING, 0.94 / (np.abs(front.points[:, :2]).max() or 1.0)
    return Image.fromarray(np.hstack([_drawn(each, size, zoom)[0] for each in (front, back)]))


def _write(image: Image.Image, at: tuple[float, float], text: str, size: int, ink: str) -> None:
    # Pillow's built-in font has little beyond ASCII.
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
    )
    plain = letters.encode("ascii", "replace").decode()
    if len(plain) > (most := _LETTERS // size):
        plain = f"{plain[: most // 2 - 2]}...{plain[2 - most // 2 :]}"
    ImageDraw.Draw(image).text(at, plain, ink, ImageFont.load_default(size), anchor="mm")


def _triangles(figure: Figure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if len(figure.faces):
        return figure.points, figure.faces, figure.colours
    shown = np.flatnonzero(figure.shown)
    shown = shown[some(len(shown), _CLOUD_POINTS)]
    distinct, rows = weld(figure.points[shown])
    colours = np.empty((len(distinct), 3), np.uint8)
    colours[rows] = figure.colours[shown]
    return *disc_mesh(distinct), np.repeat(colours, CORNERS, axis=0)


def _on_screen(points: np.ndarray, size: int, zoom: float) -> np.ndarray:
    return points * [1, -1, -1] * (zoom * size / 2) + (size - 1) / 2


def _drawn(figure: Figure, size: int, zoom: float) -> tuple[np.ndarray, np.ndarray]:
    """(size, size, 3) uint8 on white, and each pixel's depth in panels; infinite if it is empty."""
    points, faces, colours = _triangles(figure)
    screen = _on_screen(points, size, zoom)
    face_at = nearest_faces(screen, faces, size, size)
    canvas = np.full((size, size, 3), 255, np.uint8)
    # Behind the subject wherever they are, so that a wall does not hide it.
    dots = (figure.points[figure.faint, :2] * [1, -1] * zoom + 1) * (size / 2)
    for step in np.ndindex(_DOT, _DOT):
        columns, rows = (dots + step - _DOT / 2).astype(int).clip(0, size - 1).T
        canvas[rows, columns] = FAINT
    rows, columns = np.nonzero(face_at >= 0)
    if not len(rows):
        return canvas, np.full((size, size), np.inf)
    seen, slots = np.unique(face_at[rows, columns], return_inverse=True)
    faces = faces[seen]
    normals = _corner_normals(points, faces)

    depth = np.zeros((size, size), np.float32)
    for start in range(0, len(rows), _PIXELS_AT_ONCE):
        batch = slice(start, start + _PIXELS_AT_ONCE)
        row, column, slot = rows[batch], columns[batch], slots[batch]
        corners = screen[faces[slot]]
        weights = corner_weights(corners[:, :, :2], np.column_stack([column, row]))[:, None]
        depth[row, column] = (weights @ corners[:, :, 2:]).ravel() / size
        normal = _unit((weights @ normals[slot])[:, 0])
        canvas[row, column] = _lit((weights @ colours[faces[slot]])[:, 0], normal)
    shade = _hollow_shade(depth, face_at >= 0)[rows, columns]
    canvas[rows, columns] = canvas[rows, columns] * shade[:, None]
    return canvas, np.where(face_at >= 0, depth, np.inf)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _corner_normals(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(f, 3, 3) for visible faces. These all face the viewer, so their winding is not needed."""
    flat = np.cross(*(points[faces[:, 1:]] - points[faces[:, :1]]).swapaxes(0, 1))
    flat[flat[:, 2] < 0] *= -1
    used, corners = np.unique(faces, return_inverse=True)
    joined = weld(points[used])[1][corners.ravel()]
    sums = np.column_stack([np.bincount(joined, np.repeat(axis, 3)) for axis in flat.T])
    smooth, flat = _unit(sums)[joined].reshape(-1, 3, 3), _unit(flat)[:, None]
    is_crease = (smooth * flat).sum(axis=2, keepdims=True) < 0.75
    return np.where(is_crease, flat, smooth)


def _lit(colours: np.ndarray, normals: np.ndarray) -> np.ndarray:
    diffuse = 0.36 + 0.46 * np.maximum(normals @ _KEY_LIGHT, 0) + 0.24 * normals[:, 2]
    gloss = 30 * np.maximum(normals @ _HIGHLIGHT, 0) ** 40
    return np.clip(colours * diffuse[:, None] + gloss[:, None], 0, 255)


def _hollow_shade(depth: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Darkens what lies behind its surroundings, to part a limb from the body behind it."""

    def blurred(values: np.ndarray) -> np.ndarray:
        return uniform_filter(uniform_filter(values, len(depth) // 50), len(depth) // 50)

    around = blurred(depth) / np.maximum(blurred(covered.astype(np.float32)), 1e-6)
    return 1 - np.clip(8 * (depth - around), 0, 0.3)
