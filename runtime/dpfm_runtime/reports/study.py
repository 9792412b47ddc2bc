"""A study's tables, and its page with the doubtful shapes first."""

import base64
from collections.abc import Sequence
from dataclasses import replace
from html import escape
from itertools import chain

import numpy as np

from dpfm_core.formats.landmarks import write_specimens
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.formats.tables.sheets import key_cell, write_lines
from dpfm_core.storage.files import atomic_file
from dpfm_core.storage.names import readable
from dpfm_runtime.batches.specimens import Record, Specimen
from dpfm_runtime.batches.study import PAGE, SPREADS, SUMMARY, TABLE, Study
from dpfm_runtime.batches.workers import without_path
from dpfm_runtime.reports.html import HEAD

_UNUSUAL = 3.0  # times the study's median residual or spread, for its size
_NEGLIGIBLE = 0.005  # of a shape's radius; nothing smaller is unusual
_DISPUTED = 0.1  # of its radius; such a spread is a doubt even if every shape has it
Doubts = dict[str, list[str]]


def doubts_of(specimens: Sequence[Specimen]) -> Doubts:
    """By name, the reasons to look at each shape."""
    doubts: Doubts = {each.name: [] for each in specimens}
    for each in specimens:
        if each.problem:
            doubts[each.name].append(readable(f"failed: {without_path(each.problem, each.file)}"))
    records = {each.name: each.record for each in specimens if each.record}
    for name, record in records.items():
        missing = record.points.count(None)
        disputed = sum((each or 0) > _DISPUTED * record.size for each in record.spreads)
        doubts[name] += filter(
            None,
            [
                record.warning,
                f"{missing} of {len(record.points)} landmarks are missing" * bool(missing),
                f"the templates disagree on {disputed} of {len(record.points)} landmarks"
                * bool(disputed),
            ],
        )
    for what, measure in ("residual", lambda record: record.residual), ("spread", _mean_spread):
        values = {name: (measure(each) or 0) / (each.size or 1) for name, each in records.items()}
        limit = max(_UNUSUAL * float(np.median([*values.values()] or 0)), _NEGLIGIBLE)
        for name in (name for name, value in values.items() if value > limit):
            doubts[name].append(f"the {what} is over {_UNUSUAL:g} times the study's median")
    return doubts


def write_study(study: Study, specimens: Sequence[Specimen]) -> None:
    doubts = doubts_of(specimens)
    with study.writing_reports():
        _write_summary(study, specimens, doubts)
        if study.templates.landmarks:
            _write_landmarks(study, specimens, doubts)
        _write_page(study, specimens, doubts)


def _write_summary(study: Study, specimens: Sequence[Specimen], doubts: Doubts) -> None:
    rows = [["specimen", "confidence", "residual", "with_counterpart", "spread", "doubts"]]
    rows[0] += ["largest_distance", "folded_triangles", "crossing_triangles", "mirrored"]
    for each in specimens:
        figures = [""] * 4 if each.record is None else map(_cell, _figures(each.record))
        rows.append([key_cell(each.name), *figures, key_cell("; ".join(doubts[each.name]))])
        rows[-1] += [""] * 3 if each.record is None else _flaws(each.record)
        rows[-1].append("" if each.record is None else str(int(each.record.mirrored)))
    write_lines(study.design.output / SUMMARY, rows, ",")


def _write_page(study: Study, specimens: Sequence[Specimen], doubts: Doubts) -> None:
    def urgency(each: Specimen) -> tuple[object, ...]:
        if (record := each.record) is None:
            return (0,)
        if study.design.sequence:  # the rest stay in order
            return 1, not doubts[each.name]
        misfit = (record.residual or 0) / (record.size or 1)
        return 1, not doubts[each.name], round(record.confidence, 2), -misfit

    count = sum(map(bool, doubts.values()))
    head = [
        HEAD,
        f"<title>Registration study</title><h1>{len(specimens)} shapes, {count} to check</h1>",
        "<p>The doubtful ones come first. On the left is the fitted template: blue where it is on "
        "the shape, red where it is off it, grey where it has no counterpart. On the right is the "
        "shape with its landmarks, hidden ones included. Lengths are in each shape's own unit.</p>",
        *_left_out(study.left_out),
        '<div class="row">',
    ]
    # One picture at a time, so that memory does not grow with the study.
    cards = (_card(study, each, doubts[each.name]) for each in sorted(specimens, key=urgency))
    with atomic_file(study.design.output / PAGE) as stream:
        for part in chain(head, cards, ["</div></html>"]):
            stream.write(f"{part}\n".encode(errors="replace"))


def _left_out(reasons: dict[str, str]) -> list[str]:
    items = "".join(f"<li>{escape(name)}: {escape(why)}</li>" for name, why in reasons.items())
    summary = f"<summary>Files left out: {len(reasons)}</summary>"
    return [f"<details>{summary}<ul>{items}</ul></details>"] if reasons else []


def _write_landmarks(study: Study, specimens: Sequence[Specimen], doubts: Doubts) -> None:
    records = {each.name: each.record for each in specimens if each.record}
    template, sets = study.templates.landmarks[0], []
    spreads = [["specimen", "name", "spread"]]
    for name, record in records.items():
        points = np.array([point or [np.nan] * 3 for point in record.points])
        sure = np.array(record.point_confidences, float)
        sets.append(replace(template.moved(points), specimen=name, confidence=sure))
        for number, (label, spread) in enumerate(
            zip(template.names, record.spreads, strict=True), 1
        ):
            spreads.append([key_cell(name), key_cell(label or str(number)), _cell(spread)])
    write_specimens(study.design.output / TABLE, sets, {name for name in records if doubts[name]})
    if len(study.templates.shapes) > 1:
        write_lines(study.design.output / SPREADS, spreads, ",")


def _mean_spread(record: Record) -> float | None:
    known = [each for each in record.spreads if each is not None]
    return float(np.mean(known)) if known else None


def _figures(record: Record) -> list[float | None]:
    return [record.confidence, record.residual, record.with_counterpart, _mean_spread(record)]


def _flaws(record: Record) -> list[str]:
    return [_cell(record.largest_distance), str(record.folded), str(record.crossing)]


def _cell(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def _card(study: Study, specimen: Specimen, doubts: Sequence[str]) -> str:
    parts = [f"<h3>{escape(specimen.name)}</h3>"]
    parts += [f'<p class="doubt">{escape(doubt)}</p>' for doubt in doubts]
    if (record := specimen.record) is not None:
        picture = base64.b64encode(read_bytes(study.picture_of(specimen))).decode()
        confidence, residual, share, spread = _figures(record)
        caption = f"confidence {confidence:.2f}, residual {_cell(residual) or 'unknown'}, "
        caption += f"{share:.0%} with a counterpart" + (
            f", spread {_cell(spread)}" if spread else ""
        )
        caption += f"; {record.folded:,} folded and {record.crossing:,} crossing triangles"
        caption += "; fitted as a mirror image" * record.mirrored
        image = '<img alt="the fitted template and the shape" src="data:image/jpeg;base64,{}">'
        parts += [image.format(picture) * bool(picture), f"<figcaption>{caption}</figcaption>"]
    return f"<figure>{''.join(parts)}</figure>"
