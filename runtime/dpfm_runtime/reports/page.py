"""An evaluation as one offline HTML page."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from html import escape
from pathlib import Path

import numpy as np
from PIL import Image

from dpfm_core.data.datasets import required_truth
from dpfm_core.evaluation.metrics import PCK_THRESHOLDS
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.geometry.search.geodesic import fill_along
from dpfm_core.plugin.protocols import Dataset
from dpfm_core.storage.files import PathLike, atomic_file, check_writable
from dpfm_core.storage.output_folder import OutputFolder
from dpfm_runtime.pictures import render_match
from dpfm_runtime.reports.charts import Line, line_chart, round_up
from dpfm_runtime.reports.evaluation import (
    TRUE_FMAP,
    Evaluation,
    Pair,
    Table,
    overall_table,
    pair_table,
)
from dpfm_runtime.reports.html import HEAD, row

_WORST = 3
_RED, _BLACK = (178, 24, 43), (0, 0, 0)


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
    parts = [
        HEAD,
        f"<title>{escape(title)}</title><h1>Evaluation on {escape(title)}</h1>",
        _table(overall_table(evaluations)),
        "<p>Error is the mean geodesic distance to the true match over the square root of the "
        "target's area. All figures are times 100, averaged over pairs. Against partiality, a dot "
        "is a pair and the line joins the means of bands 10% wide.</p>",
        row(_charts(evaluations)),
        _section(
            "Functional maps and masks",
            "For each method's median pair. Rows are the source's eigenfunctions and columns the "
            "target's. Red is positive and blue negative; a mask is darker where it penalises "
            "more, on a square-root scale.",
            [_functional_map(each) for each in evaluations],
        ),
        _section(
            "Worst pairs",
            "Source on the left, target on the right. Matching points share a colour; grey is "
            "outside the overlap.",
            [_worst_pairs(dataset, each) for each in evaluations],
        ),
        f"<details><summary>Every pair</summary>{_table(pair_table(evaluations))}</details></html>",
    ]
    with atomic_file(path) as stream:
        stream.write("\n".join(parts).encode(errors="replace"))


def _section(title: str, note: str, blocks: Sequence[str]) -> str:
    return f"<h2>{title}</h2><p>{note}</p>{''.join(blocks)}" if any(blocks) else ""


def _table(table: Table) -> str:
    header, rows = table
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
        for tag, cells in [("th", header), *(("td", cells) for cells in rows)]
    ]
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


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


def _worst_pairs(dataset: Dataset, evaluation: Evaluation) -> str:
    blocks = []
    for pair in list(evaluation.errors)[:_WORST]:
        source, target = map(dataset.shape, pair)
        figures = []
        for caption, shown in (
            ("predicted", evaluation.method.result(*pair)),
            ("ground truth", required_truth(dataset, *pair)),
        ):
            everywhere = np.ones(len(source.vertices), bool)
            image = render_match(
                source,
                target,
                fill_along(source.vertices, source.faces, shown.map, everywhere),
                shown.source_overlap,
                np.ones(len(target.vertices))
                if shown.target_overlap is None
                else shown.target_overlap,
            )
            image.thumbnail((800, 800))
            figures.append(_picture(image, caption))
        blocks.append(_heading(evaluation, pair) + row(figures))
    return "".join(blocks)
