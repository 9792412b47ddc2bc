"""The figures of docs/registration.md. Needs the public data; `baselines` also needs pycpd.

    python benchmarks/registration.py [ROW ...] [-m MODEL] [--max-pairs N]

Times are CPU seconds on one thread.
"""

import argparse
import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from dpfm_core import Shape
from dpfm_core.data.make_pairs import MadePair
from dpfm_core.data.public.recipes import FAUST_TEST, FAUST_TRAIN, faust_pairs
from dpfm_core.evaluation.metrics import geodesic_errors
from dpfm_core.fitting.body import FINE, Body
from dpfm_core.formats import read_shape
from dpfm_core.formats.landmarks import read_landmarks
from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.preparation.clean import clean
from dpfm_runtime import Match, Matcher
from workloads import markdown, public_set, unpacked

SETS = ("poses", "species", "clothed", "clothed-cuts", "skulls", "femurs")
FAUST = ("whole", "cuts", "holes")
OTHERS = ("hints", "landmarks", "baselines")
SAMPLES = 200  # vertices a pair on which the error is measured
COLLAPSED = 0.1  # of a triangle's area, after the change of scale
CPD_POINTS, CPD_SIZE = 1000, 25  # a side; and the diagonal that its two parameters of 2 suit


def pairs_of(row: str, args: argparse.Namespace) -> Iterator[MadePair]:
    if row in (*FAUST, "hints"):
        unpacked("faust_r")
        include = FAUST_TRAIN if args.faust_train else FAUST_TEST
        yield from faust_pairs("patches" if row == "hints" else row, include)
        return
    dataset = public_set(row)
    for pair in dataset.pairs():
        yield MadePair(dataset.shape(pair[0]), dataset.shape(pair[1]), dataset.truth(*pair).map)


def error(match: Match, truth: np.ndarray) -> float:
    return float(geodesic_errors(match.target, match.map, truth, SAMPLES).mean())


def folded(match: Match) -> tuple[float, float]:
    """Percentages of fitted triangles that are collapsed or face the wrong way, by two tests.

    The first is against the turn of the triangle's own surroundings. The second is against the
    closest part of the target, so it also counts sound triangles where limbs or fingers touch.
    """
    source, target = (Mesh(each.vertices, each.faces) for each in (match.source, match.target))
    fitted, arap = source.moved(match.register().vertices), Arap(source.vertices, source.edges)
    growth = fitted.face_areas / np.maximum(source.face_areas, 1e-300)
    turns = arap.rotations(arap.smoothed(arap.jacobians(fitted.vertices), 3)[source.faces].sum(1))
    under = SurfacePoints.closest(match.target, fitted.vertices[fitted.faces].mean(axis=1))
    collapsed = growth < COLLAPSED * np.median(growth)
    first, second = (
        float(100 * np.mean(collapsed | (dot(fitted.vector_areas, normals) < 0)))
        for normals in (
            np.einsum("nij,nj->ni", turns, source.vector_areas),
            under.blend(target.normals),
        )
    )
    return first, second


def accuracy(matcher: Matcher, row: str, pairs: Iterable[MadePair]) -> list[object]:
    figures = []
    for pair in pairs:
        match = matcher.match(pair.source, pair.target)
        precise = match.precise()
        errors = error(match, pair.map), error(precise, pair.map)
        doubted = precise.confidence < WARNING_LEVEL
        figures.append([*errors, doubted, *(folded(precise) if row in FAUST else ())])
    before, after, doubted, *folds = np.transpose(figures)
    counts = int((after > before).sum()), int(doubted.sum())
    name, shares = (f"FAUST {row}", np.mean(folds, axis=1)) if folds else (row, [None, None])
    return [name, len(after), before.mean(), after.mean(), np.median(after), *counts, *shares]


def hinted(matcher: Matcher, pairs: Iterable[MadePair]) -> str:
    """Three true pairs at random vertices of each patch."""
    rng, errors = np.random.default_rng(0), []
    for pair in pairs:
        shapes = matcher.prepare(pair.source), matcher.prepare(pair.target)
        rows = rng.choice(np.flatnonzero(pair.map >= 0), 3, replace=False)
        steered = matcher.match(*shapes, hints=np.column_stack([rows, pair.map[rows]]))
        errors.append(
            [error(m, pair.map) for m in (matcher.match(*shapes), steered, steered.precise())]
        )
    header = ["FAUST patches", "no hints", "three hints", "three hints, precise"]
    return markdown(header, [[len(errors), *np.mean(errors, axis=0)]])


def spread_points(shape: Shape) -> np.ndarray:
    """Evenly spread points, of which any first few are evenly spread too."""
    body = Body(shape, clean(shape))
    return body.in_user_units(body.levels[FINE].points)


def similarity_icp(source: Shape, target: Shape, marks: np.ndarray, true: np.ndarray) -> np.ndarray:
    points, tree = spread_points(source), KDTree(target.vertices)
    motion = fit_similarity(marks, true, np.ones(len(marks)))
    for _ in range(30):
        closest = target.vertices[tree.query(motion(points))[1]]
        motion = fit_similarity(points, closest, np.ones(len(points)))
    return motion(marks)


def point_drift(source: Shape, target: Shape, marks: np.ndarray, true: np.ndarray) -> np.ndarray:
    from pycpd import DeformableRegistration

    motion = fit_similarity(marks, true, np.ones(len(marks)))
    zoom = CPD_SIZE / length(np.ptp(target.vertices, axis=0))
    moving = zoom * motion(np.vstack([marks, spread_points(source)[:CPD_POINTS]]))
    fixed = zoom * spread_points(target)[:CPD_POINTS]
    # It starts from the true pose, so it needs no wide first search, which would only lose that.
    drift = DeformableRegistration(X=fixed, Y=moving, alpha=2, beta=2, max_iterations=40)
    drift.sigma2 = float(np.mean(KDTree(fixed).query(moving)[0] ** 2))
    return drift.register()[0][: len(marks)] / zoom


def skull_landmarks(methods: dict[str, Callable[..., np.ndarray]]) -> str:
    """Each skull to the next. Every method's landmarks are put on the surface before measuring."""
    files = sorted((unpacked("wild") / "skulls").glob("*.ply"))
    shapes = [read_shape(file) for file in files]
    marks = [
        read_landmarks(f.with_suffix(".mrk.json"), s).points
        for f, s in zip(files, shapes, strict=True)
    ]
    rows: list[list[object]] = []
    for name, method in methods.items():
        misses = []
        for at in range(len(files)):
            found = method(shapes[at - 1], shapes[at], marks[at - 1], marks[at])
            on_surface = SurfacePoints.closest(shapes[at], found).blend(shapes[at].vertices)
            misses.append(length(on_surface - marks[at]).mean())
        rows.append([name, np.mean(misses), max(misses)])
    return markdown(["skull landmarks", "mean mm", "worst skull"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join([*SETS, *FAUST, *OTHERS])}")
    parser.add_argument("-m", "--model")
    parser.add_argument("--max-pairs", type=int, help="of each row")
    parser.add_argument("--faust-train", action="store_true", help="FAUST 0-79, for tuning")
    args = parser.parse_args()
    rows = args.rows or [*SETS, *FAUST]
    if unknown := set(rows) - {*SETS, *FAUST, *OTHERS}:
        parser.error(f"unknown rows: {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    matcher = Matcher(args.model, "cpu", cache=False, threads=1)

    def ours(source: Shape, target: Shape, marks: np.ndarray, _: np.ndarray) -> np.ndarray:
        match = matcher.match(source, target, precise=True)
        carried = match.transfer_points(marks, to="target")
        if carried.mask.any():
            print(f"{target.name}: {carried.mask[:, 0].sum()} flagged as missing, but counted")
        return carried.data

    header = ["set", "pairs", "error", "precise", "median", "made worse", "doubted"]
    header += ["% folded", "% against the target"]
    if scored := [row for row in rows if row not in OTHERS]:
        print(markdown(header, []), end="")
    for row in scored:
        figures = accuracy(matcher, row, islice(pairs_of(row, args), args.max_pairs))
        print(markdown(header, [figures]).splitlines()[-1], flush=True)
    if "hints" in rows:
        print("\n" + hinted(matcher, islice(pairs_of("hints", args), args.max_pairs)), flush=True)
    methods: dict[str, Callable[..., np.ndarray]] = {"dpfm": ours} if "landmarks" in rows else {}
    if "baselines" in rows:
        methods |= {"similarity ICP": similarity_icp, "coherent point drift": point_drift}
    if methods:
        print("\n" + skull_landmarks(methods), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
