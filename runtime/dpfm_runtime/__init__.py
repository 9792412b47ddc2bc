"""Matching without PyTorch. The names in `__all__` are public; the submodules are not."""

from dpfm_core.matching.pipeline import Prepared
from dpfm_runtime.match import Match
from dpfm_runtime.matcher import Matcher

__all__ = ["Match", "Matcher", "Prepared"]
