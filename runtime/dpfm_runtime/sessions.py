"""Running a bundle's graphs on the CPU with onnxruntime."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from dpfm_core import bundle
from dpfm_core.errors import DpfmError, first_line
from dpfm_core.feeds import HeadOutput, extractor_arrays
from dpfm_core.geometry.neighbours import nearest
from dpfm_core.registry import registry
from dpfm_core.surface import Surface

Encoding = dict[str, np.ndarray]
Extract = Callable[[Surface], np.ndarray]


class Graph:
    def __init__(self, content: bytes, where: Path, threads: int) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 4
        # Idle threads that spin would take the cores from the NumPy steps between two graphs.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        options.add_session_config_entry("session.set_denormal_as_zero", "1")
        self._where = where
        try:
            self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors share no base class
            raise DpfmError(f"{where}: cannot load: {first_line(error)}") from error
        self.input_names = [each.name for each in self._session.get_inputs()]

    def run(self, outputs: Sequence[str], feed: dict[str, Any]) -> list[np.ndarray]:
        try:
            return self._session.run(outputs, feed)
        except Exception as error:
            raise DpfmError(f"{self._where}: cannot run: {first_line(error)}") from error


class OnnxBackend:
    nearest = staticmethod(nearest)

    def __init__(self, folder: Path, manifest: bundle.Manifest, threads: int, extract: Extract | None) -> None:
        """`extract` stands in for an extractor that could not be exported."""
        self._choice = manifest.config.extractor
        self._head = Graph(bundle.read_member(folder, manifest, bundle.HEAD), folder / bundle.HEAD, threads)
        self._fields = {name.partition("_")[2] for name in self._head.input_names} - {"features"}
        self._extract = extract or self._run_extractor
        if extract is None:
            content = bundle.read_member(folder, manifest, bundle.EXTRACTOR)
            self._extractor = Graph(content, folder / bundle.EXTRACTOR, threads)
            self._plugin = None
            if manifest.plugin_inputs:
                self._plugin = registry.create("extractor", self._choice, installed=False)

    def _run_extractor(self, surface: Surface) -> np.ndarray:
        feed = extractor_arrays(self._extractor.input_names, surface, self._plugin, self._choice.name)
        return self._extractor.run(["features"], feed)[0]

    def encode(self, surface: Surface) -> Encoding:
        fields = {name: getattr(surface, name) for name in self._fields}
        return fields | {"features": self._extract(surface)}

    def head(self, source: Encoding, target: Encoding) -> HeadOutput:
        sides = {"source": source, "target": target}
        parts = (name.partition("_") for name in self._head.input_names)
        feed = {f"{side}_{field}": sides[side][field] for side, _, field in parts}
        return HeadOutput(*self._head.run(HeadOutput._fields, feed))
