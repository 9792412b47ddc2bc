"""Asking NVIDIA's driver which GPU there is."""

import ctypes
import sys
from dataclasses import dataclass

from dpfm_core.errors import DpfmError

_LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_NO_DEVICE = 100
_CAPABILITY_MAJOR, _CAPABILITY_MINOR = 75, 76
BATCH = 8  # pairs in a run of the match graph; a guess, as no GPU has been measured
LEAST_CAPABILITY = 7, 5  # Turing: the oldest that TensorRT and CUDA 13 support


class DeviceError(DpfmError):
    """A device cannot be used on this machine. The message gives the cure."""


@dataclass(frozen=True)
class Gpu:
    name: str
    capability: tuple[int, int]
    cuda: tuple[int, int]  # the newest version that the driver runs

    def __str__(self) -> str:
        capability, cuda = dotted(self.capability), dotted(self.cuda)
        return f"{self.name}, compute capability {capability}, driver for CUDA {cuda}"


def dotted(version: tuple[int, int]) -> str:
    return ".".join(map(str, version))


def find_gpu() -> Gpu:
    """The first that CUDA_VISIBLE_DEVICES shows."""
    try:
        driver = ctypes.CDLL(_LIBRARY)
    except OSError as error:
        raise DeviceError(
            f"no NVIDIA driver ({_LIBRARY} not found); install one, or start the container "
            "with --gpus all"
        ) from error
    device, version, major, minor = (ctypes.c_int() for _ in range(4))
    name = ctypes.create_string_buffer(256)
    status = (
        driver.cuInit(0)
        or driver.cuDeviceGet(ctypes.byref(device), 0)
        or driver.cuDeviceGetName(name, len(name), device)
        or driver.cuDeviceGetAttribute(ctypes.byref(major), _CAPABILITY_MAJOR, device)
        or driver.cuDeviceGetAttribute(ctypes.byref(minor), _CAPABILITY_MINOR, device)
        or driver.cuDriverGetVersion(ctypes.byref(version))
    )
    if status == _NO_DEVICE:
        raise DeviceError(
            "the NVIDIA driver sees no GPU; check CUDA_VISIBLE_DEVICES and nvidia-smi"
        )
    if status:
        raise DeviceError(
            f"the NVIDIA driver fails with CUDA error {status}; check nvidia-smi, and reboot if "
            "the driver was just updated"
        )
    cuda = version.value // 1000, version.value % 1000 // 10
    return Gpu(name.value.decode(errors="replace"), (major.value, minor.value), cuda)
