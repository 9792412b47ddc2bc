"""The checkpoints and configuration files released with the DPFM paper."""

import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dpfm_core.config import ModelConfig, validated
from dpfm_core.errors import DpfmError
from dpfm_core.formats import read_yaml
from dpfm_core.storage.files import PathLike


def _preset(dataset: str, size: int, robust: bool, ratio: float) -> dict[str, Any]:
    return {
        "dataset": {"name": dataset},
        "fmap": {"n_fmap": size, "robust": robust},
        "attention": {"cross_sampling_ratio": ratio},
    }


PRESETS = {
    "shrec16_cuts": _preset("shrec16", 50, False, 0.4),
    "shrec16_holes": _preset("shrec16", 30, True, 0.3),
    "faust": _preset("faust", 50, False, 0.7),
    "scape": _preset("scape", 50, False, 0.7),
}
_RENAMES = [
    (r"^feature_extractor\.", "extractor."),
    (r"^feat_refiner\.overlap_predictor\.overlap_score_net", "head.overlap.layers"),
    (r"^feat_refiner\.", "head.refiner."),
    (r"(first|last)_lin", r"\1"),
    (r"block_(\d+)", r"blocks.\1"),
    (r"diffusion\.diffusion_time", "log_time"),
    (r"gradient_features\.A_re", "rotate_real"),
    (r"gradient_features\.A_im", "rotate_imaginary"),
    (r"mlp\.miniMLP_mlp_layer_00(\d)", r"mlp.\1"),
    (r"attn\.proj\.0", "query"),
    (r"attn\.proj\.1", "key"),
    (r"attn\.proj\.2", "value"),
    (r"attn\.merge", "merge"),
    (r"(refiner\.layers\.\d+)\.mlp\.0", r"\1.hidden"),
    (r"(refiner\.layers\.\d+)\.mlp\.3", r"\1.output"),
]


def is_state_dict(content: dict[str, Any]) -> bool:
    return "feature_extractor.first_lin.weight" in content


def model_config(preset_or_file: PathLike) -> ModelConfig:
    where = str(preset_or_file)
    if where not in PRESETS and not Path(where).is_file():
        raise DpfmError(f"{where}: no such file or preset; the presets: {', '.join(PRESETS)}")
    theirs = PRESETS[where] if where in PRESETS else read_yaml(where)
    try:
        return validated(ModelConfig, _translated(theirs, where), where)
    except (KeyError, TypeError, AttributeError) as error:
        raise DpfmError(f"{where}: not one of the authors' configurations ({error!r})") from error


def _translated(theirs: dict[str, Any], where: str) -> dict[str, Any]:
    fmap, attention, dataset = theirs["fmap"], theirs["attention"], theirs["dataset"]["name"]
    if attention.get("attention_type", "normal") != "normal" or fmap.get("C_in", 3) != 3:
        raise DpfmError(f"{where}: only attention_type normal and C_in 3 are supported")
    if dataset not in {"shrec16", "faust", "scape"}:
        raise DpfmError(f"{where}: dataset.name must be shrec16, faust or scape, not {dataset!r}")
    whole = dataset != "shrec16"
    return {
        "geometry": {
            "resolution": None,
            "eigenpairs": fmap.get("k_eig", 128),
            "scaling": "each" if whole else "shared",
            "centre": whole,
            "attention_ratio": attention["cross_sampling_ratio"],
            "attention_limit": 1024 if fmap["robust"] else 512,  # the overlap alone needs fewer
        },
        "extractor": {
            "name": "diffusionnet",
            "input": "xyz",
            "width": 128,
            "blocks": 4,
            "dropout": 0.5,
            "normalise": False,
            "frames": 0,
        },
        "features": fmap.get("n_feat", 128),
        "refiner": {
            "width": attention.get("gnn_dim", 128),
            "heads": attention.get("num_head", 4),
            "layers": attention.get("ref_n_layers", 1),
        },
        # Their overlap loss was zero on a side that lies wholly in the overlap.
        "all_present": "both" if whole else "source",
        "fmap": {
            "size": fmap["n_fmap"],
            "mask": {"name": "resolvent", "gamma": fmap.get("resolvant_gamma", 0.5)},
            "mask_weight": fmap.get("lambda_", 100),
            "features": "refined" if fmap["robust"] else "extracted",
        },
    }


def convert(state: dict[str, Tensor], config: ModelConfig, where: PathLike) -> dict[str, Tensor]:
    """Their tensors under our names and in our layout."""
    assert config.refiner is not None
    width, heads = (int(config.refiner.options[name]) for name in ("width", "heads"))
    by_head = torch.arange(width).reshape(-1, heads).T.flatten()  # theirs: channel c in c % heads
    weights = {}
    for name, value in state.items():
        if not isinstance(name, str) or not torch.is_tensor(value):
            raise DpfmError(f"{where}: the checkpoint is damaged")
        for pattern, replacement in _RENAMES:
            name = re.sub(pattern, replacement, name)
        value = value.squeeze(2) if value.ndim == 3 else value
        if name.endswith("log_time"):
            value = value.clamp(min=1e-8).log()
        elif re.search(r"\.(query|key|value)\.", name) and value.shape[:1] == (width,):
            value = value[by_head]
        elif name.endswith("merge.weight") and value.shape == (width, width):
            value = value[:, by_head]
        weights[name] = value
    return weights
