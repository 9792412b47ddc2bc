"""The devices by name. A GPU's modules are imported only when it is asked for."""

from dpfm_core.config import GeometryConfig
from dpfm_core.errors import DpfmError
from dpfm_runtime.backends.sessions import (
    CUDA_PROVIDER,
    Cpu,
    Device,
    installed_version,
    load_onnxruntime,
)

NAMES = ("cpu", "cuda", "tensorrt")


def check_name(name: object) -> None:
    if name not in ("auto", *NAMES):
        raise DpfmError(f"unknown device {name!r}; choose from: auto, {', '.join(NAMES)}")


def offers_cuda() -> bool:
    """Whether the GPU build of onnxruntime is installed, even if overwritten or with no driver."""
    providers = load_onnxruntime().get_available_providers()
    return CUDA_PROVIDER in providers or installed_version("onnxruntime-gpu") is not None


def open_device(name: str, geometry: GeometryConfig, threads: int) -> Device:
    if name == "cuda":
        from dpfm_runtime.backends.cuda import Cuda

        return Cuda()
    if name == "tensorrt":
        from dpfm_runtime.backends.tensorrt import TensorRt

        return TensorRt(geometry)
    return Cpu(threads)
