"""A row of figures for each set and method."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dpfm_runtime.reports.evaluation import Evaluation, PairResult
from dpfm_runtime.reports.tables import Figures, TableColumn

RIGHT, WRONG = 5, 8  # the errors under which a match counts as right, and over which as failed
TOGETHER = "all"
_RESAMPLES = 2000
USUAL = [
    TableColumn("set", "set"),
    TableColumn("method", "method"),
    TableColumn("pairs", "pairs", 0),
    TableColumn("error", "error", 2, "the mean geodesic error, times 100; lower is better"),
    TableColumn(
        "error_low", "95% from", 2, "an interval for that mean, by bootstrap over the pairs"
    ),
    TableColumn("error_high", "to", 2),
    TableColumn("median_error", "median", 2, "the middle pair's error"),
    TableColumn("failures", "failures", 0, f"pairs with an error over {WRONG}, or with no answer"),
    TableColumn("miou", "mIoU", 1, "of the source's overlap, where the ground truth has one"),
    TableColumn("warnings", "warnings", 0, "pairs that the model warned of"),
    TableColumn("seconds", "seconds", 3, "the median time from two shapes in memory to the map"),
]
DETAILS = [
    TableColumn("worst_error", "worst", 2),
    TableColumn("target_iou", "target IoU", 1),
    TableColumn("unanswered", "no answer", 0, "these are in no error"),
    TableColumn("failures_warned", "failures warned", 0),
    TableColumn("right", "right", 0, f"pairs with an error under {RIGHT}"),
    TableColumn("right_warned", "right warned", 0),
    TableColumn("mirrored", "mirrored", 0),
    TableColumn("as_people", "as people", 0),
    TableColumn(
        "vertex_roc", "vertex ROC", 3, "how often a right vertex is surer than a failed one"
    ),
]


def compared(sets: Mapping[str, Sequence[Evaluation]]) -> list[Figures]:
    """Every set has the same methods. With several sets, the last rows pool their pairs."""
    rows = [_row(name, [each]) for name, evaluations in sets.items() for each in evaluations]
    if len(sets) > 1:
        rows += [_row(TOGETHER, across) for across in zip(*sets.values(), strict=True)]
    return rows


def _row(name: str, evaluations: Sequence[Evaluation]) -> Figures:
    results = [result for each in evaluations for result in each.results.values()]
    unanswered = sum(len(each.unanswered) for each in evaluations)
    scored = [(each.score.error, each) for each in results if each.score.error is not None]
    errors = [error for error, _ in scored]
    wrong = [each for error, each in scored if error > WRONG]
    right = [each for error, each in scored if error < RIGHT]
    overlaps = [result.score for each in evaluations for result in _with_overlap(each)]
    low, high = interval(errors)

    def count(flag: str, among: Sequence[PairResult] = results) -> int | None:
        told = any(getattr(each, flag) is not None for each in results)
        return sum(bool(getattr(each, flag)) for each in among) if told else None

    return {
        "set": name,
        "method": evaluations[0].method.name,
        "pairs": len(results) + unanswered,
        "error": _over(np.mean, errors),
        "error_low": low,
        "error_high": high,
        "median_error": _over(np.median, errors),
        "failures": len(wrong) + unanswered,
        "miou": _over(np.mean, (each.source_iou for each in overlaps)),
        "warnings": count("warned"),
        "seconds": _over(np.median, (each.seconds for each in results)),
        "worst_error": _over(np.max, errors),
        "target_iou": _over(np.mean, (each.target_iou for each in overlaps)),
        "unanswered": unanswered,
        "failures_warned": count("warned", wrong),
        "right": len(right),
        "right_warned": count("warned", right),
        "mirrored": count("mirrored"),
        "as_people": count("advised"),
        "vertex_roc": _vertex_roc(results),
    }


def _over(statistic: Callable[[Any], Any], values: Iterable[float | None]) -> float | None:
    known = [each for each in values if each is not None]
    return float(statistic(known)) if known else None


def _with_overlap(evaluation: Evaluation) -> list[PairResult]:
    """Decided for the whole set, since a real overlap can be tiny."""
    results = list(evaluation.results.values())
    return [] if 2 * sum(each.scattered for each in results) > len(results) else results


def interval(errors: Sequence[float]) -> tuple[float | None, float | None]:
    """Of the mean, at 95%. A few failed pairs skew the errors, so no normal law is assumed."""
    if len(errors) < 2:
        return None, None
    from scipy.stats import bootstrap  # slow to import

    found = bootstrap([errors], np.mean, n_resamples=_RESAMPLES, method="percentile", rng=0)
    return float(found.confidence_interval.low), float(found.confidence_interval.high)


def _vertex_roc(results: Sequence[PairResult]) -> float | None:
    told = [[each.errors, each.confidences] for each in results if each.confidences is not None]
    errors, confidences = np.hstack([np.empty((2, 0)), *told])
    right, wrong = confidences[errors < RIGHT], confidences[errors > WRONG]
    if not (len(right) and len(wrong)):
        return None
    from scipy.stats import mannwhitneyu

    return float(mannwhitneyu(right, wrong).statistic / len(right) / len(wrong))
