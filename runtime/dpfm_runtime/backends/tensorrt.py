"""Native TensorRT as a device."""

import numpy as np

from dpfm_core.config import GeometryConfig
from dpfm_core.gpu.engines import Engine, SearchEngine
from dpfm_core.gpu.search import nearest_by_graph, warm_up
from dpfm_core.gpu.toolkit import Toolkit


class TensorRt:
    name = "tensorrt"
    takes_half = True

    def __init__(self, geometry: GeometryConfig) -> None:
        self._toolkit = Toolkit()
        self._geometry = geometry
        self._search = SearchEngine(self._toolkit)
        warm_up(self.nearest)

    def load(self, content: bytes, where: object) -> Engine:
        return Engine(self._toolkit, content, where, self._geometry)

    def upload(self, array: np.ndarray) -> object:
        return self._toolkit.upload(array)

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return nearest_by_graph(queries, points, self.upload, self._search.run)
