"""Finding the subject in a raw capture. A clean shape passes through untouched."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpfm_core.capture.backdrop import Surroundings, backdrop_vertices, find_backdrop
from dpfm_core.capture.clutter import clutter_vertices
from dpfm_core.capture.double_wall import inner_wall_vertices
from dpfm_core.capture.draft import Draft
from dpfm_core.capture.strays import absurd_points, spike_vertices, stray_points
from dpfm_core.errors import DpfmError
from dpfm_core.geometry.shape import Shape

_FEWEST = 100  # vertices; fewer say too little about what is usual among them
_STRAYS = "set aside {} stray points"


class Subject:
    """What is left of a shape. Each removal starts the draft afresh, so it leaves no trace."""

    def __init__(self, shape: Shape, search: bool) -> None:
        self.aside = np.zeros(len(shape.vertices), bool)  # (n,) no part of the subject
        self.inner_wall = self.aside.copy()  # (n,) merged with the outer wall
        self.repairs: dict[str, int] = {}
        if not np.isfinite(shape.vertices).all():
            self.aside = ~np.isfinite(shape.vertices).all(axis=1)
            self.repairs["set aside {} points that are not finite"] = int(self.aside.sum())
            somewhere = np.nan_to_num(shape.vertices[self.aside.argmin()])
            shape = replace(
                shape, vertices=np.where(self.aside[:, None], somewhere, shape.vertices)
            )
        if search and np.count_nonzero(~self.aside) >= _FEWEST:
            absurd = absurd_points(shape.vertices, ~self.aside)
            self.repairs[_STRAYS] = int(absurd.sum())
            self.aside |= absurd
        self.draft = Draft(shape, ~self.aside, bool(self.aside.any()))
        if search and np.count_nonzero(self.draft.distinct) >= _FEWEST:
            self._search()

    def _search(self) -> None:
        self._remove_strays(certain=False)
        draft = self.draft
        mesh = draft.given_mesh
        backdrop = find_backdrop(
            Surroundings.of_mesh(mesh) if mesh else Surroundings.of_cloud(draft.cloud)
        )
        if backdrop is not None:
            found = backdrop_vertices(backdrop, draft.points, mesh)
            self._remove(found, "set aside {} points of a floor, wall or turntable")
            self._remove_strays(certain=True)
            shift = (draft.middle - self.draft.middle) / self.draft.extent
            backdrop = backdrop.moved(draft.extent / self.draft.extent, shift)

        draft = self.draft
        found = clutter_vertices(draft.mesh, backdrop)
        if draft.given_mesh is None:
            found = draft.from_members(found[draft.members])
        self._remove(found, "set aside {} points of loose clutter")
        if self.draft.given_mesh is not None:
            found = inner_wall_vertices(self.draft.given_mesh)
            self._remove(found, "merged {} vertices of an inner wall with the outer", aside=False)

    def _remove_strays(self, certain: bool) -> None:
        draft = self.draft
        if draft.given_mesh is None:
            self._remove(draft.from_members(stray_points(draft.cloud, certain=certain)), _STRAYS)
        else:
            self._remove(spike_vertices(draft.given_mesh), "set aside {} vertices of spikes")

    def _remove(self, found: np.ndarray, repair: str, aside: bool = True) -> None:
        if not found.any():
            return
        draft = self.draft
        found = found[draft.stand_in] & draft.used
        if np.count_nonzero(draft.distinct & ~found) < _FEWEST / 2:
            return
        with suppress(DpfmError):  # what would be left is no surface, so it is not the subject
            self.draft = Draft(draft.shape, draft.present & ~found, raw=True)
            self.repairs[repair] = self.repairs.get(repair, 0) + int(found.sum())
            self.aside |= found & aside
            self.inner_wall |= found & (not aside)
