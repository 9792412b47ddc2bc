"""Checkpoints: tensors and plain values only, so they load with `weights_only=True`."""

from pathlib import Path
from typing import Any

import torch

from dpfm_core.config import ModelConfig, validated
from dpfm_core.errors import DpfmError
from dpfm_core.network import authors
from dpfm_core.network.model import Dpfm
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_core.storage.versions import require_version

FORMAT_VERSION = 1


def save_checkpoint(path: PathLike, model: Dpfm, **extra: Any) -> None:
    weights = {name: value.detach().cpu() for name, value in model.state_dict().items()}
    if not all(value.isfinite().all() for value in weights.values()):
        raise DpfmError(f"{path}: not written, because the weights are no longer finite")
    config = model.config.model_dump(mode="json")
    content = {"format_version": FORMAT_VERSION, "config": config, "weights": weights, **extra}
    with atomic_file(path) as stream:
        try:
            torch.save(content, stream)
        except RuntimeError as error:  # how torch reports a full disk
            raise OSError("the disk may be full") from error


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    if not Path(path).is_file():
        raise DpfmError(f"{path}: no such file")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler raises nearly anything
        raise DpfmError(
            f"{path}: not a checkpoint, or damaged, or it holds code as well as weights"
        ) from error
    if not isinstance(content, dict):
        raise DpfmError(f"{path}: not a checkpoint")
    return content


def load_model(path: PathLike, authors_config: PathLike | None = None) -> Dpfm:
    """One of our checkpoints, or the authors' bare state dict with their preset or YAML file."""
    content = read_checkpoint(path)
    if authors.is_state_dict(content):
        if authors_config is None:
            raise DpfmError(
                f"{path}: the DPFM authors' checkpoints carry no settings; convert it with "
                f"dpfm-export --config, one of {', '.join(authors.PRESETS)} or their YAML file"
            )
        config = authors.model_config(authors_config)
    else:
        require_version(content.get("format_version"), FORMAT_VERSION, path)
        if authors_config is not None:
            raise DpfmError(f"{path}: this checkpoint carries its own settings; drop --config")
        config = validated(ModelConfig, content.get("config"), path)
    with torch.random.fork_rng(devices=[]):  # loading must not disturb the caller's random numbers
        model = Dpfm(config)
    theirs = authors_config is not None
    weights = authors.convert(content, config, path) if theirs else content.get("weights", {})
    load_weights(model, weights, path)
    return model.eval()


def load_weights(model: torch.nn.Module, weights: object, where: PathLike) -> None:
    if not isinstance(weights, dict) or not all(map(torch.is_tensor, weights.values())):
        raise DpfmError(f"{where}: the checkpoint is damaged")
    expected = model.state_dict()
    for name in [*expected, *weights]:
        if (
            name not in weights
            or name not in expected
            or weights[name].shape != expected[name].shape
        ):
            raise DpfmError(f"{where}: the weights do not fit the model's settings, at {name}")
        if not weights[name].isfinite().all():
            raise DpfmError(f"{where}: {name} is not finite")
    model.load_state_dict(weights)
