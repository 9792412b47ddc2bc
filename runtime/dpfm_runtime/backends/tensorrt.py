"""Native TensorRT as a device."""

import numpy as np

from dpfm_core.config import GeometryConfig
from dpfm_core.gpu.driver import BATCH
from dpfm_core.gpu.engines import Engine, MatchEngine, SearchEngine
from dpfm_core.gpu.search import nearest_by_graph, warm_up
from dpfm_core.gpu.toolkit import Toolkit
from dpfm_runtime.backends.sessions import RunBatch


class TensorRt:
    name = "tensorrt"
    takes_half = True
    batch = BATCH

    def __init__(self, geometry: GeometryConfig) -> None:
        self._toolkit = Toolkit()
        self._geometry = geometry
        self._search = SearchEngine(self._toolkit)
        warm_up(self.nearest)

    def load(self, content: bytes, where: object) -> Engine:
        return Engine(self._toolkit, content, where, self._geometry)

    def load_batched(self, content: bytes, where: object) -> RunBatch:
        return MatchEngine(self._toolkit, content, where, self._geometry).run_batch

    def upload(self, array: np.ndarray) -> object:
        return self._toolkit.upload(array)

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return nearest_by_graph(queries, points, self.upload, self._search.run)
