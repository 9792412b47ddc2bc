"""Fine-tuning on a user's unlabelled shapes, within a budget of minutes."""

import logging
import math
import time
from dataclasses import dataclass
from importlib.metadata import version
from itertools import islice, pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from dpfm_core.config import Choice, GeometryConfig
from dpfm_core.data.datasets import open_dataset
from dpfm_core.errors import DpfmError
from dpfm_core.formats import write_indices, write_off
from dpfm_core.geometry.mesh.decimate import decimated
from dpfm_core.geometry.shape import Shape
from dpfm_core.network.checkpoint import load_model, read_checkpoint, save_checkpoint
from dpfm_core.preparation.clean import clean
from dpfm_core.preparation.discretise import Discretised, discretise
from dpfm_core.storage.files import PathLike
from dpfm_core.training.api import checkpoint_of, train
from dpfm_core.training.self_labels import SelfMatches, candidate_pairs, routes_along

_log = logging.getLogger("dpfm")
_MOST_SHAPES = 48
_MOST_VERTICES = 8000  # several for each working point; more only slow the preparation
# These take about a fifth of the minutes on two cores, and leave the rest to the steps.
_PAIRS_A_MINUTE, _VERSIONS_A_MINUTE, _ROUTES_A_MINUTE = 10, 60, 3
_KEPT = 0.5  # of the starting weights, in a mean; the trained ones alone spoil the odd pair
_TIMED_STEPS = 8
_STEP_SHARE = 0.8  # of the time left; the last steps are slower, and checks and export follow

Shapes = list[tuple[Shape, Discretised]]


@dataclass(frozen=True)
class Adapted:
    shapes: int
    trusted_pairs: int
    steps: int
    before: float | None  # round-trip errors
    after: float | None
    improved: bool  # if not, the checkpoint holds the starting weights


def adapt(
    folder: PathLike, checkpoint: Path, *, start: str, minutes: float, quiet: bool
) -> Adapted:
    deadline = time.monotonic() + 60 * minutes
    model, notice = (
        load_model(checkpoint_of(start)),
        read_checkpoint(checkpoint_of(start)).get("notice"),
    )
    if model.config.geometry.resolution is None or model.config.overlap is None:
        raise DpfmError(f"{start}: adapting needs a working resolution and an overlap head")
    rng = np.random.default_rng(0)
    shapes = _read_shapes(folder, model.config.geometry, rng)
    count = len(shapes)
    matches = SelfMatches(model, shapes)
    with TemporaryDirectory(prefix="dpfm-adapt-") as name:
        data, run = Path(name) / "data", Path(name) / "run"
        trusted = _write_dataset(data, shapes, matches, math.ceil(_PAIRS_A_MINUTE * minutes), rng)
        _log.info("%d shapes, with %d matches among them that hold both ways", count, len(trusted))
        links = trusted or list(pairwise(range(count)))
        routes = routes_along(links, math.ceil(_ROUTES_A_MINUTE * minutes), rng)
        before = matches.round_trip_error(routes)
        settings = {
            "init": start,
            "data": {"name": "maps", "path": str(data)},
            "augment.versions": 1 + math.ceil(_VERSIONS_A_MINUTE * minutes / count),
            "precision": _quicker_precision(),
            "stack": not hasattr(model.plugin, "inputs"),  # a plugin's own arrays vary in size
        }
        steps = _train_until(deadline, run, settings, quiet)
        adapted = load_model(run / "model.pt")
    for new, old in zip(adapted.parameters(), model.parameters(), strict=True):
        new.data.lerp_(old.data, _KEPT)
    after = SelfMatches(adapted, shapes).round_trip_error(routes)
    improved = before is None or (after is not None and after <= before)
    record = {
        "version": version("dpfm-core"),
        "init": Path(start).name,
        "data": {"name": "unlabelled", "path": Path(folder).resolve().name},
        "steps": steps if improved else 0,
        "scores": {"round_trip_error": after if improved else before},
    }
    save_checkpoint(checkpoint, adapted if improved else model, notice=notice, record=record)
    return Adapted(count, len(trusted), steps, before, after, improved)


def may_replace(checkpoint: Path, bundle: Path) -> bool:
    """Whether it is absent, or as adapting leaves it: beside its bundle, and with no run's data."""
    if not checkpoint.exists():
        return True
    try:
        content = read_checkpoint(checkpoint)
    except DpfmError:
        return False
    return bundle.is_dir() and "notice" in content and "progress" not in content


def _read_shapes(folder: PathLike, geometry: GeometryConfig, rng: np.random.Generator) -> Shapes:
    dataset = open_dataset(Choice.model_validate({"name": "unlabelled", "path": str(folder)}))
    names = sorted({name for pair in dataset.pairs() for name in pair})
    shapes: Shapes = []
    for number in rng.permutation(len(names)):
        try:
            shape = _lightened(dataset.shape(names[number]))
            shapes.append((shape, discretise(shape, geometry)))
        except DpfmError as error:
            _log.warning("left out %s", error)
        if len(shapes) == _MOST_SHAPES:
            break
    if len(shapes) < 2:
        raise DpfmError(f"{folder}: adapting needs at least two shapes that can be read")
    return shapes


def _lightened(shape: Shape) -> Shape:
    cleaned = clean(shape)
    mesh = decimated(cleaned.mesh, _MOST_VERTICES)[0]
    is_cloud = cleaned.mesh.face_weights is not None
    vertices = (mesh.vertices + cleaned.offset) * cleaned.scale
    return Shape(vertices, mesh.faces[:0] if is_cloud else mesh.faces, shape.name)


def _write_dataset(
    folder: Path, shapes: Shapes, matches: SelfMatches, tries: int, rng: np.random.Generator
) -> list[tuple[int, int]]:
    """Each shape is paired with itself, which cuts and warps make worth learning, and with those
    that it surely matches. Returns the latter pairs."""

    def write_map(source: int, target: int, rows: np.ndarray, target_overlap: np.ndarray) -> None:
        write_indices(folder / f"maps/{source}_{target}.map", np.append(rows, target_overlap))

    for number, (shape, _) in enumerate(shapes):
        write_off(folder / f"shapes/{number}.off", shape)
        write_map(number, number, np.arange(len(shape.vertices)), np.ones(len(shape.vertices), int))
    trusted = []
    for pair in islice(candidate_pairs([made for _, made in shapes], rng), tries):
        if match := matches.trusted(*pair):
            write_map(*pair, match.map, match.target_overlap)
            trusted.append(pair)
    return trusted


def _train_until(deadline: float, run: Path, settings: dict[str, Any], quiet: bool) -> int:
    """The schedule needs the number of steps in advance, so a few are timed first."""
    settings = settings | {"store": str(run / "prepared")}
    for count in 1, _TIMED_STEPS:  # a process's first step pays for warming up, so it is not timed
        trial = settings | {"steps": count, "augment.thin_until": 1}
        timed = train(None, run / f"timed{count}", config="adapt", overrides=trial, quiet=True)
    seconds = 60 * read_checkpoint(timed.checkpoint)["progress"]["minutes"] / _TIMED_STEPS
    steps = max(int(_STEP_SHARE * (deadline - time.monotonic()) / seconds), _TIMED_STEPS)
    return train(None, run, config="adapt", overrides=settings | {"steps": steps}, quiet=quiet).step


def _quicker_precision() -> str:
    """bfloat16 is several times faster where the processor has it, and slower where it does not."""

    def seconds(kind: torch.dtype) -> float:
        matrix, times = torch.ones(384, 384, dtype=kind), []
        for _ in range(4):
            began = time.perf_counter()
            torch.mm(matrix, matrix)
            times.append(time.perf_counter() - began)
        return min(times)

    return "bfloat16" if seconds(torch.bfloat16) < seconds(torch.float32) else "float32"
