"""What a device offers to a bundle's graphs; the CPU is the one defined here."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry import kernels
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.storage.bundle import BATCH_AXIS

CUDA_PROVIDER = "CUDAExecutionProvider"
CPU_PROVIDER = "CPUExecutionProvider"
Provider = tuple[str, dict[str, str]]  # with its options
Feeds = Sequence[Mapping[str, Any]]  # one for each row of a batch, without the batch axis


class Runnable(Protocol):
    """A loaded graph. It is fed what its device's `upload` returns."""

    input_names: list[str]

    def run(self, outputs: Sequence[str], feed: Mapping[str, Any]) -> list[np.ndarray]: ...

    def run_resident(self, output: str, feed: Mapping[str, Any]) -> Any:
        """One output, left on the device."""


class RunBatch(Protocol):
    def __call__(self, outputs: Sequence[str], feeds: Feeds) -> list[np.ndarray]:
        """Takes from one feed up to the device's `batch`."""


class Device(Protocol):
    name: str
    takes_half: bool  # whether it prefers a bundle's half-precision graphs
    batch: int  # the most pairs in one run of the match graph

    def load(self, content: bytes, where: object) -> Runnable: ...

    def load_batched(self, content: bytes, where: object) -> RunBatch: ...

    def upload(self, array: np.ndarray) -> Any: ...

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray: ...


def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def load_onnxruntime() -> ModuleType:
    """Imported late, so that `dpfm doctor` still runs when it is broken."""
    try:
        import onnxruntime
        from onnxruntime import InferenceSession  # noqa: F401 (gone after half an uninstall)
    except (ImportError, OSError, AttributeError) as error:
        raise DpfmError(
            f"onnxruntime is broken ({first_line(error)}); run: pip uninstall -y onnxruntime "
            "onnxruntime-gpu, then install one of the two"
        ) from error
    # The variable comes too late if the program imported it first, and Windows' tracing ignores it.
    if os.environ.get("ORT_DISABLE_TELEMETRY") != "0":
        onnxruntime.disable_telemetry_events()
    return onnxruntime


@contextmanager
def _denormals_as_zero() -> Iterator[None]:
    """onnxruntime would leave this on in the caller's thread, where it crashes SciPy's k-d tree."""
    before = kernels.flush_denormals(True)
    try:
        yield
    finally:
        kernels.flush_denormals(before)


class Graph:
    def __init__(
        self,
        content: bytes,
        where: object,
        threads: int,
        provider: Provider = (CPU_PROVIDER, {}),
        rows: int | None = None,
        *,
        alone: bool = False,
    ) -> None:
        """`rows` fixes the batch axis. A graph runs `alone` if no shape is prepared beside it."""
        onnxruntime = load_onnxruntime()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 4
        if rows is not None:
            options.add_free_dimension_override_by_name(BATCH_AXIS, rows)
        if provider[0] == CPU_PROVIDER:
            # The exporter has folded the constants; the rest slows loading and speeds up nothing.
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        # Idle threads that spin would take the cores from the NumPy steps between two graphs.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        options.add_session_config_entry("session.intra_op.allow_spinning", str(int(alone)))
        options.add_session_config_entry("session.set_denormal_as_zero", "1")
        # onnxruntime has a second file format, which `standard_operators` does not read.
        options.add_session_config_entry("session.load_model_format", "ONNX")
        self._where = where
        try:
            with _denormals_as_zero():
                self._session = onnxruntime.InferenceSession(
                    content, options, [provider], enable_fallback=0, read_config_from_model=0
                )
        except Exception as error:  # onnxruntime's errors share no base class
            raise DpfmError(f"{where}: cannot load: {first_line(error)}") from error
        self._session.disable_fallback()  # for versions that ignore the argument
        self.input_names = [each.name for each in self._session.get_inputs()]

    def run(self, outputs: Sequence[str], feed: Mapping[str, Any]) -> list[np.ndarray]:
        try:
            with _denormals_as_zero():
                return self._session.run(outputs, feed)
        except Exception as error:
            raise DpfmError(f"{self._where}: cannot run: {first_line(error)}") from error

    def run_resident(self, output: str, feed: Mapping[str, Any]) -> Any:
        return self.run([output], feed)[0]

    def run_batch(self, outputs: Sequence[str], feeds: Feeds) -> list[np.ndarray]:
        if len(feeds) == 1:  # with no copy
            return self.run(outputs, {name: array[None] for name, array in feeds[0].items()})
        return self.run(outputs, {name: np.stack([f[name] for f in feeds]) for name in feeds[0]})


class Cpu:
    name = "cpu"
    takes_half = False
    batch = 1  # a core each is quicker

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def load(self, content: bytes, where: object) -> Graph:
        return Graph(content, where, self._threads)

    def load_batched(self, content: bytes, where: object) -> RunBatch:
        return Graph(content, where, self._threads, alone=True).run_batch

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return nearest(queries, points)
