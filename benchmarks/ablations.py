"""The paper's ablations, as runs of equal budget with several seeds. Rerun it to resume.

Every run has the paper's head and losses, at working resolution and with a small extractor.
The figures are from the last step, on all of `val`, which is not the paper's test set.
"""

import argparse
import json
import logging
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy.stats import ttest_ind, ttest_rel

from dpfm_core import train
from dpfm_core.config import Choice
from dpfm_core.data.datasets import open_dataset
from dpfm_core.evaluation.metrics import mean_score, score_pair
from dpfm_core.matching.lift import lift_values
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.network.backend import TorchBackend
from dpfm_core.network.checkpoint import load_model
from dpfm_core.storage.cache import Cache
from dpfm_core.storage.files import atomic_file
from shrec16_pairs import folder_of
from workloads import SCRATCH, markdown

FOLDER = SCRATCH / "ablations"
SHORT = {
    "model.geometry": {"resolution": 1000, "eigenpairs": 64, "attention_ratio": 0.125},
    "model.features": 64,
    "model.refiner": {"width": 64, "heads": 2},
    "model.fmap.size": 30,
    "augment": {"rotate": "none", "scale": 0, "jitter": 0, "mirror": True},
    "optimiser": {"name": "muon", "learning_rate": 0.003, "schedule": "linear", "clip": 2},
    "validation": {"share": 0, "every": 10**6},
    "save_every": 500,
    "workers": 0,
    "store": str(FOLDER / "prepared"),
}
DIFFUSION = {
    "model.extractor": {"width": 64, "blocks": 3, "dropout": 0, "normalise": True},
    "augment.thin_points": 300,
    "augment.thin_until": 1,
}
# From coordinates, a few unusually turned shapes decide the mean and hide smaller effects.
INVARIANT = DIFFUSION | {"model.extractor.input": "descriptors"}
POSED = {"augment.bend": 0.5}
SPARSE = POSED | {
    "model.extractor": {"name": "sparse_unet", "voxel_size": 0.06, "widths": [24, 32, 32, 32]},
    "augment.thin_points": 500,
    "augment.thin_until": 1,
}
RUNS = {  # (data, name): changes
    **{
        (kind, f"{mask} mask"): INVARIANT | {"model.fmap.mask": mask}
        for kind in ("cuts", "holes")
        for mask in ("resolvent", "laplacian", "slanted")
    },
    ("holes", "sparse"): SPARSE,
    **{
        ("holes", f"sparse, no {loss} loss"): SPARSE | {f"losses.{loss}": 0}
        for loss in ("spectral", "nce", "overlap")
    },
    ("holes", "DiffusionNet on coordinates"): DIFFUSION | POSED,
    ("cp2p", "complete"): INVARIANT,
    ("cp2p", "no refiner"): INVARIANT | {"model.refiner": None},
    ("cp2p", "overlap loss alone"): INVARIANT | {"losses.spectral": 0, "losses.nce": 0},
}
ERROR, ZOOMED, ACCURACY = "error", "with ZoomOut", "overlap accuracy"
FINDINGS = [  # on which data, the run that the paper finds better, the other, and by which figure
    *(
        (kind, "resolvent mask", f"{mask} mask", ERROR)
        for kind in ("cuts", "holes")
        for mask in ("laplacian", "slanted")
    ),
    *(("holes", "sparse", f"sparse, no {x} loss", ERROR) for x in ("spectral", "nce", "overlap")),
    ("holes", "sparse", "DiffusionNet on coordinates", ERROR),
    ("cp2p", "complete", "no refiner", ACCURACY),
    ("cp2p", "complete", "overlap loss alone", ACCURACY),
]


@torch.no_grad()
def figures(checkpoint: Path, kind: str) -> dict[str, float]:
    model, dataset = load_model(checkpoint).eval(), open_dataset(folder_of(kind, "val"))
    means = {}
    for name, refinements in {ERROR: [], ZOOMED: [Choice(name="zoomout")]}.items():
        config = model.config.refined_by(refinements)
        pipeline = Pipeline(config, TorchBackend(model), Cache(FOLDER / "validation"))
        prepared, scores = cache(lambda x, own=pipeline: own.prepare(dataset.shape(x))), []
        for pair in dataset.pairs():
            source, target = map(prepared, pair)
            match, truth = pipeline.correspond((source, target)), dataset.truth(*pair)
            found = (
                pipeline.lift((source, target), match),
                lift_values(source.discretised, match.source_overlap),
                lift_values(target.discretised, match.target_overlap),
            )
            scores.append(score_pair(source.shape, target.shape, truth, *found, samples=100))
        means[name] = mean_score(scores)
    accuracy = means[ERROR].target_balanced_accuracy
    return {name: mean.error for name, mean in means.items()} | {ACCURACY: accuracy}


def result(kind: str, name: str, steps: int, seed: int) -> dict[str, float]:
    folder = FOLDER / f"{kind}-{name.replace(',', '').replace(' ', '-')}-{steps}-{seed}"
    if not (path := folder / "figures.json").exists():
        overrides = SHORT | {"steps": steps, "seed": seed} | RUNS[kind, name]
        data = folder_of(kind, "train")
        run = train(data, folder, config="paper", overrides=overrides, quiet=True)
        with atomic_file(path) as stream:
            stream.write(json.dumps(figures(run.checkpoint, kind)).encode())
    return json.loads(path.read_text())


def verdict(gains: np.ndarray, rivals: np.ndarray, paired: bool = False) -> list[object]:
    """Of the claim that `gains` are the higher, by Student's t-test at 5%."""
    test = ttest_rel if paired else ttest_ind
    lead, chance = gains.mean() - rivals.mean(), test(gains, rivals).pvalue
    word = "reproduced" if lead > 0 else "contradicted"
    return [f"{lead:+.2f}", f"{chance:.3f}", word if chance < 0.05 else "within noise"]


def tables(found: Mapping[tuple[str, str], Mapping[str, np.ndarray]]) -> str:
    spreads = [
        [*run, *(f"{x.mean():.2f} ± {x.std(ddof=1):.2f}" for x in row.values())]
        for run, row in found.items()
    ]
    verdicts = []
    for kind, better, worse, figure in FINDINGS:
        sign = 1 if figure == ACCURACY else -1
        sides = (sign * found[kind, name][figure] for name in (better, worse))
        verdicts.append([kind, better, worse, figure, *verdict(*sides)])
    for kind in ("cuts", "holes"):
        row = found[kind, "resolvent mask"]
        same_weights = verdict(-row[ZOOMED], -row[ERROR], paired=True)
        verdicts.append([kind, ZOOMED, "without", ERROR, *same_weights])
    return "\n".join(
        [
            markdown(["data", "run", ERROR, ZOOMED, ACCURACY], spreads),
            markdown(["data", "better", "than", "by", "lead", "p", "verdict"], verdicts),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000, help="of one pair each")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    logging.getLogger("dpfm").setLevel(logging.ERROR)  # weak models warn on every pair
    rows = [{run: result(*run, args.steps, seed) for run in RUNS} for seed in args.seeds]
    if len(rows) > 1:  # one seed alone is for sharing the runs among processes
        names = ERROR, ZOOMED, ACCURACY
        found = {run: {x: np.array([row[run][x] for row in rows]) for x in names} for run in RUNS}
        print(tables(found))


if __name__ == "__main__":
    main()
