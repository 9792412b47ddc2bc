"""Non-rigid ICP, from trimesh."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from dpfm_core import Shape
from dpfm_core.toolkit import Mesh, decimated
from dpfm_plugins.baselines.common import carried, library, placed, require_meshes


@dataclass
class NonRigidIcp:
    """trimesh's non-rigid ICP (Amberg et al. 2007) with its own defaults, after a rigid start."""

    points: Annotated[int, Field(ge=10)] = 2000  # a larger source is decimated to this
    aligned: bool = False

    def __post_init__(self) -> None:
        library("rtree", "rtree")  # for its closest points
        self._trimesh = library("trimesh", "trimesh")

    def __call__(self, source: Shape, target: Shape) -> np.ndarray:
        require_meshes(source, target)
        moving, fixed = placed(source, target, self.aligned)
        coarse = Mesh(moving, source.faces)
        if len(moving) > self.points:
            coarse = decimated(coarse, self.points)[0]
        used, faces = np.unique(coarse.faces, return_inverse=True)  # others make its solve singular
        before, make = coarse.vertices[used], self._trimesh.Trimesh
        after = self._trimesh.registration.nricp_amberg(
            make(before.copy(), faces.reshape(-1, 3), process=False),
            make(fixed.copy(), target.faces, process=False),
        )
        return KDTree(fixed).query(carried(moving, before, after))[1]
