"""The figures of docs/atlas.md, and of sequences and a study's landmarks in docs/registration.md.

    python benchmarks/atlas.py [ROW ...]

Needs `dpfm data get wild`.
Finished fits are kept in the scratch folder, and reused.
"""

import argparse
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.atlas.mean import area_shares, superimpose
from dpfm_core.atlas.model import read_atlas
from dpfm_core.data.partiality import part_of
from dpfm_core.formats import read_shape, write_ply
from dpfm_core.formats.landmarks import read_landmarks, read_specimens
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_core.matching.transfer import without_gaps
from dpfm_runtime import Match, Matcher, build_atlas, register_folder
from dpfm_runtime.batches.registrar import Design, Templates
from dpfm_runtime.batches.sample import sample_of
from dpfm_runtime.batches.specimens import Record, Specimen
from dpfm_runtime.batches.study import Study
from dpfm_runtime.reports.atlas import AtlasFolder
from workloads import ROOT, SCRATCH, markdown, peak_megabytes, unpacked

WORK = SCRATCH / "atlas"
KNOWN, UNSEEN = range(16), range(16, 24)  # femurs
SLIDE, SLIDE_WIDTH, SLID = 0.5, 1.5, ("AKR_J", "DBA_2J", "BUB")  # millimetres
BONES = {"model": "general", "threads": 1}
Rows = Iterator[list[object]]


def files(kind: str, pattern: str) -> dict[str, Path]:
    found = [
        *(unpacked("wild") / kind).glob(pattern),
        *(unpacked("wild") / f"more-{kind}").glob(pattern),
    ]
    return {path.name.partition(".")[0]: path for path in sorted(found)}


def femur(number: int) -> Shape:
    """In a pose of its own. Every fifth is mirrored."""
    shape, side = read_shape(files("femurs", "*.stl")[str(number)]), -1 if number % 5 == 4 else 1
    turned = Rotation.random(random_state=number).apply(shape.vertices * [side, 1, 1])
    return Shape(turned, shape.faces[:, ::side])


def femur_atlas(name: str, template: str | None = None) -> Path:
    folder = WORK / "femurs"
    for number in KNOWN:
        write_ply(folder / f"{number}.ply", femur(number))
    build_atlas(folder, WORK / name, template=template and folder / template, **BONES)
    return WORK / name


def feet(points: np.ndarray, shape: Shape) -> np.ndarray:
    return SurfacePoints.closest(shape, points).blend(shape.vertices)


def apart(first: Shape, second: Shape, start: np.ndarray) -> float:
    """The mean distance between two surfaces, after a similarity from about `start`."""
    rows = slice(None, None, 10)
    points, shares = start[rows], area_shares(first.vertices, first.faces)[rows]
    for _ in range(30):
        points = fit_similarity(first.vertices[rows], feet(points, second), shares)(
            first.vertices[rows]
        )
    return float(np.average(length(points - feet(points, second)), weights=shares))


def means() -> Rows:
    folders = femur_atlas("typical"), femur_atlas("other", "7.ply")
    first, second = (read_shape(each / "mean.ply") for each in folders)
    placed = Matcher(**BONES).match(first, second).register("similarity").vertices
    yield ["two templates' means, mm apart", apart(first, second, placed)]
    aligned = [*map(read_shape, (folders[0] / "aligned").glob("*.ply"))]
    yield ["specimens", len(aligned)]
    yield ["a specimen from the mean, mm", np.mean([apart(s, first, s.vertices) for s in aligned])]


def completion() -> Rows:
    """The truth of each vertex is the fit to the whole bone."""
    matcher, folder = Matcher(**BONES), femur_atlas("typical")
    atlas, mean = (matcher.prepare(folder / name) for name in ("atlas.npz", "mean.ply"))
    figures: dict[float, list[list[float]]] = {0.5: [], 0.3: []}
    for number in UNSEEN:
        bone = femur(number)
        truth = matcher.match(mean, bone).register().vertices
        centred = bone.vertices - bone.vertices.mean(axis=0)
        axis = np.linalg.svd(centred, full_matrices=False)[2][0]
        for share, end in ((share, end) for share in figures for end in (axis, -axis)):
            heights = bone.vertices @ end
            limit = heights.min() + share * np.ptp(heights)
            fit = matcher.match(atlas, part_of(bone, heights < limit)).register()
            lost, misses = truth @ end > limit, length(fit.vertices - truth)
            off = length(fit.vertices[lost] - feet(fit.vertices[lost], bone))
            inside = misses < 2 * fit.deviations
            figures[share].append(
                [off.mean(), misses[lost].mean(), inside[lost].mean(), inside.mean()]
            )
    names = "from the bone, mm", "from its own place, mm", "within 2 deviations", "the same of all"
    for share, rows in figures.items():
        for name, value in zip(names, np.mean(rows, axis=0), strict=True):
            yield [f"{share:.0%} seen: the completed part {name}", value]


def summarise(count: int) -> None:
    """All that follows the fits, for so many random shapes of the femurs' model."""
    atlas, output = read_atlas(WORK / "typical/atlas.npz"), WORK / "many"
    study = Study(Design([WORK / "typical/mean.ply"], [], output / "fits"))
    facts = dict.fromkeys(Record.model_fields, 1) | {"warning": None, "mirrored": False}
    record = Record(**facts | {"points": [], "spreads": [], "point_confidences": [], "marking": ""})
    specimens = [Specimen(str(at), output, record) for at in range(count)]
    random = np.random.default_rng(0)
    for each in specimens:
        change = np.tensordot(random.normal(0, np.sqrt(atlas.variances)), atlas.modes, 1)
        change += random.normal(0, 0.1, change.shape)
        write_ply(study.mesh_of(each), Shape(atlas.vertices + change, atlas.faces))
    with (results := AtlasFolder(output, specimens, None, False)).claimed([]):
        results.write(study, specimens, sample_of(study, specimens), {}, False)
    shutil.rmtree(output)


def memory() -> Rows:
    if not (WORK / "typical").exists():
        femur_atlas("typical")
    for count in 250, 1000:
        script = f"import sys; sys.path.append({str(ROOT / 'benchmarks')!r}); import atlas"
        yield [f"{count} femurs: peak MB", peak_megabytes(f"{script}; atlas.summarise({count})")]


def slid(shape: Shape, marks: np.ndarray, seed: int) -> tuple[Shape, np.ndarray, np.ndarray]:
    """With the surface slid along itself around some landmarks. Those, and their slides."""
    random, chosen, mesh = np.random.default_rng(seed), [], Mesh(shape.vertices, shape.faces)
    for at in random.permutation(len(marks)):
        chosen += [at] * bool((length(marks[chosen] - marks[at]) > 3 * SLIDE_WIDTH).all())
    normals = SurfacePoints.closest(shape, marks[chosen]).blend(mesh.normals)
    slides = SLIDE * unit(np.cross(normals, random.normal(size=normals.shape)))

    def motion(points: np.ndarray) -> np.ndarray:
        return np.exp(-((length(points[:, None] - marks[chosen]) / SLIDE_WIDTH) ** 2) / 2) @ slides

    return (
        Shape(shape.vertices + motion(shape.vertices), shape.faces),
        np.array(chosen),
        motion(marks[chosen]),
    )


def landmarks() -> Rows:
    skulls, marked, folder = files("skulls", "*.ply"), files("skulls", "*.json"), WORK / "skulls"
    template, truth, planted = skulls.pop("A_J"), {}, {}
    for name, path in skulls.items():
        shape = without_gaps(read_shape(path))
        write_ply(folder / f"{name}.ply", shape)
        truth[name] = read_landmarks(marked[name], shape).points
        if name in SLID:
            moved, *planted[name] = slid(shape, truth[name], SLID.index(name))
            write_ply(folder / f"{name}-slid.ply", moved)
    design = Design([template], [marked["A_J"]], WORK / "study")
    register_folder(template, folder, design.output, landmarks=marked["A_J"], **BONES)
    pinned = {s.specimen: s.points for s in read_specimens(design.output / "landmarks.csv")}
    study, plain = Templates.read(design), {}
    for name in pinned:
        stored = design.output / study.matches_of(Specimen(name, folder))[0]
        match = Match.load(stored, study.shapes[0], folder / f"{name}.ply")
        plain[name] = match.transfer_points(study.landmarks[0].points, to="target").data
    for kind, found in ("from the fit alone", plain), ("pinned", pinned):
        both = np.array([each[name] for each in (found, truth) for name in truth])
        yield [f"{kind}: error, mm", length(np.subtract(*np.split(both, 2))).mean()]
        superimpose(
            both, both[0].copy(), np.full(both.shape[1], 1 / both.shape[1]), np.ones(len(both))
        )
        ours, theirs = (each - each.mean(axis=0) for each in np.split(both, 2))
        yield [f"{kind}: share of the variance", (ours**2).sum() / (theirs**2).sum()]
        yield [f"{kind}: slope on the published", (ours * theirs).sum() / (theirs**2).sum()]
        shares = [
            dot((found[f"{name}-slid"] - found[name])[rows], slides) / dot(slides, slides)
            for name, (rows, slides) in planted.items()
        ]
        yield [f"{kind}: share of a slide", np.concatenate(shares).mean()]


def followed(frames: list[Shape], following: bool = True) -> tuple[list[np.ndarray], float]:
    """The dancer's first frame fitted to each, whose vertices are shuffled; and the CPU seconds."""
    shutil.rmtree(folder := WORK / "walk", ignore_errors=True)
    for number, frame in enumerate(frames):
        order = np.random.default_rng(number).permutation(len(frame.vertices))
        shuffled = Shape(frame.vertices[order], np.argsort(order)[frame.faces])
        write_ply(folder / f"frames/{number}.ply", shuffled)
    template, start = unpacked("wild") / "walk/01.obj", time.process_time()
    options = {"sequence": following, "cache": False, "threads": 1}
    register_folder(template, folder / "frames", folder / "fits", **options)
    seconds = time.process_time() - start
    return [read_shape(folder / f"fits/{at}.obj").vertices for at in range(len(frames))], seconds


def sequence() -> Rows:
    """Errors are 100 times a share of the root of the area. Jitter is their change in a frame."""
    frames = [*map(read_shape, sorted((unpacked("wild") / "walk").glob("*.obj")))]
    truth = np.array([each.vertices for each in frames])
    size = np.sqrt(Mesh(truth[0], frames[0].faces).area) / 100
    followed(frames[:2])  # so that neither way pays for the imports
    for name, following in ("independent", False), ("--sequence", True):
        fits, seconds = followed(frames, following)
        misses = (fits - truth) / size
        yield [f"{name}: CPU seconds", seconds]
        yield [f"{name}: error", length(misses).mean()]
        yield [f"{name}: jitter", length(np.diff(misses, axis=0)).mean()]
        yield [f"{name}: error in frames 11 to 20", length(misses[10:]).mean()]
    fits = followed([*frames[:9], read_shape(unpacked("wild") / "femurs/0.stl"), *frames[10:]])[0]
    yield ["the same if frame 10 is a femur", length(fits[10:] - truth[10:]).mean() / size]
    fits = followed([*frames, *frames[-2:0:-1], *frames])[0]
    yield ["the same after there, back and there", length(fits[-10:] - truth[10:]).mean() / size]


ROWS = {each.__name__: each for each in (means, completion, memory, landmarks, sequence)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    for row in parser.parse_args().rows or ROWS:
        print(markdown([row, ""], [*ROWS[row]()]), flush=True)
