"""`install_model.py NAME CHECKPOINT [KEEP]` makes a checkpoint the built-in `human` or `general`.

For a checkpoint that was trained on from the installed one, KEEP is that one's share in a mean of
their weights, which gives back much of what new kinds of data cost on the old kinds.

The settings that act after the network are taken from the preset of that name, so they can be
tuned without training again. For `general` it also fits the probe by which `auto` knows people,
on generated shapes, which needs the [anny] extra.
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
from dpfm_plugins.procedural import Procedural
from dpfm_runtime import models
from dpfm_runtime.models import auto

ROOT = Path(__file__).parents[1]
PEOPLE = [(f"body{2 * i}", f"body{2 * i + 1}") for i in range(120)]
OTHERS = [(f"family{i}-2", f"family{i}-{0 if i % 4 else 3}") for i in range(300)]


def install(name: str, path: str, keep: str = "0") -> None:
    trained, checkpoint = read_checkpoint(path), checkpoint_of(name)
    weights = trained["weights"]
    if float(keep):
        earlier = read_checkpoint(checkpoint)["weights"]
        weights = {key: each.lerp(earlier[key], float(keep)) for key, each in weights.items()}
    preset = ModelConfig.model_validate(read_settings(name)["model"])
    settings = trained["config"] | {key: getattr(preset, key) for key in AFTER_THE_NETWORK}
    model = Dpfm(ModelConfig.model_validate(settings))
    model.load_state_dict(weights)
    save_checkpoint(checkpoint, model, progress=trained["progress"])
    export(checkpoint, ROOT / "runtime/dpfm_runtime/bundles" / name)


def fit_probe() -> None:
    """Logistic regression with a unit ridge, on features of unit spread."""
    pipeline, dataset, rows = models.pipeline(auto.GENERAL), Procedural(), []
    for names in PEOPLE + OTHERS:
        source, target = (pipeline.prepare(dataset.shape(name)) for name in names)
        rows += list(auto.mean_features((source, target), pipeline.predict([(source, target)])[0]))
    centre, spread = np.mean(rows, axis=0, dtype=float), np.std(rows, dtype=float)
    signs = np.where(np.arange(len(rows)) < 2 * len(PEOPLE), 1, -1)
    signed = np.column_stack([(rows - centre) / spread, np.ones(len(rows))]) * signs[:, None]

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
