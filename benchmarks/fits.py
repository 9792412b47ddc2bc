"""The hard fits of docs/registration.md: missing halves, inner parts, thin walls, clothes, mouths.

    python benchmarks/fits.py [ROW ...] [-m MODEL] [--max-pairs N] [--save DIR]

Needs the public data. Lengths are in millimetres; a person is taken to have 1.8 square metres.
"""

import argparse
import json
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from dpfm_core import Shape
from dpfm_core.data.partiality import submesh
from dpfm_core.formats import read_shape, write_ply
from dpfm_core.formats.landmarks import read_landmarks
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.decimate import decimated
from dpfm_core.geometry.mesh.flaws import crossing_faces
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_core.matching.transfer import weld
from dpfm_runtime import Match, Matcher
from dpfm_runtime.demo import demo_pair
from workloads import DATA, markdown, unpacked

REPORTS = DATA / "reports/0.5"
PERSON = 1.8e6  # square millimetres
FACE, SKIN = 9409, 11248  # where these end among the ICT head's vertices
ICT_PARTS = {"teeth": (17039, 21451), "eye 1": (21451, 23021), "eye 2": (23021, 24591)}
Figures = dict[str, float]


@dataclass(frozen=True)
class Case:
    source: Shape
    target: Shape
    measure: Callable[[Match], Figures]  # of the precise match
    aligned: bool = False


def mesh_of(shape: Shape) -> Mesh:
    return Mesh(shape.vertices, shape.faces)


def welded(shape: Shape) -> Shape:
    points, rows = weld(shape.vertices)
    return Shape(points, rows[shape.faces], Path(shape.name).name)


def main_piece(shape: Shape, wanted: np.ndarray) -> Shape:
    part = Mesh(*submesh(shape.vertices, shape.faces, wanted))
    largest = part.pieces == np.bincount(part.pieces).argmax()
    return Shape(*submesh(part.vertices, part.faces, largest), "part")


def turned(shape: Shape, seed: int) -> Shape:
    return replace(shape, vertices=Rotation.random(rng=seed).apply(shape.vertices))


def person(shape: Shape) -> Shape:
    return replace(shape, vertices=shape.vertices * np.sqrt(PERSON / mesh_of(shape).area))


def distance(points: np.ndarray, shape: Shape) -> np.ndarray:
    return length(points - SurfacePoints.closest(shape, points).blend(shape.vertices))


def crossing(match: Match) -> Figures:
    before = mesh_of(match.source)
    after = before.moved(match.register().vertices)
    return {"% more crossing": 100 * (crossing_faces(after).mean() - crossing_faces(before).mean())}


def half_femurs() -> Iterator[Case]:
    """Each femur onto one end of the next."""
    bones = [welded(read_shape(file)) for file in sorted(unpacked("wild").glob("femurs/*.stl"))]
    for at, whole in enumerate(bones):
        centred = whole.vertices - whole.vertices.mean(axis=0)
        height = centred @ np.linalg.svd(centred, full_matrices=False)[2][0] * (-1) ** at
        kept = height > (height.min() + height.max()) / 2

        def measure(match: Match, whole: Shape = whole, kept: np.ndarray = kept) -> Figures:
            figures = {}
            for name in "medium", "similarity":
                fitted = replace(match.source, vertices=match.register(name).vertices)
                figures[f"missing bone, {name}"] = distance(whole.vertices[~kept], fitted).mean()
            return figures | crossing(match)

        yield Case(turned(bones[at - 1], at), main_piece(whole, kept), measure)


def half_scans() -> Iterator[Case]:
    """A body onto the left half of another. FAUST's left is x > 0."""
    folder = unpacked("faust_r")
    for first, second in (0, 10), (20, 31), (40, 53), (60, 75), (10, 44), (30, 68):
        names = [f"tr_reg_{number:03}" for number in (first, second)]
        body, whole = (person(read_shape(folder / f"off/{name}.off")) for name in names)
        here, there = (np.loadtxt(folder / f"corres/{n}.vts").astype(int) - 1 for n in names)
        side = whole.vertices[:, 0] - np.median(whole.vertices[:, 0])
        half = main_piece(whole, side > 0)
        truth = whole.vertices[there]
        gaps = KDTree(half.vertices).query(truth)[0]

        def measure(
            match: Match,
            here: np.ndarray = here,
            truth: np.ndarray = truth,
            gaps: np.ndarray = gaps,
        ) -> Figures:
            fit = match.register()
            return {
                "scanned half": length(fit.vertices[here] - truth)[gaps == 0].mean(),
                "% of the rest with a counterpart": 100
                * fit.has_counterpart[here[gaps > 30]].mean(),
            } | crossing(match)

        yield Case(turned(body, first), half, measure)


def inner_parts(truth: np.ndarray, parts: dict[str, tuple[int, int]]) -> Callable[[Match], Figures]:
    def measure(match: Match) -> Figures:
        fitted, figures, changes = match.register().vertices, {}, []
        for name, (first, end) in parts.items():
            rest, moved = match.source.vertices[first:end], fitted[first:end]
            figures[name] = length(moved - truth[first:end]).mean()
            if name != "skin":
                changes.append(
                    length(fit_similarity(rest, moved, np.ones(len(rest)))(rest) - moved)
                )
        return figures | {"change of shape": max(each.mean() for each in changes)}

    return measure


def reported(folder: str, source: str, target: str) -> tuple[Shape, Shape, object]:
    shapes = (read_shape(REPORTS / folder / f"{name}.ply") for name in (source, target))
    return *shapes, json.loads((REPORTS / folder / "truth.json").read_text())


def eyes_teeth() -> Iterator[Case]:
    template, scan, truth = reported("eyes-teeth", "template", "scan")
    yield Case(template, scan, inner_parts(np.array(truth["vertices"]), truth["parts"]))


def ict_head(seed: int | None = None, expression: str | None = None) -> Shape:
    """The neutral head, or a drawn person's."""
    head = read_shape(unpacked("free") / "ict/generic_neutral_mesh.obj")
    weights = {} if expression is None else {expression: 1.0}
    if seed is not None:
        drawn = np.random.default_rng(seed).normal(size=50)
        weights |= {f"identity{k:03}": weight for k, weight in enumerate(drawn)}
    with np.load(unpacked("free") / "ict/offsets.npz") as offsets:
        moved = head.vertices + sum(weight / 1000 * offsets[k] for k, weight in weights.items())
    return Shape(10 * moved, head.faces, "head")


def first_vertices(shape: Shape, count: int) -> Shape:
    return Shape(*submesh(shape.vertices, shape.faces, np.arange(len(shape.vertices)) < count))


def remeshed(shape: Shape, count: int) -> Shape:
    mesh = decimated(mesh_of(shape), count)[0]
    return Shape(mesh.vertices, mesh.faces, "scan")


def ict_heads() -> Iterator[Case]:
    """The whole head, with all that is inside it, onto other people's skin."""
    for seed in range(3):
        other = ict_head(seed)
        measure = inner_parts(other.vertices, {"skin": (0, SKIN), **ICT_PARTS})
        yield Case(turned(ict_head(), seed), remeshed(first_vertices(other, SKIN), 8000), measure)


def open_mouths() -> Iterator[Case]:
    """The face onto itself with an open jaw, then onto other people's."""
    closed = first_vertices(ict_head(), FACE)
    for seed in None, 0, 1:
        opened = first_vertices(ict_head(seed, "jawOpen"), FACE)

        def measure(match: Match, truth: np.ndarray = opened.vertices) -> Figures:
            misses = length(match.register().vertices - truth)
            return {"mean": misses.mean(), "worst twentieth": np.quantile(misses, 0.95)}

        yield Case(turned(closed, seed or 0), remeshed(opened, 7000), measure)


def inner_landmarks() -> Iterator[Case]:
    template, target, truth = reported("inner-landmarks", "template", "target")
    marks = read_landmarks(REPORTS / "inner-landmarks/lm.csv", template)

    def measure(match: Match) -> Figures:
        carried = match.transfer_points(marks.points, to="target").data
        misses = length(carried - truth)
        return dict(zip(marks.names, misses, strict=True)) | {
            "top from the surface": distance(carried[-1:], target)[0]
        }

    yield Case(template, target, measure)


def knee_patella() -> Iterator[Case]:
    template, flexed, truth = reported("knee-patella", "template", "flexed")
    pieces = mesh_of(template).pieces

    def measure(match: Match) -> Figures:
        misses = length(match.register().vertices - truth)
        means = np.bincount(pieces, misses) / np.bincount(pieces)
        kneecap = np.bincount(pieces).argmin()
        return {"kneecap": means[kneecap], "other bones": misses[pieces != kneecap].mean()}

    yield Case(template, flexed, measure)


def thin_wall() -> Iterator[Case]:
    a, b, truth = reported("thin-wall-labels", "a", "b")
    labels = np.array((REPORTS / "thin-wall-labels/labels.txt").read_text().split())

    def measure(match: Match) -> Figures:
        plain = replace(match, registration=None)
        right = (match.transfer(labels, to="target") == np.array(truth)).filled(False)
        return {"% right": 100 * right.mean()} | crossing(plain)

    yield Case(a, b, measure)


def dressed() -> Iterator[Case]:
    """Bodies with fingers onto a clothed performer, whose hands are mittens."""
    bodies = [
        demo_pair()[1],
        read_shape(unpacked("faust_r") / "off/tr_reg_000.off"),
        welded(read_shape(unpacked("free") / "mesh2motion/models-variation/human-male.glb")),
    ]
    for at, file in enumerate(sorted(unpacked("wild").glob("poses/crane/*.obj"))[:6]):

        def measure(match: Match) -> Figures:
            return crossing(match) | {"residual": match.register().residual}

        yield Case(turned(person(bodies[at % 3]), at), person(read_shape(file)), measure)


def shirt(aligned: bool) -> Iterator[Case]:
    a, b, truth = reported("aligned-shirt", "a", "b")
    yield Case(a, b, lambda m: {"mean": length(m.register().vertices - truth).mean()}, aligned)


ROWS: dict[str, Callable[[], Iterator[Case]]] = {
    "half-femur": half_femurs,
    "half-scan": half_scans,
    "eyes-teeth": eyes_teeth,
    "ict-heads": ict_heads,
    "inner-landmarks": inner_landmarks,
    "knee-patella": knee_patella,
    "thin-wall": thin_wall,
    "dressed": dressed,
    "shirt": lambda: shirt(False),
    "shirt-aligned": lambda: shirt(True),
    "open-mouth": open_mouths,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}")
    parser.add_argument("-m", "--model")
    parser.add_argument("--max-pairs", type=int, help="of each row")
    parser.add_argument("--save", type=Path, help="a folder for each fit's mesh and picture")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    matcher = Matcher(args.model, "cpu", cache=False, threads=1)
    header = ["row", "pairs", "figure", "mean", "median", "worst"]
    print(markdown(header, []), end="")
    for row in args.rows or ROWS:
        measured = []
        for at, case in enumerate(islice(ROWS[row](), args.max_pairs)):
            match = matcher.match(case.source, case.target, precise=True, aligned=case.aligned)
            measured.append(case.measure(match))
            if args.save:
                args.save.mkdir(parents=True, exist_ok=True)
                write_ply(args.save / f"{row}-{at}-target.ply", case.target)
                for suffix in "ply", "png":
                    match.register().save(args.save / f"{row}-{at}.{suffix}")
        for name in measured[0]:
            values = [float(each[name]) for each in measured]
            summary = [row, len(values), name, np.mean(values), np.median(values), max(values)]
            print(markdown(header, [summary]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
