"""A bundle's graphs on a device, as the pipeline's back end."""

import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.patches import LOCAL, PATCHES
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.feeds import SURFACE_INPUTS, HeadOutput, extractor_arrays
from dpfm_core.matching.match_graph import (
    FINISHED_OUTPUTS,
    UNFINISHED_OUTPUTS,
    WORKED_OUT,
    shape_array,
)
from dpfm_core.plugin.registry import registry
from dpfm_core.storage import bundle
from dpfm_core.storage.graph_file import input_shapes, standard_operators
from dpfm_runtime.backends.sessions import Device, Runnable

_SIDES = "source", "target"
T = TypeVar("T")


class _Loaded(Generic[T]):
    """A graph, loaded `now` or else on first use: a command seldom needs them all."""

    def __init__(self, load: Callable[[], T], *, now: bool) -> None:
        self._load, self._lock = load, threading.Lock()
        self._graph = load() if now else None

    def __call__(self) -> T:
        with self._lock:
            if self._graph is None:
                self._graph = self._load()
            return self._graph


class Encoding(dict[str, Any]):
    """A shape's arrays in the device's memory. Each is uploaded once, when a graph first asks."""

    def __init__(self, surface: Surface, device: Device) -> None:
        self.surface, self._device = surface, device

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._device.upload(shape_array(self.surface, name)))


def _feed(names: Iterable[str], pair: Sequence[Encoding]) -> dict[str, Any]:
    parts = (name.partition("_") for name in names)
    return {f"{side}_{field}": pair[_SIDES.index(side)][field] for side, _, field in parts}


def _check_inputs(names: Iterable[str], where: Path) -> None:
    for name in names:
        side, _, field = name.partition("_")
        if side not in _SIDES or field not in {"features", *SURFACE_INPUTS, *WORKED_OUT}:
            raise DpfmError(f"{where}: asks for an unknown input {name!r}; export it again")


class _MatchGraph:
    def __init__(
        self, entry: bundle.MatchGraphEntry, content: bytes, where: Path, device: Device, now: bool
    ) -> None:
        self.config, self.finishes, self.batch = entry.config, entry.finishes, device.batch
        self._inputs, self._where = input_shapes(content, where), where
        _check_inputs(self._inputs, where)
        self._run = _Loaded(lambda: device.load_batched(content, where), now=now)

    def takes(self, encoding: Encoding) -> bool:
        geometry = self.config.geometry
        return encoding.surface.evecs.shape == (geometry.resolution, geometry.eigenpairs)

    def upload(self, encoding: Encoding) -> None:
        if self.takes(encoding):
            _feed(self._inputs, (encoding, encoding))

    def run(self, pairs: Sequence[Sequence[Encoding]]) -> list[dict[str, np.ndarray]]:
        names, rows = FINISHED_OUTPUTS if self.finishes else UNFINISHED_OUTPUTS, []
        for first in range(0, len(pairs), self.batch):
            feeds = [_feed(self._inputs, pair) for pair in pairs[first : first + self.batch]]
            arrays = dict(zip(names, self._run()(names, feeds), strict=True))
            self._check(arrays, len(feeds))
            rows += [
                {name: each[row] for name, each in arrays.items()} for row in range(len(feeds))
            ]
        return rows

    def _check(self, arrays: dict[str, np.ndarray], count: int) -> None:
        """The map and the values of points go on to compiled code, which trusts their sizes."""
        points, found = self.config.geometry.resolution or 0, arrays["map"]
        own = {"confidence": (), "places": (points, 6)}
        own |= {name: (points, *arrays[name].shape[-1:]) for name in arrays if "refined" in name}
        own["fmap"] = arrays["fmap"].shape[-1:] * 2  # a refinement may change its size
        fits = all(x.shape == (count, *own.get(name, (points,))) for name, x in arrays.items())
        if not (fits and found.dtype == np.int64 and 0 <= found.min() <= found.max() < points):
            raise DpfmError(f"{self._where}: its outputs are no match; export it again")


class OnnxBackend:
    def __init__(
        self,
        folder: Path,
        manifest: bundle.Manifest,
        device: Device,
        extract: Callable[[Surface], np.ndarray] | None = None,
        *,
        trusted: bool = False,
    ) -> None:
        """`extract` stands in for an extractor that could not be exported.

        Only a bundle that was installed with this code is `trusted`, and not inspected.
        """

        def read(name: str) -> tuple[bytes, Path]:
            name = bundle.graph_name(manifest, name, half=device.takes_half)
            content = bundle.read_member(folder, manifest, name)
            if not trusted:
                standard_operators(content, folder / name)
            return content, folder / name

        def graph(name: str, now: bool) -> _Loaded[Runnable]:
            content, where = read(name)
            return _Loaded(lambda: device.load(content, where), now=now)

        self.device = device.name
        self._device = device
        self._choice = manifest.config.extractor
        entry, may_fail = manifest.match_graph, not trusted or device.name != "cpu"
        self._head = graph(bundle.HEAD, now=False)  # beside a match graph it is seldom run
        if not (trusted and entry):
            _check_inputs(self._head().input_names, folder / bundle.HEAD)
        self.match_graph = None
        if entry is not None:
            self.match_graph = _MatchGraph(entry, *read(bundle.MATCH), device, may_fail)
        self._local = graph(bundle.LOCAL, may_fail) if manifest.config.local else None
        self._extract = extract
        if extract is None:
            self._extractor = graph(bundle.EXTRACTOR, may_fail)
            self._plugin = None
            if manifest.plugin_inputs:
                self._plugin = registry.create("extractor", self._choice, installed=False)

    def encode(self, surface: Surface) -> Encoding:
        encoding = Encoding(surface, self._device)
        encoding["features"] = self._features(encoding)
        if self.match_graph is not None:
            self.match_graph.upload(encoding)
        return encoding

    def _features(self, encoding: Encoding) -> Any:
        surface, upload = encoding.surface, self._device.upload
        if self._extract is not None:
            return upload(self._extract(surface))
        names = self._extractor().input_names
        local = self.local(surface.vertex_data[PATCHES]) if self._local and LOCAL in names else None
        arrays = extractor_arrays(names, surface, self._plugin, self._choice.name, local)
        feed = {  # the stored fields go on to the other graphs, so they stay on the device
            name: encoding[name] if array is vars(surface).get(name) else upload(array)
            for name, array in arrays.items()
        }
        return self._extractor().run_resident("features", feed)

    def local(self, patches: np.ndarray) -> np.ndarray:
        assert self._local is not None
        return self._local().run(["features"], {PATCHES: self._device.upload(patches)})[0]

    def head(self, source: Encoding, target: Encoding) -> HeadOutput:
        head = self._head()
        return HeadOutput(*head.run(HeadOutput._fields, _feed(head.input_names, (source, target))))

    def nearest(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._device.nearest(queries, points)
