"""Every call into TensorRT, made through Polygraphy, which covers versions 10 and 11."""

import logging
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dpfm_core.errors import first_line
from dpfm_core.gpu.driver import DeviceError, find_gpu

Sizes = tuple[int, ...]
Ranges = dict[str, tuple[Sizes, Sizes, Sizes]]  # for each input: least, usual, most
Infer = Callable[[Mapping[str, Any]], dict[str, np.ndarray]]
_polygraphy_log = logging.getLogger("Polygraphy")


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _explained(doing: str) -> Iterator[None]:
    """TensorRT logs the cause of a failure; the exception says only to see the log."""
    complaints = _Complaints()
    _polygraphy_log.addHandler(complaints)
    try:
        yield
    except Exception as error:
        cause = first_line(Exception(complaints.messages[0]) if complaints.messages else error)
        raise DeviceError(f"TensorRT cannot {doing}: {cause}") from error
    finally:
        _polygraphy_log.removeHandler(complaints)


class Toolkit:
    """TensorRT on this machine's GPU. Making one raises unless both are usable."""

    def __init__(self) -> None:
        gpu = find_gpu()
        try:
            import tensorrt
            from polygraphy.logger import G_LOGGER

            # By default it prints on standard output, which would spoil --json.
            G_LOGGER.use_python_logging_system = True
            G_LOGGER.module_severity = G_LOGGER.ERROR
            G_LOGGER.colors = G_LOGGER.letter = False
            from polygraphy import cuda
            from polygraphy.backend import trt
        except (ImportError, OSError) as error:
            raise DeviceError(
                f"{first_line(error)}; install dpfm-core with the [tensorrt] extra"
            ) from error
        self._major = int(tensorrt.__version__.partition(".")[0])
        if self._major < 10:
            raise DeviceError(f"TensorRT {tensorrt.__version__} is too old; install 10 or 11")
        try:
            cuda.Stream().free()
        except Exception as error:
            raise DeviceError(
                f"the CUDA runtime does not start ({first_line(error)}); put a libcudart no newer "
                f"than the driver's CUDA {gpu.cuda[0]} on LD_LIBRARY_PATH, or PATH on Windows"
            ) from error
        self._cuda, self._trt = cuda, trt
        self.identity = f"TensorRT {tensorrt.__version__} on {gpu}"  # an engine fits only this

    def build(self, graph: bytes, ranges: Ranges) -> bytes:
        with _explained("build an engine"):
            # The graph's own types decide each layer's precision; version 11 knows no other way.
            network = self._trt.network_from_onnx_bytes(graph, strongly_typed=self._major < 11)
            profile = self._trt.Profile()
            for name, (least, usual, most) in ranges.items():
                profile.add(name, min=least, opt=usual, max=most)
            # TF32 is all or nothing, and the solve magnifies its 10-bit rounding.
            config = self._trt.CreateConfig(tf32=False, profiles=[profile])
            return bytes(self._trt.engine_bytes_from_network(network, config))

    def start(self, engine: bytes) -> Infer:
        """An engine is native code: give this only what `build` returned. Not thread-safe."""
        with _explained("load an engine"):
            runner = self._trt.TrtRunner(self._trt.engine_from_bytes(engine))
            runner.activate()

        def infer(feed: Mapping[str, Any]) -> dict[str, np.ndarray]:
            with _explained("run an engine"):
                # The runner reuses its output buffers.
                return {name: np.array(each) for name, each in runner.infer(dict(feed)).items()}

        weakref.finalize(infer, runner.deactivate)
        return infer

    def upload(self, array: np.ndarray) -> Any:
        """A copy on the GPU, freed when the result is dropped."""
        with _explained("copy to the GPU"):
            owner = self._cuda.DeviceArray(array.shape, array.dtype)
            view = owner.view()
            weakref.finalize(view, owner.free)
            owner.copy_from(np.ascontiguousarray(array))
        return view
