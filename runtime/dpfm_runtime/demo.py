"""Matching the generated pairs that ship with the package."""

import io
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dpfm_core.evaluation.metrics import geodesic_errors, iou
from dpfm_core.formats import write_obj, write_ply
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Truth
from dpfm_core.storage.files import atomic_file
from dpfm_core.storage.output_folder import OutputFolder
from dpfm_core.storage.streams import save_to_stream
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.results.match import Match

_PEOPLE = ("scan.ply", "body.obj", "body_parts.txt", "match.png", "match.html", "match.npz")
_ANIMALS = ("animal_part.ply", "animal.obj", "animals.png", "animals.html")
_POINTS, _RIGGED = "body_points.csv", "rigged.glb"
_OLDER_MARKER = ".dpfm-demo"  # all that release 0.5.0 recorded


@dataclass(frozen=True)
class DemoResult:
    error: float
    overlap_iou: float  # on the body
    confidence: float
    animal_error: float
    files: list[Path]


def _stored(file: str) -> tuple[Shape, Shape, Truth, dict[str, np.ndarray]]:
    with np.load(Path(__file__).with_name(file)) as archive:
        data = dict(archive)
    scan, body = (
        Shape(data[f"{name}_vertices"].astype(float), data[f"{name}_faces"].astype(np.int64), name)
        for name in ("scan", "body")
    )
    truth = Truth(data["map"].astype(np.int64), data["map"] >= 0, data["body_overlap"])
    return scan, body, truth, data


def demo_pair() -> tuple[Shape, Shape, Truth, np.ndarray]:
    """The scan, the body, the truth between them, and the name of the part at each body vertex."""
    scan, body, truth, data = _stored("demo.npz")
    return scan, body, truth, data["body_parts"]


def demo_files() -> dict[str, bytes]:
    """The two people, as `run_demo` writes them."""
    files = {name: io.BytesIO() for name in _PEOPLE[:2]}
    writers = partial(write_ply, shape=demo_pair()[0]), partial(write_obj, shape=demo_pair()[1])
    for (name, stream), write in zip(files.items(), writers, strict=True):
        save_to_stream(stream, name, write)
    return {name: stream.getvalue() for name, stream in files.items()}


def animal_pair() -> tuple[Shape, Shape, Truth]:
    """A part of one four-legged animal, the whole of another, and the truth between them."""
    return _stored("demo_animals.npz")[:3]


def _matched(
    matcher: Matcher, scan: Shape, body: Shape, truth: Truth, files: list[Path]
) -> tuple[Match, float]:
    """`files` name the two shapes, then the outputs. Also returns the error."""
    write_ply(files[0], scan)
    write_obj(files[1], body)
    match = matcher.match(files[0], files[1])
    for path in files[2:]:
        match.save(path)
    return match, float(geodesic_errors(body, match.map, truth.map).mean())


def _points_table(body: Shape, parts: np.ndarray) -> str:
    """A landmark on each part of the body, at its vertex nearest to the part's centre."""
    lines = ["name,vertex"]
    for part in np.unique(parts):
        rows = np.flatnonzero(parts == part)
        offsets = body.vertices[rows] - body.vertices[rows].mean(axis=0)
        lines.append(f"{part},{rows[np.linalg.norm(offsets, axis=1).argmin()]}")
    return "\n".join(lines)


def run_demo(folder: Path) -> DemoResult:
    names, output = [*_PEOPLE, _POINTS, _RIGGED, *_ANIMALS], OutputFolder(folder, "demo")
    people, animals = ([folder / name for name in each] for each in (_PEOPLE, _ANIMALS))

    def is_older(name: str) -> bool:
        return name not in (_POINTS, _RIGGED) and (folder / _OLDER_MARKER).exists()

    with output.claimed({"demo": names}, (), is_older), output.writing("demo", names):
        scan, body, truth, parts = demo_pair()
        texts = {people[2]: "\n".join(parts), folder / _POINTS: _points_table(body, parts)}
        for path, text in texts.items():
            with atomic_file(path) as stream:
                stream.write(f"{text}\n".encode())
        with atomic_file(folder / _RIGGED) as stream:
            stream.write(Path(__file__).with_name("demo_rig.glb").read_bytes())
        matcher = Matcher(cache=False)
        match, error = _matched(matcher, scan, body, truth, people[:2] + people[3:])
        animal_error = _matched(matcher, *animal_pair(), animals)[1]
    overlap_iou = iou(match.target_overlap, truth.target_overlap)
    files = [folder / name for name in names]
    return DemoResult(error, overlap_iou, match.confidence, animal_error, files)
