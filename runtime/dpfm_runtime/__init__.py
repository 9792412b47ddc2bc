"""Matching without PyTorch. The names in `__all__` are public; the submodules are not."""

from dpfm_core.matching.prepared import Prepared
from dpfm_runtime.batches.folders import build_atlas, match_pairs, register_folder
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.results.match import Match
from dpfm_runtime.results.registration import Registration

__all__ = [
    "Match",
    "Matcher",
    "Prepared",
    "Registration",
    "build_atlas",
    "match_pairs",
    "register_folder",
]
