"""A study's fits, superimposed, without those that would bend their mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.atlas.mean import area_shares, centroid_size, superimpose
from dpfm_core.errors import DpfmError
from dpfm_core.formats import read_shape
from dpfm_core.geometry.arrays import dot
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_runtime.batches.specimens import Specimen
from dpfm_runtime.batches.study import PAGE, Study
from dpfm_runtime.reports.study import doubts_of

FEWEST = 3
REFLECTION = np.array([-1, 1, 1])
_WHOLE = 0.95  # of the share of the template that the more complete specimens have
_OTHER_UNIT = 5.0  # times the median size, or its inverse; centimetres are 10 times
_OUTLYING = 4.0  # times the median distance from the mean
_NEGLIGIBLE = 0.02  # of the size; no shape as near as this is an outlier


@dataclass(frozen=True, eq=False)
class Sample:
    used: list[Specimen]  # s of them
    excluded: dict[str, str]  # why, by name
    shapes: np.ndarray  # (s, n, 3) float32, laid on the mean; mirror images are reflected
    sizes: np.ndarray  # (s,) as they came
    mean: np.ndarray  # (n, 3) where the study's template is
    shares: np.ndarray  # (n,) of the area


def sample_of(study: Study, specimens: Sequence[Specimen], with_size: bool = False) -> Sample:
    template, excluded = study.templates.shapes[0], _unfit(specimens)
    shares = area_shares(template.vertices, template.faces)
    used = [each for each in specimens if each.name not in excluded]
    shapes, sizes = np.empty((len(used), *template.vertices.shape), np.float32), np.empty(len(used))
    for at, each in enumerate(used):
        points = read_shape(study.mesh_of(each)).vertices
        points = points * (REFLECTION if each.record and each.record.mirrored else 1)
        shapes[at], sizes[at] = points - shares @ points, centroid_size(points, shares)

    def without(odd: np.ndarray, reason: str) -> tuple[list[Specimen], np.ndarray, np.ndarray]:
        excluded.update({used[at].name: reason for at in np.flatnonzero(odd)})
        if len(kept := np.flatnonzero(~odd)) < FEWEST:
            first = "".join(f"; {name}: {why}" for name, why in [*excluded.items()][:1])
            raise DpfmError(
                f"an atlas needs {FEWEST} whole shapes that fit well, but only {len(kept)} do"
                f"{first}; see {study.design.output / PAGE}"
            )
        for row, at in enumerate(kept):  # in place, since they may fill much of the memory
            shapes[row] = shapes[at]
        return [used[at] for at in kept], shapes[: len(kept)], sizes[kept]

    size = float(np.median(sizes)) if used else 1.0
    odd = np.abs(np.log(sizes / size)) > np.log(_OTHER_UNIT)
    used, shapes, sizes = without(odd, "its size is far from the others'; is it in another unit?")
    mean = superimpose(shapes, template.vertices, shares, np.full(len(used), size))
    distances = np.sqrt([shares @ dot(each - mean, each - mean) for each in shapes])
    odd = distances > max(_OUTLYING * np.median(distances), _NEGLIGIBLE * size)
    reason = f"it is over {_OUTLYING:g} times as far from the mean as the median shape is"
    used, shapes, sizes = without(odd, reason)
    mean = superimpose(
        shapes, mean, shares, sizes if with_size else np.full_like(sizes, sizes.mean())
    )
    return Sample(used, excluded, shapes, sizes, mean, shares)


def _unfit(specimens: Sequence[Specimen]) -> dict[str, str]:
    """Fragments, and the study's doubts but for those of landmarks."""
    plain: dict[str, list] = {"points": [], "point_confidences": [], "corrected": []}
    doubts = doubts_of(
        [replace(s, record=s.record and s.record.model_copy(update=plain)) for s in specimens]
    )
    records = {each.name: each.record for each in specimens if each.record}
    # The overlap of a wrong match says nothing.
    shares = {k: r.with_counterpart for k, r in records.items() if r.confidence >= WARNING_LEVEL}
    whole = _WHOLE * np.quantile([*shares.values()] or 0, 0.75)
    for name in (name for name, share in shares.items() if share < whole):
        doubts[name].insert(0, f"a fragment, with {shares[name]:.0%} of the template")
    return {name: "; ".join(reasons) for name, reasons in doubts.items() if reasons}
