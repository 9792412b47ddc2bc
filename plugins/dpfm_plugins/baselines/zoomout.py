"""A functional map from wave kernel signatures, then ZoomOut, from pyFM."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from dpfm_core import Shape
from dpfm_plugins.baselines.common import library, require_meshes


@dataclass
class PyFmZoomOut:
    """pyFM's quick start: a functional map from WKS, then ZoomOut (Melzi et al. 2019)."""

    size: Annotated[int, Field(ge=2)] = 30
    rounds: Annotated[int, Field(ge=1)] = 16
    step: Annotated[int, Field(ge=1)] = 5

    def __post_init__(self) -> None:
        self._mesh = library("pyFM.mesh", "pyfmaps").TriMesh
        self._mapping = library("pyFM.functional", "pyfmaps").FunctionalMapping

    def __call__(self, source: Shape, target: Shape) -> np.ndarray:
        require_meshes(source, target)
        # Its point maps go from the second mesh to the first.
        meshes = (
            self._mesh(each.vertices, each.faces, area_normalize=True, center=True)
            for each in (target, source)
        )
        model = self._mapping(*meshes)
        model.preprocess(descr_type="WKS", subsample_step=2)
        model.fit(K=self.size, w_descr=1.0, w_lap=0.1, w_dcomm=1.0, w_orient=1.0)
        return model.get_p2p(model.zoomout_refine(nit=self.rounds, step=self.step))
