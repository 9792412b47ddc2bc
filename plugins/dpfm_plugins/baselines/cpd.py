"""Coherent point drift, from pycpd."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from dpfm_core import Shape
from dpfm_plugins.baselines.common import carried, library, placed, sampled


@dataclass
class CoherentPointDrift:
    """pycpd's deformable registration (Myronenko and Song 2010), after a rigid start."""

    points: Annotated[int, Field(ge=10, le=5000)] = 1000  # a side; its arrays are their square
    alpha: Annotated[float, Field(gt=0)] = 2.0  # pycpd's defaults, for shapes of unit spread
    beta: Annotated[float, Field(gt=0)] = 2.0
    aligned: bool = False

    def __post_init__(self) -> None:
        self._pycpd = library("pycpd", "pycpd")

    def __call__(self, source: Shape, target: Shape) -> np.ndarray:
        moving, fixed = placed(source, target, self.aligned)
        before, goals = sampled(moving, source, self.points), sampled(fixed, target, self.points)
        # At its default tolerance, it stops long before it has converged on shapes of this size.
        drift = self._pycpd.DeformableRegistration(
            X=goals, Y=before, alpha=self.alpha, beta=self.beta, tolerance=1e-5
        )
        return KDTree(fixed).query(carried(moving, before, drift.register()[0]))[1]
