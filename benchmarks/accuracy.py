"""The accuracy tables, through the exported runtime. Needs the public data and the [train] extra.

Results stay in the scratch folder, one .npz a pair, under a hash of the model.
"""

import argparse
import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.config import Choice
from dpfm_core.data.datasets import open_dataset
from dpfm_core.data.make_pairs import make_pairs, write_pairs
from dpfm_core.evaluation.metrics import geodesic_errors
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_core.plugin.protocols import Dataset
from dpfm_export import export
from dpfm_runtime import Matcher, models
from dpfm_runtime.reports.evaluation import Evaluation, Saved, evaluate
from hard_parts import CUTTERS, hard_pairs
from workloads import DATA, ROOT, SCRATCH, markdown, unpacked

FAUST_KINDS = ("whole", "cuts", "holes", "part-to-part")
FAUST_PAIRS = 40
Rows = list[list[object]]


@cache
def bundle_of(checkpoint: Path, config: str | None = None) -> Path:
    digest = hashlib.sha256(checkpoint.read_bytes()).hexdigest()[:8]
    folder = SCRATCH / "bundles" / f"{checkpoint.stem}-{digest}"
    return folder if folder.exists() else export(checkpoint, folder, config=config).bundle


def faust(test: bool = True) -> Dataset:
    names = "tr_reg_0[89]?" if test else "tr_reg_0[0-7]?"
    return open_dataset(Choice(name="faust", path=unpacked("faust_r"), include=[names]))


@cache
def faust_made(kind: str, test: bool = True) -> Dataset:
    folder = SCRATCH / f"faust-{kind.replace(' ', '-')}{'' if test else '-validation'}"
    if not folder.exists():
        if kind in CUTTERS:
            made = hard_pairs(make_pairs(faust(test), "whole", count=FAUST_PAIRS), kind)
        else:
            made = make_pairs(faust(test), kind, count=FAUST_PAIRS, seed=0, rotate_and_scale=True)
        write_pairs(made, folder)
    return open_dataset(folder)


def results(bundle: Path, dataset: Dataset, name: str, clouds: bool = False) -> Path:
    digest = hashlib.sha256((bundle / "manifest.json").read_bytes()).hexdigest()[:8]
    folder = SCRATCH / "results" / f"{bundle.name}-{digest}" / name.replace(" ", "-")
    matcher = Matcher(bundle, "cpu", cache=False)
    prepare = cache(lambda shape: matcher.prepare(dataset.shape(shape)))
    for source, target in dataset.pairs():
        if not (path := folder / f"{source}_{target}.npz").exists():
            first = dataset.shape(source).vertices if clouds else prepare(source)
            matcher.match(first, prepare(target)).save(path)
    return folder


def scored(bundle: Path, dataset: Dataset, name: str, clouds: bool = False) -> Evaluation:
    return evaluate(dataset, [Saved(dataset, results(bundle, dataset, name, clouds))])[0]


def _table(evaluations: list[tuple[str, str, Evaluation]]) -> str:
    rows: Rows = [
        [
            model,
            name,
            len(each.scores),
            each.overall.error,
            each.median_error,
            max(each.errors.values()),
            each.overall.source_iou,
            each.overall.target_iou,
        ]
        for model, name, each in evaluations
    ]
    figures = ["error", "median", "worst", "source IoU", "target IoU"]
    return markdown(["model", "data", "pairs", *figures], rows)


def _public(name: str) -> Dataset:
    archive, _, inner = name.partition("/")
    return open_dataset(DATA / "cat" if name == "cat" else unpacked(archive) / inner)


def _scored_public(bundle: Path, name: str) -> Evaluation:
    return scored(bundle, _public(name), name.replace("/", " "))


def authors() -> str:
    cuts = bundle_of(DATA / "reference/shrec_cuts.pth", "shrec16_cuts")
    faust = bundle_of(DATA / "reference/faust.pth", "faust")
    rows = [
        ("shrec_cuts.pth", name, _scored_public(cuts, name)) for name in ("cat", "shrec16/val/cuts")
    ]
    return _table([*rows, ("faust.pth", "FAUST 80-99", scored(faust, faust(), "faust"))])


def trained() -> str:
    data = {
        "paper": "shrec16/val/cuts",
        "shrec16_cuts": "shrec16/val/cuts",
        "shrec16_holes": "shrec16/val/holes",
        "partialsmal": "partialsmal/test",
    }
    return _table(
        [
            (
                f"{model}.pt",
                name,
                _scored_public(bundle_of(ROOT / f"benchmarks/models/{model}.pt"), name),
            )
            for model, name in data.items()
        ]
    )


@cache
def _human_scores() -> dict[str, Evaluation]:
    human = models.locate("human")
    made = {f"FAUST {kind}": faust_made(kind) for kind in (*FAUST_KINDS, *CUTTERS)}
    sets = {"PFARM": _public("pfarm")} | made
    return {name: scored(human, dataset, name) for name, dataset in sets.items()}


def human() -> str:
    clouds = scored(models.locate("human"), _public("pfarm"), "PFARM clouds", clouds=True)
    scores = _human_scores() | {"PFARM, parts as point clouds": clouds}
    return _table([("human", name, each) for name, each in scores.items()])


def _changed(shape: Shape, change: str, rng: np.random.Generator) -> tuple[Shape, np.ndarray]:
    """The new shape, and the new number of each old vertex."""
    vertices, faces, place = shape.vertices, shape.faces, np.arange(len(shape.vertices))
    if change == "rotated":
        vertices = Rotation.random(rng=rng).apply(vertices)
    elif change == "unit x 1000":
        vertices = 1000 * vertices
    elif change == "shuffled":
        place = rng.permutation(place)
        vertices, faces = vertices[np.argsort(place)], place[faces]
    elif change == "subdivided":
        mesh = Mesh(vertices, faces)
        fine = split_long_edges(mesh, 0, len(vertices) + len(mesh.edges))
        vertices, faces = fine.vertices, fine.faces
    return Shape(vertices, faces), place


def invariance() -> str:
    """The source file is changed; errors are on its original vertices."""
    matcher, rng = Matcher("human", device="cpu", cache=False), np.random.default_rng(0)
    changes = ["as it is", "rotated", "unit x 1000", "shuffled", "subdivided"]
    rows: Rows = []
    for kind in FAUST_KINDS:
        dataset, errors = faust_made(kind), []
        for pair in dataset.pairs():
            source, target = dataset.shape(pair[0]), matcher.prepare(dataset.shape(pair[1]))
            truth = dataset.truth(*pair).map
            versions = (_changed(source, change, rng) for change in changes)
            maps = (matcher.match(shape, target).map[place] for shape, place in versions)
            errors.append([geodesic_errors(target.shape, each, truth, 200).mean() for each in maps])
        rows.append([f"FAUST {kind}", *map(float, np.mean(errors, axis=0))])
    return markdown(["data", *changes], rows)


TABLES: dict[str, Callable[[], str]] = {
    table.__name__: table for table in (human, invariance, trained, authors)
}


def print_tables(names: list[str]) -> None:
    if not DATA.is_dir():
        print("No accuracy tables: the public data is absent; set DPFM_SHARED.")
        return
    logging.getLogger("dpfm").setLevel(logging.ERROR)
    for name in names:
        print(f"\n### {name}\n\n{TABLES[name]()}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", action="append", choices=list(TABLES), help="default: all")
    print_tables(parser.parse_args().table or list(TABLES))
