"""Every call into TensorRT, versions 10 and 11."""

import logging
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, Protocol

import numpy as np

from dpfm_core.errors import first_line
from dpfm_core.gpu.driver import LEAST_CAPABILITY, DeviceError, dotted, find_gpu
from dpfm_core.gpu.memory import DeviceArray, Stream

Sizes = tuple[int, ...]
Ranges = dict[str, tuple[Sizes, Sizes, Sizes]]  # for each input: least, usual, most
_FOR_CUDA_12 = 'pip install tensorrt-cu12 "cuda-bindings<13"'
_tensorrt_log = logging.getLogger("tensorrt")


class Infer(Protocol):
    def __call__(self, feed: Mapping[str, Any], resident: Container[str] = ()) -> dict[str, Any]:
        """Every output: those in `resident` on the device, and the rest on the host."""


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _explained(doing: str) -> Iterator[None]:
    """TensorRT logs the cause of a failure, and returns only None or False."""
    complaints = _Complaints()
    _tensorrt_log.addHandler(complaints)
    try:
        yield
    except Exception as error:
        cause = first_line(Exception(complaints.messages[0]) if complaints.messages else error)
        raise DeviceError(f"TensorRT cannot {doing}: {cause}") from error
    finally:
        _tensorrt_log.removeHandler(complaints)


def _succeeded(result: Any, step: str) -> Any:
    if result is None or result is False:
        raise DeviceError(f"{step} failed")
    return result


@cache
def _logger(tensorrt: Any) -> Any:
    """TensorRT keeps the first logger that it is given, so one must last as long as the process."""

    class Logger(tensorrt.ILogger):
        def __init__(self) -> None:
            tensorrt.ILogger.__init__(self)

        def log(self, severity: Any, message: str) -> None:
            failed = int(severity) <= int(tensorrt.ILogger.Severity.ERROR)
            _tensorrt_log.log(logging.ERROR if failed else logging.DEBUG, "%s", message)

    return Logger()


class Toolkit:
    """TensorRT on this machine's GPU. Making one raises unless both are usable."""

    def __init__(self) -> None:
        gpu = find_gpu()
        if gpu.capability < LEAST_CAPABILITY:
            raise DeviceError(
                f"TensorRT needs compute capability {dotted(LEAST_CAPABILITY)}, and the "
                f"{gpu.name} has {dotted(gpu.capability)}; use device cuda or cpu"
            )
        try:
            import tensorrt

            Stream()
        except (ImportError, OSError) as error:
            raise DeviceError(
                f"{first_line(error)}; install dpfm-core with the [tensorrt] extra"
            ) from error
        except (DeviceError, RuntimeError) as error:
            cure = f"update the driver, or run: {_FOR_CUDA_12}"
            raise DeviceError(
                f"CUDA does not start on a driver for CUDA {dotted(gpu.cuda)} "
                f"({first_line(error)}); {cure if gpu.cuda[0] < 13 else 'check nvidia-smi'}"
            ) from error
        self._major = int(tensorrt.__version__.partition(".")[0])
        if self._major < 10:
            raise DeviceError(f"TensorRT {tensorrt.__version__} is too old; install 10 or 11")
        self._trt = tensorrt
        self.identity = f"TensorRT {tensorrt.__version__} on {gpu}"  # an engine fits only this

    def build(self, graph: bytes, ranges: Ranges) -> bytes:
        trt = self._trt
        # The graph's own types decide each layer's precision; version 11 knows no other way.
        typed = (
            1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED) if self._major < 11 else 0
        )
        with _explained("build an engine"):
            builder = trt.Builder(_logger(trt))
            network = _succeeded(builder.create_network(typed), "making a network")
            parser = trt.OnnxParser(network, _logger(trt))
            if not parser.parse(graph):
                raise DeviceError(parser.get_error(0).desc())
            profile = builder.create_optimization_profile()
            for name, (least, usual, most) in ranges.items():
                profile.set_shape(name, least, usual, most)
            config = builder.create_builder_config()
            config.add_optimization_profile(profile)
            # TF32 is all or nothing, and the solve magnifies its 10-bit rounding.
            config.clear_flag(trt.BuilderFlag.TF32)
            return bytes(_succeeded(builder.build_serialized_network(network, config), "the build"))

    def start(self, engine: bytes) -> Infer:
        """An engine is native code: give this only what `build` returned. Not thread-safe."""
        with _explained("load an engine"):
            return _Runner(self._trt, engine)

    def upload(self, array: np.ndarray) -> DeviceArray:
        with _explained("copy to the GPU"):
            return DeviceArray.of(array)

    def stack(self, arrays: Sequence[DeviceArray]) -> DeviceArray:
        with _explained("copy within the GPU"):
            return DeviceArray.stacked(arrays)


class _Runner:
    """One execution context, with a buffer for each output that is reused while its size lasts."""

    def __init__(self, trt: Any, serialised: bytes) -> None:
        self._runtime = trt.Runtime(_logger(trt))  # must outlive the engine, and that the context
        self._engine = _succeeded(self._runtime.deserialize_cuda_engine(serialised), "reading it")
        self._context = _succeeded(self._engine.create_execution_context(), "making its context")
        self._stream = Stream()
        self._inputs: list[str] = []
        self._output_types: dict[str, Any] = {}
        self._buffers: dict[str, DeviceArray] = {}
        for name in map(self._engine.get_tensor_name, range(self._engine.num_io_tensors)):
            if self._engine.get_tensor_mode(name) == trt.TensorIOMode.INPUT:
                self._inputs.append(name)
            else:
                self._output_types[name] = trt.nptype(self._engine.get_tensor_dtype(name))

    def __call__(self, feed: Mapping[str, Any], resident: Container[str] = ()) -> dict[str, Any]:
        context = self._context
        with _explained("run an engine"):
            arrays = {name: feed[name] for name in self._inputs}
            for name, array in arrays.items():
                _succeeded(context.set_input_shape(name, array.shape), f"sizing {name}")
            arrays |= {name: self._buffer(name) for name in self._output_types}
            for name, array in arrays.items():
                _succeeded(context.set_tensor_address(name, array.address), f"binding {name}")
            try:
                _succeeded(context.execute_async_v3(self._stream.handle), "the launch")
            finally:
                self._stream.wait()
            return {
                name: self._buffers.pop(name) if name in resident else arrays[name].numpy()
                for name in self._output_types
            }

    def _buffer(self, name: str) -> DeviceArray:
        shape = tuple(self._context.get_tensor_shape(name))
        if min(shape, default=0) < 0:
            raise DeviceError(f"the size of {name} depends on the inputs' values; use device cuda")
        if name not in self._buffers or self._buffers[name].shape != shape:
            self._buffers[name] = DeviceArray(shape, self._output_types[name])
        return self._buffers[name]
