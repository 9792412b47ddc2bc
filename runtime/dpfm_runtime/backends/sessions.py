"""Running a bundle's graphs on a device; the CPU is the one defined here."""

from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry.neighbours import nearest
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.feeds import SURFACE_INPUTS, HeadOutput, extractor_arrays
from dpfm_core.plugin.registry import registry
from dpfm_core.storage import bundle
from dpfm_core.storage.graph_file import standard_operators

CUDA_PROVIDER = "CUDAExecutionProvider"
CPU_PROVIDER = "CPUExecutionProvider"
Encoding = dict[str, Any]  # arrays in the device's memory
Extract = Callable[[Surface], np.ndarray]


class Runnable(Protocol):
    """A loaded graph. It is fed what its device's `upload` returns."""

    input_names: list[str]

    def run(self, outputs: Sequence[str], feed: Mapping[str, Any]) -> list[np.ndarray]: ...

    def run_resident(self, output: str, feed: Mapping[str, Any]) -> Any:
        """One output, left on the device."""


class Device(Protocol):
    name: str
    takes_half: bool  # whether it prefers a bundle's half-precision graphs

    def load(self, content: bytes, where: object) -> Runnable: ...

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
    return onnxruntime


class Graph:
    def __init__(
        self,
        content: bytes,
        where: object,
        threads: int,
        provider: tuple[str, dict[str, str]] = (CPU_PROVIDER, {}),
    ) -> None:
        onnxruntime = load_onnxruntime()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 4
        if provider[0] == CPU_PROVIDER:
            # The exporter has folded the constants; the rest slows loading and speeds up nothing.
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        # Idle threads that spin would take the cores from the NumPy steps between two graphs.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        options.add_session_config_entry("session.set_denormal_as_zero", "1")
        # onnxruntime has a second file format, which `standard_operators` does not read.
        options.add_session_config_entry("session.load_model_format", "ONNX")
        self._where = where
        try:
            self._session = onnxruntime.InferenceSession(
                content, options, [provider], enable_fallback=0, read_config_from_model=0
            )
        except Exception as error:  # onnxruntime's errors share no base class
            raise DpfmError(f"{where}: cannot load: {first_line(error)}") from error
        self._session.disable_fallback()  # for versions that ignore the argument
        self.input_names = [each.name for each in self._session.get_inputs()]

    def run(self, outputs: Sequence[str], feed: Mapping[str, Any]) -> list[np.ndarray]:
        try:
            return self._session.run(outputs, feed)
        except Exception as error:
            raise DpfmError(f"{self._where}: cannot run: {first_line(error)}") from error

    def run_resident(self, output: str, feed: Mapping[str, Any]) -> Any:
        return self.run([output], feed)[0]


class Cpu:
    name = "cpu"
    takes_half = False

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def load(self, content: bytes, where: object) -> Graph:
        return Graph(content, where, self._threads)

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return nearest(queries, points, self._threads)


class OnnxBackend:
    def __init__(
        self,
        folder: Path,
        manifest: bundle.Manifest,
        device: Device,
        extract: Extract | None = None,
        *,
        trusted: bool = False,
    ) -> None:
        """`extract` stands in for an extractor that could not be exported.

        Only a bundle that was installed with this code is `trusted`, and not inspected.
        """

        def load(name: str) -> Runnable:
            name = bundle.graph_name(manifest, name, half=device.takes_half)
            content = bundle.read_member(folder, manifest, name)
            if not trusted:
                standard_operators(content, folder / name)
            return device.load(content, folder / name)

        self.device = device.name
        self._device = device
        self._choice = manifest.config.extractor
        self._head = load(bundle.HEAD)
        self._fields = _surface_fields(self._head.input_names, folder / bundle.HEAD)
        self._extract = extract
        if extract is None:
            self._extractor = load(bundle.EXTRACTOR)
            self._plugin = None
            if manifest.plugin_inputs:
                self._plugin = registry.create("extractor", self._choice, installed=False)

    def encode(self, surface: Surface) -> Encoding:
        upload = self._device.upload
        fields = {name: upload(getattr(surface, name)) for name in self._fields}
        if self._extract is not None:
            return fields | {"features": upload(self._extract(surface))}
        names = self._extractor.input_names
        arrays = extractor_arrays(names, surface, self._plugin, self._choice.name)
        uploaded = {id(getattr(surface, name)): value for name, value in fields.items()}
        feed = {
            name: uploaded[id(array)] if id(array) in uploaded else upload(array)
            for name, array in arrays.items()
        }
        return fields | {"features": self._extractor.run_resident("features", feed)}

    def head(self, source: Encoding, target: Encoding) -> HeadOutput:
        sides = {"source": source, "target": target}
        parts = (name.partition("_") for name in self._head.input_names)
        feed = {f"{side}_{field}": sides[side][field] for side, _, field in parts}
        return HeadOutput(*self._head.run(HeadOutput._fields, feed))

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._device.nearest(queries, points)


def _surface_fields(head_inputs: Sequence[str], where: Path) -> set[str]:
    fields = set()
    for name in head_inputs:
        side, _, field = name.partition("_")
        if side not in {"source", "target"} or field not in {"features", *SURFACE_INPUTS}:
            raise DpfmError(f"{where}: asks for an unknown input {name!r}; export it again")
        fields.add(field)
    return fields - {"features"}
