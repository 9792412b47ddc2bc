"""Matching the generated pairs that ship with the package."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.evaluation.metrics import geodesic_errors, iou
from dpfm_core.formats import write_obj, write_ply
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Truth
from dpfm_core.storage.files import atomic_file, check_writable
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.results.match import Match

_PEOPLE = ("scan.ply", "body.obj", "body_parts.txt", "match.png", "match.html", "match.npz")
_ANIMALS = ("animal_part.ply", "animal.obj", "animals.png", "animals.html")
_MARKER = ".dpfm-demo"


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


def run_demo(folder: Path) -> DemoResult:
    files = [folder / name for name in (*_PEOPLE, *_ANIMALS)]
    for path in files:
        check_writable(path)
        if path.exists() and not (folder / _MARKER).exists():
            raise DpfmError(f"{path}: is not from an earlier demo; choose another folder with -o")
    scan, body, truth, parts = demo_pair()
    for path, text in (folder / _MARKER, ""), (files[2], "\n".join(parts) + "\n"):
        with atomic_file(path) as stream:
            stream.write(text.encode())
    matcher, count = Matcher(cache=False), len(_PEOPLE)
    match, error = _matched(matcher, scan, body, truth, files[:2] + files[3:count])
    animal_error = _matched(matcher, *animal_pair(), files[count:])[1]
    overlap_iou = iou(match.target_overlap, truth.target_overlap)
    return DemoResult(error, overlap_iou, match.confidence, animal_error, files)
