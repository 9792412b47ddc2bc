"""An evaluation as one offline HTML page."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import replace
from html import escape
from pathlib import Path

import numpy as np
from PIL import Image

from dpfm_core.data.datasets import required_truth
from dpfm_core.evaluation.metrics import PCK_THRESHOLDS, geodesic_errors
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.geometry.search.geodesic import fill_along
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Dataset
from dpfm_core.storage.files import PathLike, atomic_file, check_writable
from dpfm_core.storage.output_folder import OutputFolder
from dpfm_runtime.pictures.colours import residual_colours
from dpfm_runtime.pictures.image import render_errors, render_match
from dpfm_runtime.pictures.view import some
from dpfm_runtime.reports.charts import Line, line_chart, round_up
from dpfm_runtime.reports.evaluation import (
    COLUMNS,
    Evaluation,
    Pair,
    overall_table,
    pair_table,
)
from dpfm_runtime.reports.html import HEAD, html_table, row
from dpfm_runtime.reports.methods import TRUE_FMAP

_WORST = 3
_RED, _BLACK = (178, 24, 43), (0, 0, 0)
_FULL_ERROR = 25  # drawn in full red; where the PCK curve ends
_MEASURED = 2000  # vertices of a pair, for its picture
_MEASURES = """<p>All figures are times 100, and averaged over the pairs.</p><dl>
<dt>error</dt><dd>The mean distance along the target from a match to the true one, over the square
root of the target's area. Lower is better; 1 is about 1.3 cm on an adult.</dd>
<dt>median</dt><dd>The middle pair's error. Far under the mean, it says that a few pairs fail.</dd>
<dt>AUC</dt><dd>The area under the PCK curve, for errors up to 25. 100 is perfect.</dd>
<dt>IoU</dt><dd>The vertices in both the predicted and the true overlap, over those in either.
100 is perfect.</dd>
<dt>bal. acc.</dt><dd>Balanced accuracy: the mean of the shares that are rightly put inside and
rightly put outside the overlap. 50 is chance.</dd></dl>"""


@contextmanager
def claimed_report(
    path: PathLike, inputs: Iterable[PathLike]
) -> Iterator[Callable[[str, Dataset, Sequence[Evaluation]], Path]]:
    """The function that writes `path` if that names a page, else report.html in that folder."""
    is_named = Path(path).suffix.lower() in (".html", ".htm")
    page = Path(path) if is_named else Path(path, "report.html")
    folder = OutputFolder(page.parent, "report")

    def write(title: str, dataset: Dataset, evaluations: Sequence[Evaluation]) -> Path:
        with nullcontext() if is_named else folder.writing(page.name, [page.name]):
            write_report(page, title, dataset, evaluations)
        return page

    def is_report(name: str) -> bool:
        return page.is_file() and b"</title><h1>Evaluation on " in read_bytes(page)

    check_writable(page, inputs)
    with nullcontext() if is_named else folder.claimed({page.name: [page.name]}, (), is_report):
        yield write


def write_report(
    path: PathLike, title: str, dataset: Dataset, evaluations: Sequence[Evaluation]
) -> None:
    title, evaluations = _short_names([title])[0], _renamed(evaluations)
    header, rows = pair_table(evaluations)
    at = header.index(COLUMNS["error"])
    rows.sort(key=lambda cells: 0 if cells[at] == "-" else -float(cells[at]))
    parts = [
        HEAD,
        f"<title>{escape(title)}</title><h1>Evaluation on {escape(title)}</h1>",
        html_table(*overall_table(evaluations)),
        _MEASURES,
        _section(
            "Worst pairs",
            "First, where the source's error is, from both sides: "
            f"0 {_colour_bar()} {_FULL_ERROR} or more. Then source and target, on which matching "
            "points share a colour. Grey is outside the overlap.",
            [_worst_pair(dataset, *each) for each in _worst(evaluations)],
        ),
        "<h2>All pairs</h2><p>PCK is the share of vertices whose error is within a limit, so "
        "higher curves are better. Against partiality, a dot is a pair and the line joins the "
        "means of bands 10% wide.</p>",
        row(_charts(evaluations)),
        _section(
            "Functional maps and masks",
            "For each method's median pair. Rows are the source's eigenfunctions and columns the "
            "target's. Red is positive and blue negative; a mask is darker where it penalises "
            "more, on a square-root scale.",
            [_functional_map(each) for each in evaluations],
        ),
        f"<details><summary>Every pair, worst first</summary>{html_table(header, rows)}</details>",
        "</html>",
    ]
    with atomic_file(path) as stream:
        stream.write("\n".join(parts).encode(errors="replace"))


def _section(title: str, note: str, blocks: Sequence[str]) -> str:
    return f"<h2>{title}</h2><p>{note}</p>{''.join(blocks)}" if any(blocks) else ""


def _picture(image: Image.Image, caption: str) -> str:
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    data, text = base64.b64encode(buffer.getvalue()).decode(), escape(caption)
    return (
        f'<figure><img alt="{text}" src="data:image/png;base64,{data}">'
        f"<figcaption>{text}</figcaption></figure>"
    )


def _charts(evaluations: Sequence[Evaluation]) -> list[str]:
    pck, partiality, highest = [], [], 0.0
    for style, each in enumerate(evaluations):
        if (overall := each.overall).pck is None:
            continue
        name = each.method.name
        curve = np.column_stack([PCK_THRESHOLDS, overall.pck])
        pck.append(Line(f"{name}: error {overall.error:.2f}", style, curve))
        dots = np.array([(each.scores[pair].partiality, e) for pair, e in each.errors.items()])
        tenth = dots[:, 0] // 10
        means = np.array([dots[tenth == bin_].mean(axis=0) for bin_ in np.unique(tenth)])
        partiality.append(Line(name, style, means, dots))
        highest = max(highest, dots[:, 1].max())
    return [
        line_chart(
            "Correct matches (PCK)",
            ("geodesic error", "% of vertices within it"),
            (PCK_THRESHOLDS[-1], 100),
            pck,
        ),
        line_chart(
            "Error against partiality",
            ("% of area outside the overlap", "mean geodesic error"),
            (100, round_up(highest)),
            partiality,
        ),
        _iou_chart(evaluations, "source"),
        _iou_chart(evaluations, "target"),
    ]


def _iou_chart(evaluations: Sequence[Evaluation], side: str) -> str:
    levels, lines = np.linspace(0, 100, 201), []
    for style, each in enumerate(evaluations):
        values = [getattr(score, f"{side}_iou") for score in each.scores.values()]
        if len(ious := np.array([value for value in values if value is not None])):
            curve = np.column_stack([levels, 100 * (ious >= levels[:, None]).mean(axis=1)])
            lines.append(Line(f"{each.method.name}: mean {ious.mean():.1f}", style, curve))
    labels = "IoU", "% of pairs that reach it"
    return line_chart(f"Overlap on the {side}", labels, (100, 100), lines) if lines else ""


def _heat(matrix: np.ndarray, positive: tuple[int, int, int]) -> Image.Image:
    values = (matrix / (np.abs(matrix).max() or 1))[..., None]
    ink = np.where(values >= 0, positive, (33, 102, 172))
    return Image.fromarray((255 + np.abs(values) * (ink - 255)).astype(np.uint8))


def _heading(evaluation: Evaluation, pair: Pair) -> str:
    error = evaluation.scores[pair].error
    return (
        f"<h3>{escape(f'{evaluation.method.name}: {pair[0]} to {pair[1]}')}, error {error:.2f}</h3>"
    )


def _functional_map(evaluation: Evaluation) -> str:
    if not (ranked := list(evaluation.errors)):
        return ""
    pair = ranked[len(ranked) // 2]
    if (fmap := evaluation.method.result(*pair).fmap) is None:
        return ""
    figures = [_picture(_heat(fmap.astype(float), _RED), "functional map")]
    for caption, matrix in evaluation.method.references(*pair).items():
        shown = (matrix, _RED) if caption == TRUE_FMAP else (np.sqrt(matrix.clip(min=0)), _BLACK)
        figures.append(_picture(_heat(*shown), caption))
    return _heading(evaluation, pair) + row(figures, "small")


def _short_names(names: Sequence[str]) -> list[str]:
    """Of a whole path, as little of the end as tells it from the others."""
    paths = [Path(name) for name in names]
    for length in range(1, max(len(path.parts) for path in paths) + 2):
        short = [
            "/".join(path.parts[1:][-length:]) if path.is_absolute() else name
            for name, path in zip(names, paths, strict=True)
        ]
        if len(set(short)) == len(set(names)):
            break
    return short


def _renamed(evaluations: Sequence[Evaluation]) -> list[Evaluation]:
    renamed = [replace(each, method=copy(each.method)) for each in evaluations]
    for each, name in zip(renamed, _short_names([e.method.name for e in renamed]), strict=True):
        each.method.name = name
    return renamed


def _colour_bar() -> str:
    stops = ", ".join(f"#{bytes(rgb).hex()}" for rgb in residual_colours(np.linspace(0, 1, 11)))
    return (
        f'<span style="padding: 0 4em; background: linear-gradient(90deg, {stops})"></span>&nbsp;'
    )


def _worst(evaluations: Sequence[Evaluation]) -> list[tuple[Evaluation, Pair]]:
    """Each method's, the worst of all first."""
    found = [(each, pair) for each in evaluations for pair in list(each.errors)[:_WORST]]
    return sorted(found, key=lambda entry: -(entry[0].scores[entry[1]].error or 0))


def vertex_errors(source: Shape, target: Shape, found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """(n_source,) nan with no truth. Each takes a search, so most copy a vertex close by."""
    known = np.flatnonzero(true >= 0)
    measured = known[some(len(known), _MEASURED)]
    errors, nearest = geodesic_errors(target, found[measured], true[measured], None), true * 0 - 1
    nearest[measured] = np.arange(len(measured))
    nearest = fill_along(source.vertices, source.faces, nearest, true >= 0)
    return np.where(nearest >= 0, errors[nearest], np.nan)


def _worst_pair(dataset: Dataset, evaluation: Evaluation, pair: Pair) -> str:
    source, target = map(dataset.shape, pair)
    result, truth = evaluation.method.result(*pair), required_truth(dataset, *pair)
    everywhere, figures = np.ones(len(source.vertices), bool), []
    for caption, shown in ("predicted", result), ("ground truth", truth):
        filled = fill_along(source.vertices, source.faces, shown.map, everywhere)
        if shown is result:
            errors = vertex_errors(source, target, filled, truth.map)
            image = render_errors(source, target, truth.map, errors, _FULL_ERROR)
            image.thumbnail((800, 800))
            figures.append(_picture(image, "error"))
        present = (
            np.ones(len(target.vertices)) if shown.target_overlap is None else shown.target_overlap
        )
        image = render_match(source, target, filled, shown.source_overlap, present)
        image.thumbnail((800, 800))
        figures.append(_picture(image, caption))
    return _heading(evaluation, pair) + row(figures, "three")
