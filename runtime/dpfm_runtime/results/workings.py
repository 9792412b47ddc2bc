"""What a match was lifted from, kept so that a registration need not start again."""

import zlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dpfm_core.config import ModelConfig
from dpfm_core.geometry.cores import cores
from dpfm_core.matching.prepared import Pair, Prepared, without_model
from dpfm_core.plugin.protocols import Correspondence

if TYPE_CHECKING:
    from dpfm_runtime.results.match import Match


@dataclass(frozen=True, eq=False)
class Workings:
    source: Prepared
    target: Prepared
    correspondence: Correspondence
    config: ModelConfig
    checksum: int  # of the map that it gave
    cores: int  # that the match could use

    @classmethod
    def of(
        cls, pair: Pair, found: Correspondence, config: ModelConfig, lifted: np.ndarray
    ) -> "Workings":
        source, target = map(without_model, pair)
        return cls(source, target, found, config, _checksum(lifted), cores())


def workings_of(match: "Match") -> Workings | None:
    """None for a match that was loaded, unpickled, made by hand or given other shapes.

    The pose is dropped if the map has changed since, whether by `precise` or by the user.
    """
    own = match.workings
    if own is None or own.source.shape is not match.source or own.target.shape is not match.target:
        return None
    if own.checksum == _checksum(match.map):
        return own
    return replace(own, correspondence=replace(own.correspondence, pose=None, motion=None))


def _checksum(found: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(found).data)
