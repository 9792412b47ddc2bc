"""TensorRT engines: their size ranges, and building, keeping and running them.

An engine is native code, so none is ever read from a bundle. They live in the user's cache, under
a hash of the graph, the size ranges, the GPU and the version of TensorRT.
"""

import logging
import os
import stat
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dpfm_core.config import GeometryConfig
from dpfm_core.errors import DpfmError
from dpfm_core.gpu import search
from dpfm_core.gpu.driver import BATCH, DeviceError
from dpfm_core.gpu.operators import SUPPORTED
from dpfm_core.gpu.toolkit import Infer, Ranges, Toolkit
from dpfm_core.storage import bundle
from dpfm_core.storage.cache import Cache, content_key
from dpfm_core.storage.graph_file import input_shapes, standard_operators

_log = logging.getLogger("dpfm")
_USUAL_VERTICES = 8192  # for models that run at full resolution
_HEADROOM = 4
_USUAL_WIDTH, _MOST_WIDTH = 128, 4096


def engine_cache() -> Cache | None:
    """Apart from the shapes' operators, which would push the engines out."""
    cache = Cache.from_environment()
    if cache is None:
        return None
    folder = cache.folder / "engines"
    try:
        folder.mkdir(0o755, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "getuid") and (shared or status.st_uid not in {0, os.getuid()}):
        _log.warning("%s: other users can write here, so no engine is kept or loaded", folder)
        return None
    return Cache(folder, cache.limit)


class Engine:
    """One graph on TensorRT. Safe to share among threads, which take turns."""

    def __init__(
        self, toolkit: Toolkit, graph: bytes, where: object, geometry: GeometryConfig
    ) -> None:
        # TensorRT would look for a plugin of that name.
        if unknown := standard_operators(graph, where) - SUPPORTED:
            raise DeviceError(f"{where}: TensorRT lacks {', '.join(sorted(unknown))}; use cuda")
        self._toolkit, self._graph, self._where, self._geometry = toolkit, graph, where, geometry
        self._shapes = input_shapes(graph, where)
        self.input_names = list(self._shapes)
        self._cache = engine_cache()
        self._lock = threading.Lock()
        self._capacity = _HEADROOM * (geometry.resolution or _USUAL_VERTICES)
        self._infer = self._started(self._capacity)

    @property
    def is_on_disk(self) -> bool:
        return self._cache is not None and self._cache.path(self._key(self._capacity)).is_file()

    def run(self, outputs: Sequence[str], feed: Mapping[str, Any]) -> list[np.ndarray]:
        return self._run(outputs, feed, resident=())

    def run_resident(self, output: str, feed: Mapping[str, Any]) -> Any:
        return self._run([output], feed, resident=[output])[0]

    def _run(
        self, outputs: Sequence[str], feed: Mapping[str, Any], resident: Sequence[str]
    ) -> list[Any]:
        with self._lock:
            capacity = self._capacity_for(feed)
            if capacity > self._capacity:
                self._infer, self._capacity = self._started(capacity), capacity
            found = self._infer(feed, resident)
        if missing := [name for name in outputs if name not in found]:
            raise DpfmError(f"{self._where}: has no output {missing[0]!r}")
        return [found[name] for name in outputs]

    def _capacity_for(self, feed: Mapping[str, Any]) -> int:
        capacity = self._capacity
        for name, shape in self._shapes.items():
            for fixed, size in zip(shape, feed[name].shape, strict=False):
                while fixed is None and size > capacity:
                    capacity *= _HEADROOM
        return capacity

    def _ranges(self, capacity: int) -> Ranges:
        ranges = {}
        for name, shape in self._shapes.items():
            axes = [
                self._free_axis(name, axis, capacity) if size is None else (size, size, size)
                for axis, size in enumerate(shape)
            ]
            least, usual, most = (tuple(axis[which] for axis in axes) for which in range(3))
            ranges[name] = least, usual, most
        return ranges

    def _free_axis(self, name: str, axis: int, capacity: int) -> tuple[int, int, int]:
        usual = capacity // _HEADROOM
        field = name.removeprefix("source_").removeprefix("target_")
        if axis == 0 and field in {"samples", "sample_distances"}:
            # Attention is quadratic in these, so their true limit matters.
            most = min(self._geometry.attention_limit, capacity)
            return 1, min(max(int(usual * self._geometry.attention_ratio), 1), most), most
        return 1, usual, capacity

    def _key(self, capacity: int) -> str:
        ranges = self._ranges(capacity)
        return content_key(bundle.digest(self._graph), ranges, self._toolkit.identity)

    def _started(self, capacity: int) -> Infer:
        built = False

        def build() -> dict[str, np.ndarray]:
            nonlocal built
            built = True
            _log.info("%s: building an engine for %s", self._where, self._toolkit.identity)
            engine = self._toolkit.build(self._graph, self._ranges(capacity))
            return {"engine": np.frombuffer(engine, np.uint8)}

        key = self._key(capacity)
        try:
            if self._cache is not None:
                try:
                    return self._toolkit.start(self._cache.get(key, build)["engine"].tobytes())
                except DeviceError:
                    if built:
                        raise
                # Whole, yet refused: something has changed that the key does not cover.
                with suppress(OSError):
                    self._cache.path(key).unlink()
                    return self._toolkit.start(self._cache.get(key, build)["engine"].tobytes())
            return self._toolkit.start(build()["engine"].tobytes())
        except DeviceError as error:
            raise DeviceError(f"{self._where}: {error}") from error


class MatchEngine(Engine):
    """The match graph, whose one free axis is the batch."""

    def run_batch(
        self, outputs: Sequence[str], feeds: Sequence[Mapping[str, Any]]
    ) -> list[np.ndarray]:
        stack = self._toolkit.stack
        return self.run(outputs, {name: stack([feed[name] for feed in feeds]) for name in feeds[0]})

    def _free_axis(self, name: str, axis: int, capacity: int) -> tuple[int, int, int]:
        return 1, 1, BATCH


class SearchEngine(Engine):
    """The nearest-neighbour graph, whose blocks have one size for every model."""

    def __init__(self, toolkit: Toolkit) -> None:
        super().__init__(toolkit, search.GRAPH.read_bytes(), search.GRAPH.name, GeometryConfig())

    def _capacity_for(self, feed: Mapping[str, Any]) -> int:
        return self._capacity

    def _free_axis(self, name: str, axis: int, capacity: int) -> tuple[int, int, int]:
        if axis == 1:
            return 1, _USUAL_WIDTH, _MOST_WIDTH
        return 1, 1024, search.QUERY_BLOCK if name == "queries" else search.POINT_BLOCK
