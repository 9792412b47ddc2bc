"""An atlas's page: its modes on sliders, the specimens' scores, and how good a model it is."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from dpfm_core.atlas.model import Atlas
from dpfm_core.atlas.modes import Quality
from dpfm_core.geometry.shape import Shape
from dpfm_runtime.batches.specimens import Specimen
from dpfm_runtime.pictures.colours import signed_colours
from dpfm_runtime.pictures.page import morph_view
from dpfm_runtime.reports.charts import Line, line_chart, round_up, scatter_chart
from dpfm_runtime.reports.html import SCRIPTED_HEAD, row

_SLIDERS = 12  # the page grows with each, and later modes are mostly noise


class Contrast(NamedTuple):
    """Two groups' means."""

    members: dict[str, np.ndarray]  # (s,) bool for each
    first: np.ndarray  # (n, 3)
    second: np.ndarray
    outward: np.ndarray  # (n,) how far the second lies outside the first


def atlas_page(
    atlas: Atlas,
    quality: Quality,
    specimens: Sequence[Specimen],
    excluded: Mapping[str, str],
    contrast: Contrast | None,
) -> str:
    size = "Size is part of the modes." if atlas.with_size else "All were brought to one size."
    mirrored = [each.name for each in specimens if each.record and each.record.mirrored]
    parts = [
        SCRIPTED_HEAD,
        f"<title>Atlas</title><h1>An atlas of {len(atlas.names)} shapes</h1>",
        f"<p>{size} Lengths are in the shapes' own unit. "
        '<a href="fits/index.html">Check each fit.</a></p>',
        *(f'<p class="doubt">{escape(f"Without {k}: {why}")}</p>' for k, why in excluded.items()),
        f"<p>Reflected to the mean's side: {escape(', '.join(mirrored))}</p>" * bool(mirrored),
        "<h2>Modes</h2>",
        _view(atlas, np.diff(quality.compactness), contrast),
        "<h2>Scores</h2><p>Point at a dot for its specimen.</p>",
        row(_scores(atlas, contrast)),
        "<h2>Quality</h2><p>Compactness is the share of the variance in the first modes. "
        "Generalisation is how far they stay from a shape that they were made without. "
        "Specificity is how far their random shapes lie from the nearest specimen.</p>",
        row(_curves(atlas, quality)),
    ]
    return "\n".join([*parts, "</html>\n"])


def _view(atlas: Atlas, shares: np.ndarray, contrast: Contrast | None) -> str:
    steps = [*(atlas.modes[:_SLIDERS] * np.sqrt(atlas.variances[:_SLIDERS, None, None]))]
    labels = [f"Mode {at + 1} ({shares[at]:.0%})" for at in range(len(steps))]
    note, colours = "The sliders run to three standard deviations. Drag the shape to turn it.", None
    if contrast is not None:
        first, second = contrast.members
        full = float(f"{np.quantile(np.abs(contrast.outward), 0.98):.2g}") or 1.0
        steps.insert(0, (contrast.second - contrast.first) / 2)
        labels.insert(0, f"From {first} to {second}")
        colours = signed_colours(contrast.outward / full)
        note += (
            f" In full red the mean of {second} lies {full:g} outside that of {first}, and in full "
            "blue as far inside it. The first slider goes to three times their difference."
        )
    mean, sliders = Shape(atlas.vertices, atlas.faces), dict(zip(labels, steps, strict=True))
    return f"<p>{escape(note)}</p>{morph_view(mean, sliders, colours)}"


def _scores(atlas: Atlas, contrast: Contrast | None) -> list[str]:
    groups = dict(contrast.members) if contrast else {}
    rest = ~np.any([np.zeros(len(atlas.names), bool), *groups.values()], axis=0)
    groups |= {"in no group" if groups else "": rest} if rest.any() else {}
    columns = {f"mode {at + 1}": each for at, each in enumerate(atlas.scores.T[:2])}
    columns["centroid size"] = atlas.sizes
    return [
        scatter_chart(pair, np.column_stack([*map(columns.__getitem__, pair)]), atlas.names, groups)
        for pair in (("mode 1", "mode 2"), ("centroid size", "mode 1"))
        if set(pair) <= set(columns)
    ]


def _curves(atlas: Atlas, quality: Quality) -> list[str]:
    counts, charts = np.arange(len(quality.compactness)), []
    for name, values in quality._asdict().items():
        is_share = name == "compactness"
        percent = 100 * values / (1 if is_share else atlas.sizes.mean())
        ends = 5.0 * max(-(-counts[-1] // 5), 1), 100.0 if is_share else round_up(percent.max())
        labels = "modes", "% of the variance" if is_share else "% of the centroid size"
        line = Line(f"{percent[-1]:.3g}% with all", 0, np.column_stack([counts, percent]))
        charts.append(line_chart(name.capitalize(), labels, ends, [line]))
    return charts
