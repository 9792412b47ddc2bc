"""Charts as inline SVG."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import ArrayLike

# Okabe and Ito's palette, which stays distinct with colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("none", "7 4", "2 3")
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 424, 12, 262
_MOST_DOTS = 500


@dataclass(frozen=True, eq=False)
class Line:
    label: str
    style: int  # the same number gives the same look in every chart
    points: np.ndarray  # (p, 2)
    dots: np.ndarray | None = None  # (d, 2) single observations, drawn faintly


def _stroke(style: int) -> str:
    dash = _DASHES[style // len(_COLOURS) % len(_DASHES)]
    return f'stroke="{_COLOURS[style % len(_COLOURS)]}" stroke-dasharray="{dash}"'


def round_up(value: float) -> float:
    """An axis end at or above `value` that divides into five round steps."""
    value = max(value, 0.1)
    power = 10 ** np.floor(np.log10(value))
    return float(next(end * power for end in (1, 1.5, 2, 2.5, 5, 10) if end * power >= value))


def _axes(labels: tuple[str, str], ends: ArrayLike, starts: ArrayLike = 0) -> str:
    parts = []
    for share in np.linspace(0, 1, 6):
        x, y = _LEFT + share * (_RIGHT - _LEFT), _BOTTOM + share * (_TOP - _BOTTOM)
        across, up = ((1 - share) * np.asarray(starts) + share * np.asarray(ends)).round(12) + 0.0
        parts.append(
            f'<path d="M{x:g} {_TOP}V{_BOTTOM}M{_LEFT} {y:g}H{_RIGHT}" stroke="#e2e2e2"/>'
            f'<text x="{x:g}" y="{_BOTTOM + 17}">{across:g}</text>'
            f'<text x="{_LEFT - 7}" y="{y + 4:g}" text-anchor="end">{up:g}</text>'
        )
    return "".join(parts) + (
        f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_BOTTOM + 37}">{escape(labels[0])}</text>'
        f'<text transform="translate(13 {(_TOP + _BOTTOM) / 2}) rotate(-90)">'
        f"{escape(labels[1])}</text>"
    )


def line_chart(
    title: str, labels: tuple[str, str], ends: tuple[float, float], lines: Sequence[Line]
) -> str:
    """A <figure> with a legend. Both axes run from 0 to their `ends`."""

    def placed(points: np.ndarray) -> list[list[float]]:
        pixels = points / ends * (_RIGHT - _LEFT, _TOP - _BOTTOM) + (_LEFT, _BOTTOM)
        return pixels.round(1).tolist()

    marks, legend = [], []
    for line in lines:
        stroke = _stroke(line.style)
        if line.dots is not None:
            shown = placed(line.dots[:: 1 + len(line.dots) // _MOST_DOTS])
            path = "".join(f"M{x} {y}h0" for x, y in shown)
            marks.append(f'<path d="{path}" {stroke} stroke-width="5" opacity=".35"/>')
        path = "L".join(f"{x} {y}" for x, y in placed(line.points))
        marks.append(f'<path d="M{path}h0" {stroke} stroke-width="2.2"/>')
        swatch = f'<svg width="24" height="8"><path d="M0 4H24" {stroke} stroke-width="3"/></svg>'
        legend.append(f"<li>{swatch} {escape(line.label)}</li>")
    return _chart(title, _axes(labels, ends), marks, legend)


def scatter_chart(
    labels: tuple[str, str], points: np.ndarray, names: np.ndarray, groups: Mapping[str, np.ndarray]
) -> str:
    """Of (p, 2) points, each with a name. `groups` has the (p,) members of each colour."""
    spans = np.maximum(np.ptp(points, axis=0), 1e-9)
    powers = 10 ** np.floor(np.log10(spans / 4))
    steps = powers * np.ceil(spans / 4 / powers)
    starts = steps * np.floor(points.min(axis=0) / steps)
    pixels = (points - starts) / (5 * steps) * (_RIGHT - _LEFT, _TOP - _BOTTOM) + (_LEFT, _BOTTOM)
    marks: list[str] = []
    legend = []
    for colour, (group, rows) in zip(_COLOURS, groups.items(), strict=False):
        dot = f'<circle r="4.5" fill="{colour}" opacity=".8"'
        marks += (
            f'{dot} cx="{x:.1f}" cy="{y:.1f}"><title>{escape(name)}</title></circle>'
            for (x, y), name in zip(pixels[rows], names[rows], strict=True)
        )
        swatch = f'<svg width="10" height="10">{dot} cx="5" cy="5"/></svg>'
        legend += [f"<li>{swatch} {escape(group)}</li>"] * bool(group)
    title = f"{labels[1]} against {labels[0]}".capitalize()
    return _chart(title, _axes(labels, starts + 5 * steps, starts), marks, legend)


def _chart(title: str, axes: str, marks: Sequence[str], legend: Sequence[str]) -> str:
    return (
        f"<figure><h3>{escape(title)}</h3>"
        f'<svg viewBox="0 0 440 306" role="img" aria-label="{escape(title)}" font-size="13">'
        f'<g text-anchor="middle" fill="#444">{axes}</g>'
        f'<g fill="none" stroke-linecap="round" stroke-linejoin="round">{"".join(marks)}</g></svg>'
        f"<ul>{''.join(legend)}</ul></figure>"
    )
