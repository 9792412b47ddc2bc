"""NIfTI-1 and NIfTI-2, through nibabel. Their world is RAS."""

import logging

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, cut_short
from dpfm_core.formats.parsing.libraries import library_errors, optional_library
from dpfm_core.formats.volumes.labels import Label, check_size, label_surface

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the code of a unit: metres and microns


def read_nifti(data: bytes, name: str, attributes: bool, label: Label | None = None) -> RawMesh:
    nibabel = optional_library("nibabel", "NIfTI", name)
    logging.getLogger("nibabel.global").disabled = True  # it would print what it then raises
    is_second = data[4:7] == b"n+2"
    if not is_second and data[344:347] != b"n+1":
        raise DpfmError(f"{name}: is damaged, or is not a NIfTI file")
    with library_errors("a NIfTI file", name):
        image = (nibabel.Nifti2Image if is_second else nibabel.Nifti1Image).from_bytes(data)
        header, stored = image.header, image.dataobj
        if np.prod(image.shape, dtype=float) * stored.dtype.itemsize > len(data) - stored.offset:
            raise cut_short(name, f"{' x '.join(map(str, image.shape))} voxels")
        check_size(image.shape, stored.dtype.itemsize, name)
        voxels, affine = np.asanyarray(stored), image.affine.copy()
        if not header["sform_code"] and not header["qform_code"]:  # the standard's method 1
            affine = np.diag([*header["pixdim"][1:4], 1.0])
        affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    return label_surface(voxels, affine, label, name)


def nifti_is_ras(data: bytes, name: str) -> bool:
    return True
