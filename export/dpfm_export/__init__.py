"""Checkpoint to ONNX bundle to TensorRT engines. The names in `__all__` are public."""

from pathlib import Path
from typing import TYPE_CHECKING

from dpfm_core.storage.files import PathLike

if TYPE_CHECKING:
    from dpfm_export.bundling import Exported

__all__ = ["check_plugin", "export"]


def export(
    checkpoint: PathLike,
    output: PathLike | None = None,
    *,
    config: PathLike | None = None,
    tensorrt: bool = False,
    fp16: bool = False,
) -> "Exported":
    """Write a bundle, by default beside the checkpoint, after checking it against PyTorch.

    `config` is only for the DPFM authors' checkpoints: a preset or their YAML file. `fp16` adds
    half-precision graphs for TensorRT. `tensorrt` builds this GPU's engines into the cache.
    """
    from dpfm_export.bundling import export_bundle

    path = Path(checkpoint)
    folder = path.with_suffix("") if output is None else Path(output)
    return export_bundle(path, folder, config, tensorrt=tensorrt, fp16=fp16)


def check_plugin(kind: str, name: str, /, **options: object) -> tuple[str, ...]:
    """Test a plugin against its kind's contract, and return the names of the checks it passed.

    The first failure raises `DpfmError`, with the plugin's own exception as its cause.
    """
    from dpfm_export.conformance import check

    return check(kind, name, options)
