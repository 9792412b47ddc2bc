"""CUDA through onnxruntime-gpu, with inputs and outputs bound to the device's memory."""

import contextlib
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.gpu import search
from dpfm_core.gpu.driver import BATCH, LEAST_CAPABILITY, DeviceError, Gpu, dotted, find_gpu
from dpfm_runtime.backends.cuda_graphs import Replayed
from dpfm_runtime.backends.sessions import (
    CUDA_PROVIDER,
    Graph,
    Provider,
    RunBatch,
    installed_version,
    load_onnxruntime,
)

_INSTALL = 'pip install "onnxruntime-gpu[cuda,cudnn]"'
_FOR_CUDA_12 = 'pip install "onnxruntime-gpu[cuda,cudnn]<1.27"'
_WARNING, _FATAL = 2, 4  # onnxruntime's default level of logging, and its quietest


def overwritten_wheel() -> str | None:
    """The fault and its cure, if the CPU wheel lies on top of the GPU one.

    The two share their files, and pip installs the CPU one last when it is given both.
    """
    version = installed_version("onnxruntime-gpu")
    if version is None or CUDA_PROVIDER in load_onnxruntime().get_available_providers():
        return None
    return (
        "the installed onnxruntime has overwritten onnxruntime-gpu; run: "
        f"pip install --force-reinstall --no-deps onnxruntime-gpu=={version}"
    )


def _check_fit(library: Any, gpu: Gpu) -> None:
    major = str(getattr(library, "cuda_version", "")).partition(".")[0]
    needed, wheel = int(major) if major.isdecimal() else 0, f"onnxruntime-gpu {library.__version__}"
    if needed >= 13 and gpu.capability < LEAST_CAPABILITY:
        raise DeviceError(
            f"{wheel} needs compute capability {dotted(LEAST_CAPABILITY)}, and the {gpu.name} has "
            f"{dotted(gpu.capability)}; for a CUDA 12 build run: {_FOR_CUDA_12}"
        )
    if needed > gpu.cuda[0]:
        older = f", or run: {_FOR_CUDA_12}" if gpu.cuda[0] == 12 else ""
        raise DeviceError(
            f"{wheel} needs CUDA {needed}, and the driver stops at {gpu.cuda[0]}; update the "
            f"driver{older}"
        )


@contextlib.contextmanager
def _hushed(library: Any) -> Iterator[None]:
    """onnxruntime prints paragraphs on a missing library. Its level cannot be read, only set."""
    library.set_default_logger_severity(_FATAL)
    try:
        yield
    finally:
        library.set_default_logger_severity(_WARNING)


class BoundGraph(Graph):
    """Takes inputs that are on the device already."""

    def __init__(self, content: bytes, where: object, provider: Provider, memory: str) -> None:
        try:
            super().__init__(content, where, 1, provider)
        except DpfmError as error:
            raise DeviceError(str(error)) from error
        self._memory = memory
        self.providers = self._session.get_providers()

    def run(self, outputs: Sequence[str], feed: Mapping[str, Any]) -> list[np.ndarray]:
        return [each.numpy().copy() for each in self._bound(outputs, feed, "cpu")]

    def run_resident(self, output: str, feed: Mapping[str, Any]) -> Any:
        return self._bound([output], feed, self._memory)[0]

    def _bound(self, outputs: Sequence[str], feed: Mapping[str, Any], memory: str) -> list[Any]:
        try:
            binding = self._session.io_binding()  # one for each call, so threads share nothing
            for name, value in feed.items():
                binding.bind_ortvalue_input(name, value)
            for name in outputs:
                binding.bind_output(name, memory)
            self._session.run_with_iobinding(binding)
            binding.synchronize_outputs()
            return binding.get_outputs()
        except Exception as error:  # onnxruntime's errors share no base class
            raise DpfmError(f"{self._where}: cannot run: {first_line(error)}") from error


class Cuda:
    name = "cuda"
    takes_half = False
    batch = BATCH
    _memory = "cuda"
    # TF32 is all or nothing, and the solve magnifies its 10-bit rounding.
    _provider = CUDA_PROVIDER, {"use_tf32": "0"}

    def __init__(self) -> None:
        self._onnxruntime = load_onnxruntime()
        self._missing = self._prepare_libraries()
        with _hushed(self._onnxruntime) if self._missing else contextlib.nullcontext():
            self._search = self.load(search.GRAPH.read_bytes(), search.GRAPH.name)
        try:
            search.warm_up(self.nearest)  # its ReduceMax is the first to need cuDNN
        except DeviceError as error:
            if "cudnn" in str(error).lower():
                raise DeviceError(f"{error}; for cuDNN run: {_INSTALL}") from error
            raise

    def _prepare_libraries(self) -> str:
        """Raises if CUDA cannot work. Returns onnxruntime's first complaint of a library."""
        gpu, library = find_gpu(), self._onnxruntime
        if CUDA_PROVIDER not in library.get_available_providers():
            raise DeviceError(
                overwritten_wheel()
                or f"the installed onnxruntime is for the CPU only; run: {_INSTALL}"
            )
        _check_fit(library, gpu)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if hasattr(library, "preload_dlls"):  # finds NVIDIA's libraries where pip puts them
                library.preload_dlls()
        lines = printed.getvalue().splitlines()
        return next((f" ({line.partition(':')[0]})" for line in lines if "Failed" in line), "")

    def load(self, content: bytes, where: object) -> BoundGraph:
        graph = BoundGraph(content, where, self._provider, self._memory)
        # When CUDA fails to start, onnxruntime carries on with the CPU and raises nothing.
        if self._provider[0] not in graph.providers:
            raise DeviceError(
                f"onnxruntime cannot start CUDA{self._missing}; for its libraries run: {_INSTALL}"
            )
        return graph

    def load_batched(self, content: bytes, where: object) -> RunBatch:
        return Replayed(content, where, self._provider, self._memory, self.upload, self.batch)

    def upload(self, array: np.ndarray) -> Any:
        try:
            return self._onnxruntime.OrtValue.ortvalue_from_numpy(
                np.ascontiguousarray(array), self._memory, 0
            )
        except Exception as error:
            raise DeviceError(f"cannot copy to the GPU: {first_line(error)}") from error

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return search.nearest_by_graph(queries, points, self.upload, self._search.run)
