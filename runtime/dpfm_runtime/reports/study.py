"""A study's tables, and its page with the doubtful shapes first."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from dpfm_core.formats.landmarks import write_specimens
from dpfm_core.formats.tables.sheets import key_cell, write_lines
from dpfm_core.storage.files import atomic_file
from dpfm_core.storage.names import readable
from dpfm_runtime.batches.specimens import Record, Specimen
from dpfm_runtime.batches.study import PAGE, SPREADS, SUMMARY, TABLE, Study
from dpfm_runtime.batches.workers import without_path
from dpfm_runtime.pictures.landmarks import DISPUTED, MISSING
from dpfm_runtime.reports.study_page import study_page

_UNUSUAL = 3.0  # times the study's median residual or spread, for its size
_NEGLIGIBLE = 0.005  # of a shape's radius; nothing smaller is unusual
_OF_LANDMARKS = {
    MISSING: "{} of {} landmarks are missing: {}",
    DISPUTED: "the templates disagree on {} of {} landmarks: {}",
}
Doubts = dict[str, list[str]]


def doubts_of(specimens: Sequence[Specimen]) -> Doubts:
    """By name, the reasons to look at each shape."""
    doubts: Doubts = {each.name: [] for each in specimens}
    for each in specimens:
        if each.problem:
            doubts[each.name].append(readable(f"failed: {without_path(each.problem, each.file)}"))
    records = {each.name: each.record for each in specimens if each.record}
    for name, record in records.items():
        states, count = record.states, len(record.points)
        doubts[name] += filter(None, [record.warning])
        for state, words in _OF_LANDMARKS.items():
            if state in states:
                doubts[name].append(words.format(states.count(state), count, record.named(state)))
    for what, measure in (
        ("residual", attrgetter("residual")),
        ("spread", attrgetter("mean_spread")),
    ):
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
        with atomic_file(study.design.output / PAGE) as stream:
            stream.writelines(study_page(study, specimens, doubts, served=False))
    study.remember(specimens)


def _write_summary(study: Study, specimens: Sequence[Specimen], doubts: Doubts) -> None:
    rows = [["specimen", "confidence", "residual", "with_counterpart", "spread", "doubts"]]
    rows[0] += ["largest_distance", "folded_triangles", "crossing_triangles", "mirrored"]
    for each in specimens:
        figures = [""] * 4 if each.record is None else map(_cell, _figures(each.record))
        rows.append([key_cell(each.name), *figures, key_cell("; ".join(doubts[each.name]))])
        rows[-1] += [""] * 3 if each.record is None else _flaws(each.record)
        rows[-1].append("" if each.record is None else str(int(each.record.mirrored)))
    write_lines(study.design.output / SUMMARY, rows, ",")


def _write_landmarks(study: Study, specimens: Sequence[Specimen], doubts: Doubts) -> None:
    records = {each.name: each.record for each in specimens if each.record}
    template, sets = study.templates.landmarks[0], []
    spreads = [["specimen", "name", "spread"]]
    for name, record in records.items():
        sure = np.array(record.point_confidences, float)
        sets.append(replace(template.moved(record.places), specimen=name, confidence=sure))
        for number, (label, spread) in enumerate(
            zip(template.names, record.spreads, strict=True), 1
        ):
            spreads.append([key_cell(name), key_cell(label or str(number)), _cell(spread)])
    write_specimens(study.design.output / TABLE, sets, {name for name in records if doubts[name]})
    if len(study.templates.shapes) > 1:
        write_lines(study.design.output / SPREADS, spreads, ",")


def _figures(record: Record) -> list[float | None]:
    return [record.confidence, record.residual, record.with_counterpart, record.mean_spread]


def _flaws(record: Record) -> list[str]:
    return [_cell(record.largest_distance), str(record.folded), str(record.crossing)]


def _cell(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"
