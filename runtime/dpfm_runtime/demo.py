"""Matching the generated pair that ships with the package."""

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

_FILES = ("scan.ply", "body.obj", "body_parts.txt", "match.png", "match.html", "match.npz")
_MARKER = ".dpfm-demo"


@dataclass(frozen=True)
class DemoResult:
    error: float
    overlap_iou: float  # on the body
    confidence: float
    files: list[Path]


def demo_pair() -> tuple[Shape, Shape, Truth, np.ndarray]:
    """The scan, the body, the truth between them, and the name of the part at each body vertex."""
    with np.load(Path(__file__).with_name("demo.npz")) as data:
        scan, body = (
            Shape(
                data[f"{name}_vertices"].astype(float), data[f"{name}_faces"].astype(np.int64), name
            )
            for name in ("scan", "body")
        )
        truth = Truth(data["map"].astype(np.int64), data["map"] >= 0, data["body_overlap"])
        return scan, body, truth, data["body_parts"]


def run_demo(folder: Path) -> DemoResult:
    files = [folder / name for name in _FILES]
    for path in files:
        check_writable(path)
        if path.exists() and not (folder / _MARKER).exists():
            raise DpfmError(f"{path}: is not from an earlier demo; choose another folder with -o")
    scan, body, truth, parts = demo_pair()
    for path, text in (folder / _MARKER, ""), (files[2], "\n".join(parts) + "\n"):
        with atomic_file(path) as stream:
            stream.write(text.encode())
    write_ply(files[0], scan)
    write_obj(files[1], body)
    match = Matcher(cache=False).match(files[0], files[1])
    for path in files[3:]:
        match.save(path)
    error = float(geodesic_errors(body, match.map, truth.map).mean())
    return DemoResult(
        error, iou(match.target_overlap, truth.target_overlap), match.confidence, files
    )
