"""A result's figures, as `--json` prints them and the service returns them."""

import math
from typing import Any

from dpfm_core.matching.transfer import in_overlap
from dpfm_runtime.results.match import Match
from dpfm_runtime.results.registration import Registration
from dpfm_runtime.results.symmetry import symmetry_of


def match_summary(match: Match) -> dict[str, Any]:
    return {
        "confidence": match.confidence,
        "doubt": match.doubt,
        "model": match.model,
        "mirrored": match.mirrored,
        "source_overlap": float(in_overlap(match.source_overlap).mean()),
        "target_overlap": float(in_overlap(match.target_overlap).mean()),
    }


def fit_summary(match: Match, registration: Registration) -> dict[str, Any]:
    residual, largest = registration.residual, registration.largest_distance
    data = {
        "residual": None if math.isnan(residual) else residual,
        "largest_distance": None if math.isnan(largest) else largest,
        "folded_triangles": int(registration.folded.sum()),
        "crossing_triangles": int(registration.crossing.sum()),
        "matrix": None if registration.matrix is None else registration.matrix.tolist(),
        "with_counterpart": float(registration.has_counterpart.mean()),
        "confidence": match.confidence,
        "doubt": match.doubt,
        "mirrored": registration.mirrored,
        "model": match.model,
    }
    if registration.deviations is not None:
        data["largest_deviation"] = float(registration.deviations.max())
    if (symmetry := symmetry_of(registration)) is not None:
        point, normal = symmetry.point.tolist(), symmetry.normal.tolist()
        mean = float(symmetry.asymmetry[registration.has_counterpart].mean())
        data["symmetry"] = {"point": point, "normal": normal, "asymmetry": mean}
    return data
