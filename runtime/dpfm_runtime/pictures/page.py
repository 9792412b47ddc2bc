"""A match as one self-contained web page, and a shape on sliders as a part of one."""

import base64
import html
import json
from collections.abc import Mapping
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.transfer import invert_map, weld
from dpfm_runtime.pictures.discs import fit_discs
from dpfm_runtime.pictures.fitted import fitted_figure, full_scale, in_view
from dpfm_runtime.pictures.scene import Figure, Marks, alone, stage
from dpfm_runtime.pictures.view import some
from dpfm_runtime.results.registration import Registration

_VERTEX_LIMIT = 100_000  # for each shape; keeps the file small and the hover quick
_NOTEBOOK_VERTEX_LIMIT = 30_000  # a notebook stores every output
_MORPH_VERTEX_LIMIT = 20_000  # its normals are worked out again as a slider moves


def match_page(
    source: Shape,
    target: Shape,
    point_map: np.ndarray,
    source_overlap: np.ndarray,
    target_overlap: np.ndarray,
    confidence: float,
    warning: str | None = None,
    vertex_limit: int = _VERTEX_LIMIT,
    hints: np.ndarray | None = None,
    registration: Registration | None = None,
    marks: Marks | None = None,
) -> str:
    left, right = stage(source, target, point_map, source_overlap, target_overlap, marks)
    inverse = invert_map(source, target, point_map, source_overlap)
    hints = np.empty((0, 2), np.int64) if hints is None else hints
    data = [
        _packed(left, right, point_map, hints[:, 0], vertex_limit),
        _packed(right, left, inverse, hints[:, 1], vertex_limit),
    ]
    fit_note = ""
    if registration is not None:
        fitted = fitted_figure(registration, left, right)
        data.append(_packed(fitted, right, point_map, hints[:, 0], vertex_limit))
        fit_note = (
            f"Residual {registration.residual:.3g} in the target's unit. Blue lies on the target, "
            f"red is {full_scale(registration):g} or more off it, grey has no counterpart."
        )
    return Template(_asset("page.html")).substitute(
        source_name=html.escape(left.name),
        target_name=html.escape(right.name),
        source_summary=left.summary,
        target_summary=right.summary,
        confidence=f"{confidence:.2f}",
        warning=html.escape(f"Warning: {warning}" if warning else ""),
        fit_note=fit_note,
        data=json.dumps(data),  # numbers and base64 only, so it cannot end its element
        licence=_asset("three.LICENSE.txt"),
        three=_asset("three.min.js"),
        viewer="".join(map(_asset, ["drawing.js", "hints.js", "viewer.js"])),
    )


def notebook_frame(*match: Any, **remarks: Any) -> str:
    """`match_page` in a sandboxed frame, which keeps its styles and scripts out of the notebook."""
    remarks["vertex_limit"] = _NOTEBOOK_VERTEX_LIMIT
    page = match_page(*match, **remarks)
    return (
        '<iframe title="match" sandbox="allow-scripts allow-downloads" '
        f'style="width:100%;height:560px;border:0" srcdoc="{html.escape(page)}"></iframe>'
    )


def morph_view(shape: Shape, steps: Mapping[str, np.ndarray], colours: np.ndarray | None) -> str:
    """Each of `steps` (n, 3) gets a slider under its name, which adds it from -3 to 3 times."""
    figure = alone(shape)
    kept, faces = _thinned(figure, _MORPH_VERTEX_LIMIT)
    points, *moved = (
        in_view((shape.vertices + step)[kept], shape, figure) for step in [0, *steps.values()]
    )
    arrays = {
        "points": points.astype("<f4"),
        "faces": faces.astype("<u4"),
        "colours": (figure.colours if colours is None else colours)[kept],
        "steps": np.array([each - points for each in moved], "<f4"),
    }
    slider = '<input type="range" min="-3" max="3" step="0.1" value="0">'
    sliders = "".join(f"<label>{html.escape(name)}{slider}</label>" for name in steps)
    return (
        '<div class="morph"><canvas id="morph" role="img" aria-label="The shape"></canvas>'
        f'<form>{sliders}<button type="reset">Mean</button></form></div>'
        f'<script id="data" type="application/json">{json.dumps(_encoded(arrays))}</script>'
        f"<script>/* three.js\n{_asset('three.LICENSE.txt')}*/\n{_asset('three.min.js')}</script>"
        f"<script>{_asset('drawing.js')}{_asset('morph.js')}</script>"
    )


def _asset(name: str) -> str:
    return files("dpfm_runtime.pictures").joinpath(name).read_text(encoding="utf-8")


def _packed(
    figure: Figure, other: Figure, partners: np.ndarray, hinted: np.ndarray, limit: int
) -> dict[str, object]:
    kept, faces = _thinned(figure, limit)
    points, partners = figure.points[kept], partners[kept]
    faint = figure.points[figure.faint]
    arrays = {
        "faintPoints": faint[some(len(faint), limit // 5)].astype("<f4"),
        "points": points.astype("<f4"),
        "faces": faces.astype("<u4"),
        "colours": figure.colours[kept],
        "vertices": kept.astype("<i4"),
        "partners": np.where(figure.inside[kept], partners, -1).astype("<i4"),
        "partnerPoints": other.points[partners].astype("<f4"),
        "hinted": hinted.astype("<i4"),
        "hintedPoints": figure.points[hinted].astype("<f4"),
    }
    if not len(faces):
        frames, radii = fit_discs(points)
        arrays |= {"normals": frames[:, :, 0].astype("<f4"), "radii": radii.astype("<f4")}
    return _encoded(arrays)


def _encoded(arrays: Mapping[str, np.ndarray]) -> dict[str, object]:
    return {name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()}


def _thinned(figure: Figure, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `limit` of the user's vertices, one for each cell of a grid, and faces over them."""
    shown = np.flatnonzero(figure.shown)
    distinct, cluster = weld(figure.points[shown])
    count, cells_across = len(distinct), 2 * np.sqrt(limit)
    cell_of = np.arange(count)
    while count > limit:
        cells = ((distinct + 1) * (cells_across / 2)).astype(np.int64)
        occupied, cell_of = np.unique(cells @ [1 << 40, 1 << 20, 1], return_inverse=True)
        count = len(occupied)
        cells_across *= 0.95 * np.sqrt(limit / count)
    cluster = cell_of[cluster]
    row_of = np.zeros(len(figure.points), np.int32)
    row_of[shown] = cluster
    faces = row_of[figure.faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    return shown[np.unique(cluster, return_index=True)[1]], faces
