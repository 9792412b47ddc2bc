"""What works on this machine, and the cure for what does not."""

import platform
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from dpfm_core.config import GeometryConfig
from dpfm_core.errors import DpfmError
from dpfm_core.gpu import search
from dpfm_core.gpu.driver import find_gpu
from dpfm_core.plugin.registry import registry
from dpfm_core.storage.cache import Cache
from dpfm_core.storage.files import check_writable
from dpfm_runtime import models
from dpfm_runtime.backends import devices
from dpfm_runtime.backends.cuda import overwritten_wheel
from dpfm_runtime.backends.sessions import installed_version

_PACKAGES = "dpfm-core", "onnxruntime", "onnxruntime-gpu", "tensorrt", "cuda-bindings", "torch"


@dataclass(frozen=True)
class Diagnosis:
    versions: dict[str, str | None]
    gpu: str | None
    devices: dict[str, str | None]  # why each cannot be used; None if it can
    auto: str | None  # the device that `auto` takes for a bundle
    models: list[str]
    cache: str | None
    problems: list[str]  # each with its cure


def diagnose() -> Diagnosis:
    versions = {name: installed_version(name) for name in _PACKAGES}
    problems = registry.problems()
    with suppress(DpfmError):  # the devices' lines say that onnxruntime is broken
        problems += filter(None, [overwritten_wheel()])
    try:
        gpu = str(find_gpu())
    except DpfmError:
        gpu = None  # the devices' lines say why
    cache = None
    try:
        if cache := Cache.from_environment():
            check_writable(cache.folder / "entry")
    except DpfmError as error:
        problems.append(f"{error}; see DPFM_CACHE_DIR and DPFM_CACHE_MB")
    faults = {name: _fault(name) for name in devices.NAMES}
    return Diagnosis(
        {"python": platform.python_version(), **versions},
        gpu,
        faults,
        next((name for name in ("cuda", "cpu") if faults[name] is None), None),
        models.built_in_models(),
        str(cache.folder) if cache else None,
        problems,
    )


def _fault(name: str) -> str | None:
    """A device counts as usable only once it has run a graph and got the right answer."""
    try:
        device = devices.open_device(name, GeometryConfig(), 1)  # a GPU tries itself as it opens
        if name == "cpu":
            graph = device.load(search.GRAPH.read_bytes(), search.GRAPH.name)
            search.warm_up(partial(search.nearest_by_graph, upload=device.upload, run=graph.run))
    except DpfmError as error:
        return str(error)
    return None
