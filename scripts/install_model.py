"""`install_model.py NAME CHECKPOINT [KEEP]` makes a checkpoint the built-in `human` or `general`.

For a checkpoint that was trained on from the installed one, KEEP is that one's share in a mean of
their weights, which gives back much of what new kinds of data cost on the old kinds.

The settings that act after the network are taken from the preset of that name, so they can be
tuned without training again. For `general` it also fits the probe by which `auto` knows people,
on generated shapes, which needs the public data and the [anny] extra.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from dpfm_core.config import AFTER_THE_NETWORK, ModelConfig
from dpfm_core.network.checkpoint import read_checkpoint, save_checkpoint
from dpfm_core.network.model import Dpfm
from dpfm_core.training.api import checkpoint_of
from dpfm_core.training.config import read_settings
from dpfm_export import export
from dpfm_runtime import models
from dpfm_runtime.models import auto

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "benchmarks"))
from failures import groups  # noqa: E402


def install(name: str, path: str, keep: str = "0") -> None:
    trained, checkpoint = read_checkpoint(path), checkpoint_of(name)
    weights = trained["weights"]
    if float(keep):
        earlier = read_checkpoint(checkpoint)["weights"]
        weights = {k: each.lerp(earlier.get(k, each), float(keep)) for k, each in weights.items()}
    preset = read_settings(name)["model"]
    settings = {k: v for k, v in trained["config"].items() if k not in AFTER_THE_NETWORK}
    settings |= {k: v for k, v in preset.items() if k in AFTER_THE_NETWORK}
    model = Dpfm(ModelConfig.model_validate(settings))
    model.load_state_dict(weights)
    save_checkpoint(checkpoint, model, progress=trained["progress"])
    export(checkpoint, ROOT / "runtime/dpfm_runtime/bundles" / name)


def fit_probe() -> None:
    """Logistic regression with a unit ridge, on features of unit spread."""
    pipeline, rows, signs = models.pipeline(auto.GENERAL), [], []
    for shapes, pairs in (group for number in range(2) for group in groups(number)):
        for names in pairs[::7]:
            source, target = (pipeline.prepare(shapes[name].shape) for name in names)
            match = pipeline.from_head((source, target))
            rows.append(auto.mean_features((source, target), match)[1])  # the more complete shape
            signs.append(1 if names[0].startswith("people") else -1)
    centre, spread = np.mean(rows, axis=0, dtype=float), np.std(rows, dtype=float)
    signed = np.column_stack([(rows - centre) / spread, np.ones(len(rows))]) * np.c_[signs]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        return np.logaddexp(0, -signed @ x).sum() + x @ x / 2, x - expit(-signed @ x) @ signed

    fitted = minimize(loss, np.zeros(signed.shape[1]), jac=True).x
    weights = fitted[:-1] / spread
    probe = {
        "general": models.fingerprint(models.locate(auto.GENERAL)),
        "bias": round(fitted[-1] - weights @ centre, 4),
        "weights": weights.round(4).tolist(),
    }
    auto.PROBE.write_text(json.dumps(probe) + "\n", "utf-8")


if __name__ == "__main__":
    install(*sys.argv[1:])
    if sys.argv[1] == auto.GENERAL:
        fit_probe()
