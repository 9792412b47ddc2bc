"""A GPU's memory and streams, through NVIDIA's cuda-bindings.

Those have the CUDA runtime linked in, so it does not matter where libcudart is installed.
"""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dpfm_core.gpu.driver import DeviceError


def _runtime() -> Any:
    from cuda.bindings import runtime

    return runtime


def _call(name: str, *arguments: object) -> Any:
    """Each function returns a status, and then its result if it has one."""
    status, *results = getattr(_runtime(), name)(*arguments)
    if status:
        raise DeviceError(f"{name} fails: {_runtime().cudaGetErrorString(status)[1].decode()}")
    return results[0] if results else None


class DeviceArray:
    """An array in C order, freed when it is dropped."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        size = math.prod(shape) * self.dtype.itemsize
        self.address = int(_call("cudaMalloc", max(size, 1)))  # TensorRT refuses a null address
        weakref.finalize(self, _runtime().cudaFree, self.address)

    @classmethod
    def of(cls, array: np.ndarray) -> "DeviceArray":
        host, copy = np.asarray(array, order="C"), cls(array.shape, array.dtype)
        direction = _runtime().cudaMemcpyKind.cudaMemcpyHostToDevice
        _call("cudaMemcpy", copy.address, host.ctypes.data, host.nbytes, direction)
        return copy

    @classmethod
    def stacked(cls, arrays: Sequence["DeviceArray"]) -> "DeviceArray":
        """Of arrays that are alike, along a new first axis."""
        first = arrays[0]
        result = cls((len(arrays), *first.shape), first.dtype)
        size = math.prod(first.shape) * first.dtype.itemsize
        direction = _runtime().cudaMemcpyKind.cudaMemcpyDeviceToDevice
        for row, array in enumerate(arrays):
            _call("cudaMemcpy", result.address + row * size, array.address, size, direction)
        return result

    def numpy(self) -> np.ndarray:
        host = np.empty(self.shape, self.dtype)
        direction = _runtime().cudaMemcpyKind.cudaMemcpyDeviceToHost
        _call("cudaMemcpy", host.ctypes.data, self.address, host.nbytes, direction)
        return host


class Stream:
    """Its work waits for earlier copies, since those go through CUDA's default stream."""

    def __init__(self) -> None:
        self._stream = _call("cudaStreamCreate")
        self.handle = int(self._stream)
        weakref.finalize(self, _runtime().cudaStreamDestroy, self._stream)

    def wait(self) -> None:
        _call("cudaStreamSynchronize", self._stream)
