"""What a cut or a scanner leaves of a shape.

Figures depend on every number here and on the order of the draws. So nothing is shared with the
generators of training data, which may change.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core.data.public.marked import Marked, MarkedPair
from dpfm_core.geometry.arrays import edge_graph
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.sampling import distances_from, farthest_points

_CUT_AREA = 0.35, 0.65
_SMALL_AREA = 0.03, 0.12
_PERSON_AREA = 1.8  # square metres
_BODY_POINTS, _FLOOR_POINTS, _STRAYS = 400_000, 100_000, 15
_PIXEL, _THICKNESS, _DEPTH_NOISE = 0.008, 0.02, 0.0005  # of a scanned object's root of area
_SAMPLES_A_FACE = 20
_LEAST_COMMON = 0.25  # of the first view's vertices


def plane_part(shape: Marked, rng: np.random.Generator) -> Marked:
    least, most = np.multiply(_CUT_AREA, shape.area)
    while True:
        heights = shape.vertices @ rng.normal(size=3)
        part = shape.largest(heights > np.quantile(heights, rng.uniform(0.2, 0.8)))
        if least < part.area < most and part.marks.max() >= 0:
            return part


def _points_on(corners: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(p, 3, 3) -> (p, 3) one in each triangle."""
    return (rng.dirichlet([1, 1, 1], len(corners))[..., None] * corners).sum(axis=1)


def _nearest_in_pixel(points: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Looking down z: the point that each filled pixel shows, and the pixel of each point."""
    column, line = np.floor(points[:, :2] / width).astype(np.int64).T
    code = (column - column.min()) * (np.ptp(line) + 1) + line - line.min()
    order = np.lexsort([-points[:, 2], code])
    codes, first = np.unique(code[order], return_index=True)
    return order[first], np.searchsorted(codes, code)


def depth_camera(person: Marked, rng: np.random.Generator) -> Marked:
    """A cloud of one who has y up: noisy, with flying pixels, strays and often a floor."""
    metres = (person.vertices - person.vertices.mean(axis=0)) * (_PERSON_AREA / person.area) ** 0.5
    areas = Mesh(metres, person.faces).face_areas
    drawn = rng.choice(len(areas), _BODY_POINTS, p=areas / areas.sum())
    body = _points_on(metres[person.faces[drawn]], rng)
    floor = rng.uniform(-1, 1, (_FLOOR_POINTS if rng.random() < 0.6 else 0, 3))
    floor *= rng.uniform(0.4, 0.9)
    floor[:, 1] = metres[:, 1].min()
    camera = Rotation.from_euler("yx", rng.uniform([-180, 0], [180, 20]), degrees=True)
    scene, width = camera.apply(np.concatenate([body, floor])), rng.uniform(0.006, 0.012)
    cloud = scene[_nearest_in_pixel(scene, width)[0]]
    distance, marks = KDTree(cloud).query(camera.apply(metres[person.marks]))
    marks[(distance >= width) | (person.marks < 0)] = -1
    cloud[:, 2] += rng.normal(size=len(cloud)) * rng.uniform(0.001, 0.005)
    flying = cloud[rng.integers(len(cloud), size=len(cloud) // 200)]
    flying[:, 2] -= rng.uniform(0.03, 0.6, len(flying))
    points = np.concatenate([cloud, flying, rng.uniform(-1.5, 1.5, (_STRAYS, 3))])
    return Marked(points, person.faces[:0], marks)


def scanned_twice(shape: Marked, seed: int) -> MarkedPair:
    """From two directions that are 60 degrees apart."""
    whole, rng = Marked.everywhere(shape), np.random.default_rng(seed)
    size, count = whole.area**0.5, len(whole.vertices)
    filling = _points_on(np.concatenate([whole.vertices[whole.faces]] * _SAMPLES_A_FACE), rng)

    def scan(turn: Rotation) -> Marked:
        points = turn.apply(np.concatenate([whole.vertices, filling]))
        shown, pixel = _nearest_in_pixel(points, _PIXEL * size)
        vertices = points[:count]
        is_seen = vertices[:, 2] > points[shown[pixel[:count]], 2] - _THICKNESS * size
        vertices[:, 2] += rng.normal(size=count) * _DEPTH_NOISE * size
        return whole._replace(vertices=vertices).largest(is_seen)

    onwards = Rotation.from_rotvec([0, np.pi / 3, 0])
    while True:
        turn = Rotation.from_quat(rng.normal(size=4))
        first, second = scan(turn), scan(onwards * turn)
        common = np.count_nonzero(np.minimum(first.marks, second.marks) >= 0)
        if common > _LEAST_COMMON * len(first.vertices):
            return first, second


def extremity(body: Mesh, rng: np.random.Generator) -> np.ndarray:
    """(n,) bool: around one of the five points that are farthest out from the body's middle."""
    graph = edge_graph(body.vertices, body.edges)
    middle = distances_from(graph, farthest_points(graph, 32, 0)[0]).mean(axis=0).argmin()
    return _around(body, rng.choice(farthest_points(graph, 6, int(middle))[0][1:], 1), rng)


def patch(body: Mesh, rng: np.random.Generator) -> np.ndarray:
    return _around(body, rng.choice(len(body.mass), 1, p=body.mass / body.mass.sum()), rng)


def _around(body: Mesh, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    nearness = -distances_from(edge_graph(body.vertices, body.edges), centre)[0]
    outside = 1 - rng.uniform(*_SMALL_AREA)
    rim = np.quantile(nearness, outside, weights=body.mass, method="inverted_cdf")
    return _without_crumbs(body, nearness >= rim, 1)


def single_view(body: Mesh, rng: np.random.Generator) -> np.ndarray:
    """(n,) bool: the side of a body with y up that faces a camera at about eye level."""
    upright = Rotation.from_euler("x", 90, degrees=True).apply(body.vertices)
    body = body.moved(upright * np.sqrt(_PERSON_AREA / body.area))
    camera = rng.normal(size=3) * [1, 1.5, 0.35]
    camera /= np.linalg.norm(camera)
    heights = body.vertices @ camera
    image = body.vertices - np.outer(heights, camera)
    is_hidden = heights[KDTree(image).query(image, 8)[1]].max(axis=1) >= heights + 0.08
    return _without_crumbs(body, (body.normals @ camera > rng.uniform(0, 0.2)) & ~is_hidden, 0.03)


def _without_crumbs(body: Mesh, kept: np.ndarray, least: float) -> np.ndarray:
    """`least` is a share of the largest piece's area."""
    piece = Mesh(body.vertices, body.faces[kept[body.faces].all(axis=1)]).pieces
    areas = np.bincount(piece, body.mass * kept)
    return kept & (areas >= least * areas.max())[piece]
