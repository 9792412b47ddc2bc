"""Finding a model by name or path, and giving it a back end."""

from importlib import import_module
from pathlib import Path
from typing import Any

from dpfm_core import bundle
from dpfm_core.config import ModelConfig
from dpfm_core.errors import DpfmError
from dpfm_core.feeds import Backend
from dpfm_core.files import PathLike
from dpfm_runtime.sessions import OnnxBackend

DEFAULT_MODEL = "human"
_BUILT_IN = Path(__file__).parent / "bundles"


def built_in_models() -> list[str]:
    return sorted(path.parent.name for path in _BUILT_IN.glob(f"*/{bundle.MANIFEST}"))


def locate(model: PathLike) -> Path:
    """A built-in name comes first; write ./human for a folder of that name."""
    if isinstance(model, str) and model in built_in_models():
        return _BUILT_IN / model
    if not Path(model).exists():
        names = ", ".join(built_in_models())
        raise DpfmError(f"{model}: no such bundle or checkpoint; the built-in models: {names}")
    return Path(model)


def load(path: Path, threads: int) -> tuple[ModelConfig, Backend]:
    if not path.is_dir():
        backend = _torch_backend(path)
        return backend.model.config, backend
    manifest = bundle.read_manifest(path)
    if manifest.extractor == "onnx":
        return manifest.config, OnnxBackend(path, manifest, threads, None)
    bundle.read_member(path, manifest, bundle.CHECKPOINT)
    eager = _torch_backend(path / bundle.CHECKPOINT)
    return manifest.config, OnnxBackend(
        path, manifest, threads, lambda surface: eager.encode(surface).features.numpy()
    )


def _torch_backend(path: Path) -> Any:
    """The one way from the runtime to PyTorch, taken only when the user hands over a checkpoint."""
    try:
        checkpoints = import_module("dpfm_core.network.checkpoint")
    except ModuleNotFoundError as error:
        raise DpfmError(
            f"{path}: running a checkpoint needs PyTorch; install dpfm-core with the [train] "
            "extra, or use a bundle from dpfm-export"
        ) from error
    return import_module("dpfm_core.network.backend").TorchBackend(checkpoints.load_model(path))
