"""The match graph on onnxruntime's CUDA provider, replayed as a CUDA graph.

A replay launches every kernel in one call, but always on the same addresses. So each batch size has
buffers of its own, into which the shapes' arrays are copied within the device.
"""

import logging
import re
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.gpu import search
from dpfm_core.gpu.driver import DeviceError
from dpfm_runtime.backends.sessions import Feeds, Graph, Provider, load_onnxruntime

_log = logging.getLogger("dpfm")
_TYPES = {"tensor(float)": np.float32, "tensor(int64)": np.int64}
# Before this version, a replay of GatherND reads freed host memory (onnxruntime's PR 32120).
_CAPTURES_SAFELY = 1, 31
Upload = Callable[[np.ndarray], Any]


def _may_capture() -> bool:
    version = re.findall(r"\d+", load_onnxruntime().__version__)
    return tuple(map(int, version[:2])) >= _CAPTURES_SAFELY


class _Copier(Graph):
    """onnxruntime copies only whole arrays, but it binds an identity graph to any address."""

    def __init__(self, provider: Provider, memory: str) -> None:
        super().__init__(search.COPY.read_bytes(), search.COPY.name, 1, provider)
        self._memory = memory

    def copy(self, source: int, destination: int, size: int) -> None:
        binding, words = self._session.io_binding(), (self._memory, 0, np.float32, [size // 4])
        binding.bind_input("words", *words, source)
        binding.bind_output("copy", *words, destination)
        self._session.run_with_iobinding(binding)
        binding.synchronize_outputs()


class _Fixed(Graph):
    """For one batch size."""

    def __init__(
        self, content: bytes, where: object, provider: Provider, rows: int, upload: Upload
    ) -> None:
        super().__init__(content, where, 1, provider, rows)
        session, self._rows = self._session, rows
        self._binding = session.io_binding()
        self._buffers: dict[str, Any] = {}
        self._row_bytes: dict[str, int] = {}
        self._held: dict[tuple[str, int], weakref.ref] = {}  # what each row was copied from
        for each in [*session.get_inputs(), *session.get_outputs()]:
            zeros = np.zeros((rows, *each.shape[1:]), _TYPES[each.type])
            self._buffers[each.name], self._row_bytes[each.name] = upload(zeros), zeros[:1].nbytes
            is_input = each.name in self.input_names
            bind = (
                self._binding.bind_ortvalue_input
                if is_input
                else self._binding.bind_ortvalue_output
            )
            bind(each.name, self._buffers[each.name])
        session.run_with_iobinding(self._binding)  # the first run captures

    def replay(self, outputs: Sequence[str], feeds: Feeds, copier: _Copier) -> list[np.ndarray]:
        for row in range(self._rows):
            for name, array in feeds[min(row, len(feeds) - 1)].items():
                buffer, size = self._buffers[name], self._row_bytes[name]
                if (held := self._held.pop((name, row), None)) is None or held() is not array:
                    if array.tensor_size_in_bytes() != size:  # the copy would overrun
                        raise DpfmError(f"{name} has another size than the graph's")
                    copier.copy(array.data_ptr(), buffer.data_ptr() + row * size, size)
                self._held[name, row] = weakref.ref(array)
        self._session.run_with_iobinding(self._binding)
        self._binding.synchronize_outputs()
        return [self._buffers[name].numpy()[: len(feeds)].copy() for name in outputs]


class Replayed:
    """Safe to share among threads. A captured graph belongs to one thread, which does all runs."""

    def __init__(
        self,
        content: bytes,
        where: object,
        provider: Provider,
        memory: str,
        upload: Upload,
        batch: int,
    ) -> None:
        def fixed(rows: int) -> _Fixed:
            if not _may_capture():
                return _Fixed(content, where, provider, rows, upload)
            capturing = provider[0], provider[1] | {"enable_cuda_graph": "1"}
            try:
                return _Fixed(content, where, capturing, rows, upload)
            except Exception as error:  # as when this version lacks a kernel for some operator
                _log.info("%s: runs without a CUDA graph: %s", where, first_line(error))
                return _Fixed(content, where, provider, rows, upload)

        self._where, self._thread = where, ThreadPoolExecutor(1)
        self._copier = self._in_thread(_Copier, provider, memory)
        self._single, self._full = (self._in_thread(fixed, rows) for rows in (1, batch))

    def _in_thread(self, work: Callable[..., Any], *arguments: object) -> Any:
        try:
            return self._thread.submit(work, *arguments).result()
        except Exception as error:  # onnxruntime's errors share no base class
            raise DeviceError(f"{self._where}: cannot run: {first_line(error)}") from error

    def __call__(self, outputs: Sequence[str], feeds: Feeds) -> list[np.ndarray]:
        graph = self._single if len(feeds) == 1 else self._full
        return self._in_thread(graph.replay, outputs, feeds, self._copier)
