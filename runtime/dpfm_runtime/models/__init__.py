"""Finding a model by name or path, and giving it a back end."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

from dpfm_core.config import ModelConfig
from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.libraries import temporary_copy
from dpfm_core.gpu.driver import DeviceError
from dpfm_core.matching.feeds import Backend
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.storage import bundle
from dpfm_core.storage.files import PathLike
from dpfm_runtime.backends import devices
from dpfm_runtime.backends.onnx_bundle import OnnxBackend

_BUILT_IN = Path(__file__).parents[1] / "bundles"
_log = logging.getLogger("dpfm")


class PlacedBackend(Backend, Protocol):
    device: str


def built_in_models() -> list[str]:
    return sorted(path.parent.name for path in _BUILT_IN.glob(f"*/{bundle.MANIFEST}"))


def locate(model: PathLike) -> Path:
    """A built-in name comes first; write ./human for a folder of that name."""
    if isinstance(model, str) and model in built_in_models():
        return _BUILT_IN / model
    if not Path(model).exists():
        names = ", ".join(["auto", *built_in_models()])
        raise DpfmError(f"{model}: no such bundle or checkpoint; the built-in models: {names}")
    return Path(model)


def fingerprint(path: Path) -> str:
    """A digest of a model that has loaded. A bundle's is the same in a folder and in one file."""
    if _is_bundle(path):
        return bundle.manifest_digest(path)
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _is_bundle(path: Path) -> bool:
    return path.is_dir() or bundle.is_one_file(path)


def load(path: Path, threads: int, device: str = "auto") -> tuple[ModelConfig, PlacedBackend]:
    """A device asked for by name works or raises. `auto` never waits for an engine's build."""
    devices.check_name(device)
    if not _is_bundle(path):
        bundle.check_is_checkpoint(path)
        backend = _torch_backend(path, device)
        config = backend.model.config
        notice = import_module("dpfm_core.network.checkpoint").read_checkpoint(path).get("notice")
    else:
        manifest = bundle.read_manifest(path)
        config, notice = manifest.config, manifest.notice
        if device == "auto":
            backend = _best_backend(path, manifest, threads)
        else:
            backend = _bundle_backend(path, manifest, threads, device)
    if notice:
        _log.warning("%s: %s", path, notice)
    if device == "auto":
        # The CPU is the usual answer, and a command's result names it anyway.
        level = logging.DEBUG if backend.device == "cpu" else logging.INFO
        _log.log(level, "running on %s", backend.device)
    return config, backend


def pipeline(model: PathLike, threads: int = 1) -> Pipeline:
    """A model's steps on the CPU, for code that needs them one by one."""
    return Pipeline(*load(locate(model), threads, "cpu"), name=str(model))


def _best_backend(path: Path, manifest: bundle.Manifest, threads: int) -> OnnxBackend:
    if devices.offers_cuda():
        try:
            return _bundle_backend(path, manifest, threads, "cuda")
        except DeviceError as error:
            _log.warning("running on cpu: %s", error)
    return _bundle_backend(path, manifest, threads, "cpu")


def _bundle_backend(path: Path, manifest: bundle.Manifest, threads: int, name: str) -> OnnxBackend:
    with _naming(name):
        device = devices.open_device(name, manifest.config.geometry, threads)
        if manifest.extractor == "onnx":
            return OnnxBackend(path, manifest, device, trusted=path.parent == _BUILT_IN)
    with _checkpoint_in(path, manifest) as checkpoint:
        eager = _torch_backend(checkpoint, "cpu" if name == "cpu" else "cuda")
    with _naming(name):
        return OnnxBackend(
            path, manifest, device, lambda surface: eager.encode(surface).features.cpu().numpy()
        )


@contextmanager
def _checkpoint_in(path: Path, manifest: bundle.Manifest) -> Iterator[Path]:
    content = bundle.read_member(path, manifest, bundle.CHECKPOINT)
    if path.is_dir():
        yield path / bundle.CHECKPOINT
    else:
        with temporary_copy(content, ".pt") as copy:
            yield Path(copy)


def _torch_backend(path: Path, device: str) -> Any:
    """The one way from the runtime to PyTorch, taken only when the user hands over a checkpoint."""
    if device == "tensorrt":
        raise DpfmError(f"{path}: device tensorrt needs a bundle; make one with dpfm-export")
    try:
        eager = import_module("dpfm_core.gpu.eager")
    except ModuleNotFoundError as error:
        raise DpfmError(
            f"{path}: running a checkpoint needs PyTorch; install dpfm-core with the [train] "
            "extra, or use a bundle from dpfm-export"
        ) from error
    with _naming(device):
        return eager.load_backend(path, device)


@contextmanager
def _naming(device: str) -> Iterator[None]:
    try:
        yield
    except DeviceError as error:
        raise DeviceError(f"cannot use device {device}: {error}") from error
