"""Trains the paper's network on SHREC'16 cuts in about an hour of one core. Rerun it to resume.

Most steps run at working resolution, where they are far quicker. The last have the `paper`
preset's own geometry, functional map and losses.
"""

import argparse

from dpfm_core import train
from dpfm_core.training.config import read_settings
from shrec16_pairs import folder_of
from workloads import SCRATCH

SHARED = {
    "model.extractor.dropout": 0,
    "augment": {"rotate": "any", "rotate_degrees": 130, "bend": 0.5, "mirror": True},
    "optimiser": {"name": "muon", "schedule": "linear", "clip": 2, "weight_decay": 0.05},
    "validation.share": 0,
    "validation.every": 10**6,
    "save_every": 500,
    "notice": read_settings("shrec16_cuts")["notice"],
}
COARSE = {
    "model.geometry": {"resolution": 1000, "eigenpairs": 64, "attention_ratio": 0.125},
    "model.fmap.size": 30,
    "augment.jitter": 0.002,
    "augment.thin_points": 300,
    "augment.thin_until": 1,
    "optimiser.learning_rate": 0.002,
    "batch": 2,
    "steps": 10000,
}
PAPER = read_settings("paper")["model"]
FULL = {  # a model from `init` brings its own settings, so the preset's are put back
    "model.geometry": PAPER["geometry"],
    "model.fmap": PAPER["fmap"],
    "augment.jitter": 0.002,
    "store": str(SCRATCH / "paper" / "prepared"),
}
LATER = [  # steps, learning rate, degrees of tilt, and on how many points for what share of them
    (2000, 0.0004, 130, 700, 0.9),
    (3000, 0.0007, 170, 500, 0.95),
    (2400, 0.0005, 170, 500, 0.95),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.parse_args()
    data, folder = folder_of("cuts", "train"), SCRATCH / "paper"
    run = train(data, folder / "coarse", config="paper", overrides=SHARED | COARSE)
    for seed, (steps, rate, degrees, points, until) in enumerate(LATER):
        own = {
            "init": str(run.checkpoint),
            "seed": seed,
            "steps": steps,
            "optimiser.learning_rate": rate,
            "augment.rotate_degrees": degrees,
            "augment.thin_points": points,
            "augment.thin_until": until,
        }
        run = train(data, folder / f"full{seed}", config="paper", overrides=SHARED | FULL | own)
    print(run.checkpoint)


if __name__ == "__main__":
    main()
