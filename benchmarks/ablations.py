"""The paper's ablations as short runs of equal budget. Rerun it to resume.

Every run has the paper's head, inputs and losses, at working resolution and with a small extractor.
The figures are from the last step, on all of `val`, which is not the paper's test set.
"""

import argparse
import logging

from dpfm_core import train
from dpfm_core.data.datasets import open_dataset
from dpfm_runtime.reports.evaluation import Model, evaluate
from workloads import SCRATCH, markdown, unpacked

SHORT = {
    "model.geometry": {"resolution": 1000, "eigenpairs": 64, "attention_ratio": 0.125},
    "model.features": 64,
    "model.fmap.size": 30,
    "augment": {"rotate": "none", "thin_points": 400, "thin_until": 1},
    "optimiser": {"name": "muon", "learning_rate": 0.004, "schedule": "linear", "clip": 2},
    "validation.share": 0,
    "store": str(SCRATCH / "ablations" / "prepared"),
}
SMALL = {"model.extractor": {"width": 64, "blocks": 3, "dropout": 0}}
REFINER = {"model.refiner": {"width": 64, "heads": 2}}
RUNS = [  # name, data, preset, changes
    ("untrained", "cuts", "paper", SMALL | REFINER | {"steps": 0}),
    ("resolvent mask, all losses, refiner", "cuts", "paper", SMALL | REFINER),
    ("laplacian mask", "cuts", "paper", SMALL | REFINER | {"model.fmap.mask": "laplacian"}),
    ("slanted mask", "cuts", "paper", SMALL | REFINER | {"model.fmap.mask": "slanted"}),
    ("no spectral loss", "cuts", "paper", SMALL | REFINER | {"losses.spectral": 0}),
    ("no nce loss", "cuts", "paper", SMALL | REFINER | {"losses.nce": 0}),
    ("no overlap loss", "cuts", "paper", SMALL | REFINER | {"losses.overlap": 0}),
    ("no refiner", "cuts", "paper", SMALL | {"model.refiner": None}),
    ("unsupervised, untrained", "cuts", "paper_unsupervised", SMALL | {"steps": 0}),
    ("unsupervised", "cuts", "paper_unsupervised", SMALL),
    ("diffusionnet, untrained", "holes", "paper", SMALL | REFINER | {"steps": 0}),
    ("diffusionnet", "holes", "paper", SMALL | REFINER),
    ("sparse_unet, untrained", "holes", "paper_sparse", REFINER | {"steps": 0}),
    ("sparse_unet", "holes", "paper_sparse", REFINER | {"augment.thin_points": None}),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="of one pair each")
    steps = parser.parse_args().steps
    logging.getLogger("dpfm").setLevel(logging.ERROR)  # weak models warn on every pair
    shrec, rows = unpacked("shrec16"), []
    for name, kind, preset, changes in RUNS:
        folder = SCRATCH / "ablations" / f"{kind}-{steps}-{name.replace(',', '').replace(' ', '-')}"
        overrides = SHORT | {"steps": steps} | changes
        run = train(shrec / "train" / kind, folder, config=preset, overrides=overrides, quiet=True)
        dataset = open_dataset(shrec / "val" / kind)
        (result,) = evaluate(dataset, [Model(dataset, str(run.checkpoint))], samples=100)
        has_overlap = "unsupervised" not in name
        rows.append(
            [name, kind, result.overall.error, result.overall.target_iou if has_overlap else None]
        )
    print(markdown(["run", "data", "error", "target IoU"], rows))


if __name__ == "__main__":
    main()
