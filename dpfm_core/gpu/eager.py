"""A checkpoint run directly by PyTorch, on the CPU or on CUDA."""

import logging

import numpy as np
import torch
from torch import Tensor

from dpfm_core.errors import first_line
from dpfm_core.gpu.driver import DeviceError, find_gpu
from dpfm_core.gpu.search import blocked_nearest, warm_up
from dpfm_core.network.backend import TorchBackend
from dpfm_core.network.checkpoint import load_model
from dpfm_core.storage.files import PathLike


class CpuBackend(TorchBackend):
    device = "cpu"


class CudaBackend(TorchBackend):
    device = "cuda"

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return blocked_nearest(queries, points, self.model.tensor, _best)


def _best(queries: Tensor, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
    scores = torch.addmm((points * points).sum(dim=1), queries, points.T, beta=-0.5)
    score, index = scores.max(dim=1)
    return index.cpu().numpy(), score.cpu().numpy()


def load_backend(path: PathLike, device: str) -> CpuBackend | CudaBackend:
    if device == "cuda":
        return _on_cuda(path)
    if device == "auto" and torch.cuda.is_available():
        try:
            return _on_cuda(path)
        except DeviceError as error:
            logging.getLogger("dpfm").warning("running on cpu: %s", error)
    return CpuBackend(load_model(path))


def _on_cuda(path: PathLike) -> CudaBackend:
    if not torch.cuda.is_available():
        find_gpu()  # names the driver, if that is the cause
        raise DeviceError(
            f"{path} runs in PyTorch, and PyTorch {torch.__version__} cannot use this GPU; "
            "install a CUDA build of PyTorch that suits the driver"
        )
    model = load_model(path)
    try:
        backend = CudaBackend(model.to("cuda"))
        warm_up(backend.nearest)  # a build without kernels for this GPU fails only here
    except (DeviceError, RuntimeError) as error:
        raise DeviceError(f"PyTorch cannot use the GPU: {first_line(error)}") from error
    return backend
