"""Draws the pictures in docs/guides from real runs on generated shapes. Needs [procedural]."""

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

import dpfm_runtime
from dpfm_core import Shape
from dpfm_core.formats import read_shape, write_ply
from dpfm_core.geometry.arrays import length, unit
from dpfm_core.rigging.carrying import carried_rig
from dpfm_core.toolkit import (
    Mesh,
    RiggedMesh,
    Similarity,
    fit_similarity,
    nearest,
    read_rig,
    submesh,
)
from dpfm_plugins.procedural import Procedural
from dpfm_plugins.procedural.family import individual, random_family
from dpfm_runtime import Match, Matcher, build_atlas
from dpfm_runtime.demo import animal_pair, demo_pair
from dpfm_runtime.pictures.colours import position_colours
from dpfm_runtime.pictures.raster import corner_weights, nearest_faces
from dpfm_runtime.pictures.scene import Figure, stage
from dpfm_runtime.results.registration import overlay_of

FOLDER = Path(__file__).parents[1] / "docs/guides"
SIDE, CAPTION, FINE = 280, 34, 2  # drawn FINE times as large, then shrunk
GREY, BLUE, ORANGE = np.array([[205, 205, 208], [70, 130, 200], [235, 130, 50]])
LIGHT = unit(np.array([[-0.3, 0.4, 0.87]]))[0]
SKULLS, ANIMALS = "family14", "family17"


def panel(
    caption: str, points: np.ndarray, faces: np.ndarray, colours: np.ndarray, dots: Iterable = ()
) -> Image.Image:
    """`points` and `dots` lie within 1 of the origin, and z points at the viewer."""
    size = FINE * SIDE

    def on_screen(places: np.ndarray) -> np.ndarray:
        return places * [0.47, -0.47, -0.47] * size + size / 2

    screen = on_screen(points)
    seen = nearest_faces(screen, faces, size, size)
    rows, columns = np.nonzero(seen >= 0)
    corners = faces[seen[rows, columns]]
    weights = corner_weights(screen[corners, :2], np.column_stack([columns, rows]))[:, None]
    light = 0.45 + 0.6 * np.abs(Mesh(points, faces).normals @ LIGHT)[:, None]
    canvas = np.full((size + FINE * CAPTION, size, 3), 255, np.uint8)
    canvas[rows, columns] = (weights @ (colours * light)[corners])[:, 0].clip(0, 255)
    pen = ImageDraw.Draw(image := Image.fromarray(canvas))
    for x, y, _ in map(on_screen, dots):
        pen.ellipse([x - 8, y - 8, x + 8, y + 8], "#111", "white", 2)
    font = ImageFont.load_default(15 * FINE)
    pen.text((size / 2, size + FINE * CAPTION / 2), caption, "#202428", font, "mm")
    return image.reduce(FINE)


def save(name: str, *panels: Image.Image) -> None:
    picture = Image.fromarray(np.hstack(panels))
    picture.quantize(255).save(FOLDER / f"{name}.png", optimize=True)


def figures(match: Match) -> tuple[Figure, Figure]:
    return stage(match.source, match.target, match.map, match.source_overlap, match.target_overlap)


def coloured(caption: str, figure: Figure) -> Image.Image:
    return panel(caption, figure.points, figure.faces, figure.colours)


def view_of(shape: Shape, points: np.ndarray) -> Similarity:
    return fit_similarity(shape.vertices, points, np.ones(len(points)))


def filling(points: np.ndarray) -> np.ndarray:
    centred = points - (points.min(axis=0) + points.max(axis=0)) / 2
    return centred / np.abs(centred).max()


def sideways(shape: Shape) -> np.ndarray:
    centred = shape.vertices - shape.vertices.mean(axis=0)
    axes = np.linalg.svd(centred, full_matrices=False)[2]
    axes[1] *= -np.sign(((centred @ axes[1]) ** 3).sum())  # the legs reach furthest
    return filling(centred @ np.array([axes[0], axes[1], np.cross(axes[0], axes[1])]).T)


def as_its_target(match: Match) -> np.ndarray:
    """The source, turned and scaled to lie as `sideways` shows the target."""
    points = view_of(match.source, sideways(match.target)[match.map])(match.source.vertices)
    return points / max(np.abs(points).max(), 1)


def family(name: str) -> list[Match]:
    """Three members, each matched to a fourth."""
    template, *others = (Procedural().shape(f"{name}-{member}") for member in range(5))
    meshes = [each for each in others if not each.is_cloud][:3]
    return list(matcher.match_many(meshes, template, precise=True))


matcher, (scan, body, truth, parts) = Matcher(), demo_pair()
match = matcher.match(scan, body, precise=True)
on_scan, on_body = figures(match)
animals = matcher.match(*animal_pair()[:2])
part, animal = figures(animals)
save(
    "match",
    *map(coloured, ["scan.ply", "body.obj"], [on_scan, on_body]),
    panel("animal_part.ply", as_its_target(animals), part.faces, part.colours),
    panel("animal.obj", sideways(animals.target), animal.faces, animal.colours),
)

fitted = matcher.match(body, scan).register()
moved = view_of(scan, on_scan.points)(fitted.vertices)
both = filling(np.vstack([moved, on_scan.points]))
save(
    "fit",
    panel("body.obj", on_body.points, body.faces, BLUE),
    panel("scan.ply", both[len(moved) :], scan.faces, GREY),
    panel(
        "fitted.obj",
        both[: len(moved)],
        body.faces,
        np.where(fitted.has_counterpart[:, None], BLUE, ORANGE),
    ),
)

names, labels = np.unique(parts, return_inverse=True)
hues = [ImageColor.getrgb(f"hsv({137 * i % 360},55%,92%)") for i in range(len(names))]
carried = match.transfer(labels, to="source")
middles = [on_body.points[labels == i].mean(axis=0) for i in range(len(names))]
marks = nearest(np.array(middles), on_body.points)
arrived = match.transfer_landmarks(marks, to="source").compressed()
painted = np.where(np.ma.getmaskarray(carried)[:, None], GREY, np.take(hues, carried.data, 0))
save(
    "labels",
    panel(
        "given on the body",
        on_body.points,
        body.faces,
        np.take(hues, labels, 0),
        on_body.points[marks],
    ),
    panel("carried to the scan", on_scan.points, scan.faces, painted, on_scan.points[arrived]),
)

rig = read_rig(Path(dpfm_runtime.__file__).with_name("demo_rig.glb"))
on_rig = matcher.match(Shape(rig.vertices, rig.faces), body, precise=True)
given = carried_rig(rig, overlay_of(on_rig.register()))[0]
tints = np.array([ImageColor.getrgb(f"hsv({137 * i % 360},55%,92%)") for i in range(99)])
upright = np.linalg.inv(given.skeleton.placed()[-1, :3, :3]).T


def posed(caption: str, skin: RiggedMesh, points: np.ndarray) -> Image.Image:
    turned = filling(points @ np.array([[0.8, 0, 0.6], [0, 1, 0], [-0.6, 0, 0.8]]))
    return panel(caption, turned, skin.faces, skin.weights @ tints[: skin.weights.shape[1]])


save(
    "rigs",
    posed("rigged.glb, by its weights", rig, rig.vertices),
    posed("body.glb at rest", given, given.vertices @ upright),
    *(posed(each.name, given, given.posed(each, 0.3) @ upright) for each in given.clips),
)


def patch_around(centre: np.ndarray) -> tuple[Shape, np.ndarray, Match]:
    """A patch of the scan, its true vertices on the body, and its match."""
    inside = length(on_scan.points - centre) < 0.13
    patch = Shape(*submesh(scan.vertices, scan.faces, inside))
    return patch, truth.map[nearest(patch.vertices, scan.vertices)], matcher.match(patch, body)


def landed(found: np.ndarray, colour: np.ndarray) -> np.ndarray:
    hit = body.vertices[found]
    return np.where(
        length(hit[nearest(body.vertices, hit)] - body.vertices)[:, None] < 0.035, colour, GREY
    )


# Of patches on the front, the one that is misplaced the farthest.
front = np.flatnonzero((Mesh(on_scan.points, scan.faces).normals[:, 2] > 0.9) & (truth.map >= 0))
patch, true, wrong = max(
    (patch_around(on_scan.points[each]) for each in front[:: len(front) // 12]),
    key=lambda trial: length(body.vertices[trial[2].map] - body.vertices[trial[1]]).mean(),
)
shown = filling(view_of(scan, on_scan.points)(patch.vertices))
picked = nearest(np.array([[-0.8, 0.5, 0.3], [-0.3, -0.5, 0.3], [0.8, -0.1, 0.3]]), shown)
hinted = matcher.match(patch, body, hints=np.column_stack([picked, true[picked]]))
turn = (
    [1, 1, 1]
    if Mesh(on_body.points, body.faces).normals[wrong.map, 2].mean() > -0.3
    else [-1, 1, -1]
)
save(
    "hints",
    panel("a patch, with three hints", 0.7 * shown, patch.faces, BLUE, 0.7 * shown[picked]),
    panel("its match without them", on_body.points * turn, body.faces, landed(wrong.map, ORANGE)),
    panel("and with them", on_body.points, body.faces, landed(hinted.map, BLUE)),
)

matches = family(SKULLS)
skull, points = matches[0].target, sideways(matches[0].target)
spots = [[1, 0], [-0.9, 0], [-0.45, 0], [0.35, 0], [-0.05, 0.42], [-0.05, -0.42]]
near = np.linalg.norm(points[:, :2] - np.array(spots)[:, None], axis=2)
marks = np.where(near < near.min(axis=1, keepdims=True) + 0.04, points[:, 2], -1).argmax(axis=1)
panels = [panel("the template", points, skull.faces, BLUE, points[marks])]
for number, each in enumerate(matches, 1):
    own, found = as_its_target(each), each.transfer_landmarks(marks, to="source").compressed()
    panels.append(panel(f"specimen {number}", own, each.source.faces, GREY, own[found]))
save("study", *panels)

with TemporaryDirectory() as folder:
    kind = random_family(0, int(SKULLS.removeprefix("family")))
    *known, unseen = (individual(kind, np.random.default_rng(seed)).mesh for seed in range(6))
    for number, mesh in enumerate(known):
        write_ply(f"{folder}/skulls/{number}.ply", Shape(mesh.vertices, mesh.faces))
    build_atlas(f"{folder}/skulls", f"{folder}/atlas")
    names = "atlas.npz", "modes/mode1_minus.ply", "modes/mode1_plus.ply"
    mean, *modes = (read_shape(f"{folder}/atlas/{name}") for name in names)
    along = sideways(Shape(unseen.vertices))[:, 0]
    part = Shape(*submesh(unseen.vertices, unseen.faces, along < 0.2))
    whole = matcher.match(mean, part).register()
view = view_of(mean, 0.9 * sideways(mean))
back = view_of(Shape(whole.vertices), view(mean.vertices))
save(
    "atlas",
    panel("the mean", view(mean.vertices), mean.faces, BLUE),
    *(
        panel(f"mode 1, {s}2 deviations", view(m.vertices), m.faces, BLUE)
        for s, m in zip("-+", modes, strict=True)
    ),
    panel("a fragment", back(part.vertices), part.faces, GREY),
    panel(
        "completed",
        back(whole.vertices),
        mean.faces,
        np.where(whole.has_counterpart[:, None], GREY, ORANGE),
    ),
)

matches = family(ANIMALS)
points = sideways(matches[0].target)
colours = position_colours(points, points)
save(
    "adapt",
    panel("one shape of a folder", points, matches[0].target.faces, colours),
    *(panel("matched to it", as_its_target(m), m.source.faces, colours[m.map]) for m in matches),
)
