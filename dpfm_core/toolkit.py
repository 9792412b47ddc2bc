"""The NumPy geometry and readers that plugins may use. See docs/toolkit.md.

Each name is imported when it is first used, so a plugin pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_NAMES = {
    "data.partiality": ("geodesic_holes", "plane_cut", "submesh"),
    "data.truth": ("truth_from_map",),
    "data.working_surface": ("working_surface",),
    "formats": ("read_indices", "read_shape", "read_table"),
    "formats.shapes": ("read_rig", "shape_name"),
    "geometry.arap": ("Arap", "Pulls"),
    "geometry.arrays": ("edge_graph", "interpolate"),
    "geometry.mesh.decimate": ("decimated",),
    "geometry.spectral.descriptor": ("DESCRIPTOR_COUNT",),
    "geometry.mesh.triangles": ("Mesh", "split_long_edges"),
    "geometry.search.neighbours": ("nearest",),
    "geometry.search.sampling": ("cell_edges", "distances_from", "farthest_points"),
    "geometry.similarity": ("Similarity", "fit_similarity"),
    "geometry.distortion": ("Landmarks", "relative_scale"),
    "matching.lift": ("rings",),
    "plugin.protocols": ("AnchoredShape",),
    "rigging.rig": ("RiggedMesh",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from dpfm_core.data.partiality import geodesic_holes as geodesic_holes
    from dpfm_core.data.partiality import plane_cut as plane_cut
    from dpfm_core.data.partiality import submesh as submesh
    from dpfm_core.data.truth import truth_from_map as truth_from_map
    from dpfm_core.data.working_surface import working_surface as working_surface
    from dpfm_core.formats import read_indices as read_indices
    from dpfm_core.formats import read_shape as read_shape
    from dpfm_core.formats import read_table as read_table
    from dpfm_core.formats.shapes import read_rig as read_rig
    from dpfm_core.formats.shapes import shape_name as shape_name
    from dpfm_core.geometry.arap import Arap as Arap
    from dpfm_core.geometry.arap import Pulls as Pulls
    from dpfm_core.geometry.arrays import edge_graph as edge_graph
    from dpfm_core.geometry.arrays import interpolate as interpolate
    from dpfm_core.geometry.distortion import Landmarks as Landmarks
    from dpfm_core.geometry.distortion import relative_scale as relative_scale
    from dpfm_core.geometry.mesh.decimate import decimated as decimated
    from dpfm_core.geometry.mesh.triangles import Mesh as Mesh
    from dpfm_core.geometry.mesh.triangles import split_long_edges as split_long_edges
    from dpfm_core.geometry.search.neighbours import nearest as nearest
    from dpfm_core.geometry.search.sampling import cell_edges as cell_edges
    from dpfm_core.geometry.search.sampling import distances_from as distances_from
    from dpfm_core.geometry.search.sampling import farthest_points as farthest_points
    from dpfm_core.geometry.similarity import Similarity as Similarity
    from dpfm_core.geometry.similarity import fit_similarity as fit_similarity
    from dpfm_core.geometry.spectral.descriptor import DESCRIPTOR_COUNT as DESCRIPTOR_COUNT
    from dpfm_core.matching.lift import rings as rings
    from dpfm_core.plugin.protocols import AnchoredShape as AnchoredShape
    from dpfm_core.rigging.rig import RiggedMesh as RiggedMesh
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"dpfm_core.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
