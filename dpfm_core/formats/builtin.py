"""The built-in shape formats, each under its extension. The registry loads this as a plugin."""

from dpfm_core.formats import dae, draco, e57, las, mat, npy, obj, off, pcd, ply, stl, three_mf, xyz
from dpfm_core.formats.gltf.reading import read_gltf
from dpfm_core.formats.gltf.writing import write_glb
from dpfm_core.formats.obj_writing import write_obj_mesh
from dpfm_core.formats.ply_writing import write_ply_mesh
from dpfm_core.formats.vtk.reading import read_vtk
from dpfm_core.formats.vtk.writing import write_vtp
from dpfm_core.plugin.hookspecs import hookimpl


class Off:
    """OFF and its variants. Read and written."""

    read, write = staticmethod(off.read_off), staticmethod(off.write_off_mesh)


class Obj:
    """Wavefront OBJ. Read and written."""

    read, write = staticmethod(obj.read_obj), staticmethod(write_obj_mesh)


class Ply:
    """PLY. Read and written."""

    read, write = staticmethod(ply.read_ply), staticmethod(write_ply_mesh)


class Stl:
    """STL. Read and written."""

    read, write = staticmethod(stl.read_stl), staticmethod(stl.write_stl)


class Gltf:
    """glTF 2.0 with its buffers."""

    read = staticmethod(read_gltf)


class Glb(Gltf):
    """Binary glTF 2.0. Read and written."""

    write = staticmethod(write_glb)


class Vtk:
    """A VTK surface, legacy or XML."""

    read = staticmethod(read_vtk)


class Vtp(Vtk):
    """VTK's XML polygon data. Read and written."""

    write = staticmethod(write_vtp)


class Pcd:
    """PCL's point clouds."""

    read = staticmethod(pcd.read_pcd)


class Xyz:
    """A table with a point a row."""

    read = staticmethod(xyz.read_xyz)


class Table(Xyz):
    """A table with a point a row."""

    generic = True


class Npy:
    """A NumPy array of points."""

    read, generic = staticmethod(npy.read_npy), True


class Npz:
    """NumPy arrays of vertices and faces."""

    read, generic = staticmethod(npy.read_npz), True


class Mat:
    """MATLAB, as TOSCA and SHREC save it."""

    read, generic = staticmethod(mat.read_mat), True


class Las:
    """LAS and LAZ. Needs the [formats] extra."""

    read = staticmethod(las.read_las)


class E57:
    """E57 scans. Needs the [formats] extra."""

    read = staticmethod(e57.read_e57)


class ThreeMf:
    """3MF. Needs the [formats] extra."""

    read = staticmethod(three_mf.read_3mf)


class Dae:
    """COLLADA. Needs the [formats] extra."""

    read = staticmethod(dae.read_dae)


class Draco:
    """Draco. Needs the [formats] extra."""

    read = staticmethod(draco.read_draco)


FORMATS: dict[str, type] = {
    **{"off": Off, "coff": Off, "obj": Obj, "ply": Ply, "stl": Stl, "glb": Glb, "gltf": Gltf},
    **{"vtk": Vtk, "vtu": Vtk, "vtp": Vtp, "pcd": Pcd},
    **{"xyz": Xyz, "xyzn": Xyz, "xyzrgb": Xyz, "asc": Xyz, "pts": Table, "csv": Table},
    **{"npy": Npy, "npz": Npz, "mat": Mat},
    **{"las": Las, "laz": Las, "e57": E57, "3mf": ThreeMf, "dae": Dae, "drc": Draco},
}


@hookimpl
def dpfm_formats() -> dict[str, type]:
    return FORMATS
