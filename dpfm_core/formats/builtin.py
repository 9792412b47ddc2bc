"""The built-in shape formats, each under its extension. The registry loads this as a plugin."""

from importlib import import_module
from typing import Any

from dpfm_core.plugin.hookspecs import hookimpl


class _From:
    """A function of a module beside this one, so that only the formats in use are imported."""

    def __init__(self, module: str, function: str) -> None:
        self._module, self._function = f"dpfm_core.formats.{module}", function

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return getattr(import_module(self._module), self._function)(*arguments, **named)


class Off:
    """OFF and its variants. Read and written."""

    read, write = _From("meshes.off", "read_off"), _From("meshes.off", "write_off_mesh")


class Obj:
    """Wavefront OBJ. Read and written."""

    read, write = _From("meshes.obj", "read_obj"), _From("meshes.obj_writing", "write_obj_mesh")


class Ply:
    """PLY. Read and written."""

    read, write = _From("meshes.ply", "read_ply"), _From("meshes.ply_writing", "write_ply_mesh")


class Stl:
    """STL. Read and written."""

    read, write = _From("meshes.stl", "read_stl"), _From("meshes.stl", "write_stl")


class Gltf:
    """glTF 2.0 with its buffers."""

    read = _From("meshes.gltf.reading", "read_gltf")


class Glb(Gltf):
    """Binary glTF 2.0. Read and written."""

    write = _From("meshes.gltf.writing", "write_glb")


class Vtk:
    """A VTK surface, legacy or XML."""

    read = _From("meshes.vtk.reading", "read_vtk")


class Vtp(Vtk):
    """VTK's XML polygon data. Read and written."""

    write = _From("meshes.vtk.writing", "write_vtp")


class Pcd:
    """PCL's point clouds."""

    read = _From("clouds.pcd", "read_pcd")


class Xyz:
    """A table with a point a row."""

    read = _From("clouds.xyz", "read_xyz")


class Table(Xyz):
    """A table with a point a row."""

    generic = True


class Npy:
    """A NumPy array of points."""

    read, generic = _From("arrays.npy", "read_npy"), True


class Npz:
    """NumPy arrays of vertices and faces."""

    read, generic = _From("arrays.npy", "read_npz"), True


class Mat:
    """MATLAB, as TOSCA and SHREC save it."""

    read, generic = _From("arrays.mat", "read_mat"), True


class Las:
    """LAS and LAZ. Needs the [formats] extra."""

    read = _From("clouds.las", "read_las")


class E57:
    """E57 scans. Needs the [formats] extra."""

    read = _From("clouds.e57", "read_e57")


class ThreeMf:
    """3MF. Needs the [formats] extra."""

    read = _From("meshes.three_mf", "read_3mf")


class Dae:
    """COLLADA. Needs the [formats] extra."""

    read = _From("meshes.dae", "read_dae")


class Draco:
    """Draco. Needs the [formats] extra."""

    read = _From("meshes.draco", "read_draco")


class Volume:
    """A format whose `read` also takes a label, and whose header gives its anatomical axes."""

    read: _From
    is_ras: _From


class Nifti(Volume):
    """The surface of a label in a NIfTI volume. Needs the [formats] extra."""

    read, is_ras = _From("volumes.nifti", "read_nifti"), _From("volumes.nifti", "nifti_is_ras")


class Nrrd(Volume):
    """The surface of a label in an NRRD volume. Needs the [formats] extra."""

    read, is_ras = _From("volumes.nrrd", "read_nrrd"), _From("volumes.nrrd", "nrrd_is_ras")


FORMATS: dict[str, type] = {
    **{"off": Off, "coff": Off, "obj": Obj, "ply": Ply, "stl": Stl, "glb": Glb, "gltf": Gltf},
    **{"vtk": Vtk, "vtu": Vtk, "vtp": Vtp, "pcd": Pcd},
    **{"xyz": Xyz, "xyzn": Xyz, "xyzrgb": Xyz, "asc": Xyz, "pts": Table, "csv": Table},
    **{"npy": Npy, "npz": Npz, "mat": Mat},
    **{"las": Las, "laz": Las, "e57": E57, "3mf": ThreeMf, "dae": Dae, "drc": Draco},
    **{"nii": Nifti, "nrrd": Nrrd},
}


@hookimpl
def dpfm_formats() -> dict[str, type]:
    return FORMATS
