"""Make the checkpoint given as the argument the built-in `human` model.

The settings that act after the network are taken from the `human` preset, so they can be tuned
without training again.
"""

import sys
from pathlib import Path

from dpfm_core.config import AFTER_THE_NETWORK, ModelConfig
from dpfm_core.network.checkpoint import read_checkpoint, save_checkpoint
from dpfm_core.network.model import Dpfm
from dpfm_core.training.config import read_settings
from dpfm_export import export

ROOT = Path(__file__).parents[1]
CHECKPOINT = ROOT / "dpfm_core/training/checkpoints/human.pt"

if __name__ == "__main__":
    trained = read_checkpoint(sys.argv[1])
    preset = ModelConfig.model_validate(read_settings("human")["model"])
    settings = trained["config"] | preset.model_dump(include=AFTER_THE_NETWORK)
    model = Dpfm(ModelConfig.model_validate(settings))
    model.load_state_dict(trained["weights"])
    save_checkpoint(CHECKPOINT, model, progress=trained["progress"])
    export(CHECKPOINT, ROOT / "runtime/dpfm_runtime/bundles/human")
