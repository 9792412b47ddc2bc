"""Line charts as inline SVG."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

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


def _axes(labels: tuple[str, str], ends: tuple[float, float]) -> str:
    parts = []
    for share in np.linspace(0, 1, 6):
        x, y = _LEFT + share * (_RIGHT - _LEFT), _BOTTOM + share * (_TOP - _BOTTOM)
        parts.append(
            f'<path d="M{x:g} {_TOP}V{_BOTTOM}M{_LEFT} {y:g}H{_RIGHT}" stroke="#e2e2e2"/>'
            f'<text x="{x:g}" y="{_BOTTOM + 17}">{share * ends[0]:g}</text>'
            f'<text x="{_LEFT - 7}" y="{y + 4:g}" text-anchor="end">{share * ends[1]:g}</text>'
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
    return (
        f"<figure><h3>{escape(title)}</h3>"
        f'<svg viewBox="0 0 440 306" role="img" aria-label="{escape(title)}" font-size="13">'
        f'<g text-anchor="middle" fill="#444">{_axes(labels, ends)}</g>'
        f'<g fill="none" stroke-linecap="round" stroke-linejoin="round">{"".join(marks)}</g></svg>'
        f"<ul>{''.join(legend)}</ul></figure>"
    )
