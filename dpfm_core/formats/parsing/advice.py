"""What to do next with a path that is not a shape that can be read."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.text import quoted

VOLUME = (
    "is a volume, not a surface; segment it, for example in 3D Slicer's Segment Editor, "
    "and save the segmentation as .nrrd or .nii.gz"
)
_ADVICE = {
    ".fbx .blend .3ds .abc .max .ma .mb .c4d": "open it in Blender or the program that made it, "
    "and export .glb or .obj",
    ".usd .usda .usdc .usdz": "import it into Blender and export .glb or .obj",
    ".step .stp .iges .igs .brep .sldprt .3dm": "it is a CAD model; mesh it in FreeCAD or Gmsh, "
    "and export .stl or .obj",
    ".nhdr .mha .mhd .dcm .dicom .mgz .vti .tif .tiff .hdr .img .am": f"it {VOLUME}",
    ".wrl .x3d .u3d .ptx": "open it in MeshLab and export .ply",
    ".txt .tsv .dat": "if it lists points, one a line, rename it to .xyz",
    ".tar .tgz .7z .rar .bz2 .xz .zst": "unpack it first; only .gz and .zip are opened",
    ".fcsv .pp .tps .json": "landmark files go after --landmarks",
}


def unknown_format(name: object, suffix: str, known: Iterable[str]) -> DpfmError:
    advice = next((text for suffixes, text in _ADVICE.items() if suffix in suffixes.split()), None)
    advice = advice or f"convert it to one of {', '.join(known)}, or install a plugin for it"
    return DpfmError(f"{name}: unknown shape format {suffix!r}; {advice}")


def folder_advice(folder: Path, is_shape: Callable[[Path], bool]) -> DpfmError:
    files: list[Path] = []
    with suppress(OSError):
        files = sorted(folder.iterdir())
    if any(each.suffix.lower() == ".dcm" for each in files):
        return DpfmError(f"{folder}: is a folder of DICOM slices, which {VOLUME}")
    example = next((f", such as {quoted(each.name)}" for each in files if is_shape(each)), "")
    return DpfmError(
        f"{folder}: is a folder, not a file; give one shape file{example}, or list pairs of "
        "files and pass the list to `dpfm match --pairs`"
    )
