"""Checkpoint to ONNX bundle to TensorRT engines. The names in `__all__` are public."""

from pathlib import Path
from typing import TYPE_CHECKING

from dpfm_core.files import PathLike

if TYPE_CHECKING:
    from dpfm_export.bundling import Exported

__all__ = ["export"]


def export(
    checkpoint: PathLike, output: PathLike | None = None, *, config: PathLike | None = None
) -> "Exported":
    """Write a bundle, by default beside the checkpoint, after checking it against PyTorch.

    `config` is only for the DPFM authors' checkpoints: a preset or their YAML file.
    """
    from dpfm_export.bundling import export_bundle

    path = Path(checkpoint)
    return export_bundle(path, path.with_suffix("") if output is None else Path(output), config)
