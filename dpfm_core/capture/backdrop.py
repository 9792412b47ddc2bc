"""Floors, walls and turntables: flat things with the subject on one side, and no part of it.

Planes are proposed by RANSAC on a small sample, which is all that most shapes pay. A table top or a
cut face is flat too, so each plane must then pass the tests in `_is_backdrop`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry import deferred
from dpfm_core.geometry.arrays import components, dot, unit
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbourhoods import Neighbourhoods
from dpfm_core.geometry.spectral.gradient import tangent_frames

_MOST_PLANES = 5  # a corner of a room, and both faces of a turntable
_GLANCE, _CLOSE_LOOK = 320, 2000  # points drawn to propose planes, and to judge them
_TRIALS = 48  # each starts on a floor of a tenth of the area with a chance of a tenth
_TRIAL_NEIGHBOURS = 6, 14  # ranks of a trial's other two points: near enough to share its plane
_FITS = 3  # rounds of least squares on each sample
_BAND = 0.012  # of the scene's radius: a plane's half thickness until its noise is known
_LEAST_SHARE = 0.04  # of the area
_CLEARANCE = 0.024  # of the radius: a plane stands out if this much space above it is nearly empty
_DEEPEST = 0.3  # of the scene's radius: the height of a turntable under its top
_MOST_BEHIND = 0.03  # share of the area that may lie deeper than that
_NOISE_WIDTHS = 4.5  # median deviations, or 3 standard ones
_AVERAGED = 16  # neighbours, which quarters the noise
_MOST_UNEVEN = 0.005  # of its width: a depth camera bends a floor less, and a back is more curved
_LEAST_SHEET = 0.25  # of the area that it covers; the rest is a turntable's side and bottom
_WIDEST_BASE = 1.5  # area of what is under a turntable, over that of its top
_NEARLY_ALL = 0.8  # a floor that is this much of what it covers has only strays behind it
_AROUND, _AROUND_SHARE = 4, 0.65  # of a point's neighbours are floor too; half are, in a slice
_FEWEST_POINTS = 60  # of a cloud; fewer can lie in a plane by chance
_LARGEST_POINT = 25  # times the median area, so that strays weigh little

_LEAST_HEIGHT = 8  # of the subject, in half thicknesses of the plane
_FOOT = 0.05  # share of the subject's height that counts as its contact with the plane
_WIDEST_CONTACT = 0.9  # of the plane's width in any direction; a fuselage crosses its wing
_LARGEST_CONTACT = 0.4  # of the plane's area; a table's legs stand near its corners
# How far the middle of the contact may lie beyond the plane's edge, as a share of its width:
_BESIDE = 0.03  # the floor behind someone's feet is hidden; a blade sticks out further
_WELL_WITHIN = -0.2  # on what could be a board, since legs are fixed near its edge
_BEARINGS = 24
_SQUARE_SINE = 0.14  # 8 degrees
_BUILT = 0.7  # share of furniture that is parallel or square to its top; under 0.5 of a person
_LEAST_SUBJECT = 0.15  # of what stands on the plane
_ALIKE = 0.6  # three pieces this near in area are legs


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A mesh or a cloud as small elements of area. A point is a triangle with equal corners."""

    vertices: np.ndarray  # (v, 3)
    corners: np.ndarray  # (e, 3)
    areas: np.ndarray  # (e,)
    normals: Callable[[np.ndarray], np.ndarray]  # (k, 3) of some elements, of any length and sign
    mesh: Mesh | None = None
    cloud: Neighbourhoods | None = None

    @classmethod
    def of_mesh(cls, mesh: Mesh) -> "Surroundings":
        return cls(mesh.vertices, mesh.faces, mesh.face_areas, mesh.vector_areas_of, mesh)

    @classmethod
    def of_cloud(cls, cloud: Neighbourhoods) -> "Surroundings":
        areas = cloud.spacing**2
        areas = np.minimum(areas, _LARGEST_POINT * np.median(areas))
        corners = np.broadcast_to(np.arange(len(areas))[:, None], (len(areas), 3))
        return cls(cloud.points, corners, areas, lambda rows: cloud.normals[rows], cloud=cloud)

    def draw(self, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points spread evenly over the chosen elements, and the element of each."""
        running = np.cumsum(self.areas * among)
        chosen = np.searchsorted(running, (np.arange(count) + 0.5) * (running[-1] / count))
        shares = np.random.default_rng(0).dirichlet(np.ones(3), count)
        return np.einsum("ij,ijk->ik", shares, self.vertices[self.corners[chosen]]), chosen


@dataclass(frozen=True, eq=False)
class Plane:
    origin: np.ndarray
    up: np.ndarray  # unit, towards the subject
    noise: float  # its half thickness

    def heights(self, points: np.ndarray) -> np.ndarray:
        return points @ self.up - self.origin @ self.up

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Which points are in the plane or behind it."""
        return self.heights(points) <= self.noise

    def flattened(self, points: np.ndarray) -> np.ndarray:  # (n, 3) -> (n, 2)
        return (points - self.origin) @ np.concatenate(tangent_frames(self.up[None])).T


@dataclass(frozen=True, eq=False)
class Backdrop:
    planes: list[Plane]
    subject: np.ndarray  # (3,) a point of what stands in front of them

    def moved(self, factor: float, shift: np.ndarray) -> "Backdrop":
        planes = [Plane(factor * p.origin + shift, p.up, factor * p.noise) for p in self.planes]
        return Backdrop(planes, factor * self.subject + shift)


def find_backdrop(scene: Surroundings) -> Backdrop | None:
    if scene.mesh and not (scene.mesh.on_boundary.any() or scene.mesh.pieces.any()):
        return None  # one closed piece
    remaining = np.ones(len(scene.areas), bool)
    proposed: list[
        tuple[Plane, np.ndarray]
    ] = []  # each with the elements that it is first to cover
    while len(proposed) < _MOST_PLANES and (plane := _proposed(scene, remaining)):
        covered = remaining & plane.covers(scene.vertices)[scene.corners].all(axis=1)
        if not (scene.areas @ (remaining & ~covered) and scene.areas @ covered):
            break
        proposed.append((plane, covered))
        remaining &= ~covered
    # A floor and a wall are judged together, since each alone seems attached to the other.
    while proposed:
        rest = ~np.logical_or.reduce([covered for _, covered in proposed])
        subjects = [_subject_on(scene, plane, covered, rest) for plane, covered in proposed]
        failed = [place for place, subject in enumerate(subjects) if subject is None]
        if not failed and subjects[0] is not None:
            return Backdrop([plane for plane, _ in proposed], subjects[0])
        del proposed[failed[-1]]
    return None


def backdrop_vertices(backdrop: Backdrop, points: np.ndarray, mesh: Mesh | None) -> np.ndarray:
    """(n,). Where a floor is a piece of its own, the soles that touch it are spared."""
    covered = np.logical_or.reduce([plane.covers(points) for plane in backdrop.planes])
    if mesh is None:
        return covered
    whole = _whole_pieces(mesh, covered)
    return whole if mesh.mass @ whole > _NEARLY_ALL * (mesh.mass @ covered) else covered


def _whole_pieces(mesh: Mesh, covered: np.ndarray) -> np.ndarray:
    """(v,) the pieces that are covered but for their noise."""
    inside = np.bincount(mesh.pieces, covered) / np.bincount(mesh.pieces)
    return (inside > 1 - _MOST_BEHIND)[mesh.pieces]


def _proposed(scene: Surroundings, among: np.ndarray) -> Plane | None:
    """The plane that stands out most, among those with nearly everything on one side."""
    points = scene.draw(among, _GLANCE)[0]
    middle = points.mean(axis=0)
    centred = (points - middle).astype(np.float32)
    squares = dot(centred, centred)
    radius = float(np.sqrt(np.sort(squares)[_GLANCE * 9 // 10]))
    band = _BAND * radius
    starts = centred[np.arange(_TRIALS) * _GLANCE // _TRIALS]
    ranked = np.argsort(squares - 2 * starts @ centred.T, axis=1)
    ups = unit(np.cross(*(centred[ranked[:, rank]] - starts for rank in _TRIAL_NEIGHBOURS)))
    heights = ups @ centred.T - dot(ups, starts)[:, None]  # (trials, points)
    sides = np.where(heights.sum(axis=1) < 0, -1, 1).astype(np.float32)
    heights *= sides[:, None]
    scores = _prominence(heights, band, radius) * ups.any(axis=1)
    best = int(scores.argmax())
    if scores[best] < _LEAST_SHARE / 2:  # three noisy points give only a rough plane
        return None

    plane = Plane(middle + starts[best], (sides[best] * ups[best]).astype(np.float64), band)
    if (rough := _fitted(plane, points, radius)) is None:
        return None
    return _fitted(rough, scene.draw(among, _CLOSE_LOOK)[0], radius)


def _fitted(plane: Plane, points: np.ndarray, radius: float) -> Plane | None:
    """Fitted to the points in it, thickness included; None if it then does not stand out."""
    band = _BAND * radius
    for _ in range(_FITS):
        inside = points[np.abs(plane.heights(points)) <= plane.noise]
        if len(inside) < _LEAST_SHARE * len(points) / 2:
            return None
        origin = inside.mean(axis=0)
        inside -= origin
        up = np.linalg.eigh(inside.T @ inside)[1][:, 0]
        noise = _NOISE_WIDTHS * np.sort(np.abs(inside @ up))[len(inside) // 2]
        plane = Plane(origin, up * np.sign(up @ plane.up), min(max(noise, band / 10), 2 * band))
    prominent = _prominence(plane.heights(points), plane.noise, radius) >= _LEAST_SHARE
    return plane if prominent else None


def _prominence(heights: np.ndarray, band: float, radius: float) -> np.ndarray:
    """The share of points in a plane less that just above it; 0 if too many lie behind it."""
    clear = band + _CLEARANCE * radius
    behind, below, to_top, to_clear = (
        np.count_nonzero(heights < level, axis=-1) / heights.shape[-1]
        for level in (-_DEEPEST * radius, -band, band, clear)
    )
    return (to_top - below - 2 * (to_clear - to_top)) * (behind <= _MOST_BEHIND)


def _subject_on(
    scene: Surroundings, plane: Plane, covered: np.ndarray, rest: np.ndarray
) -> np.ndarray | None:
    """A point of the subject, if the plane is only its backdrop."""
    points, elements = scene.draw(rest, _CLOSE_LOOK)
    heights = plane.heights(points)
    tallest = np.quantile(heights, 0.95)
    if tallest < _LEAST_HEIGHT * plane.noise:
        return None
    reach = max(3 * np.sqrt(scene.areas @ rest / _CLOSE_LOOK), _FOOT * np.ptp(heights))
    links = deferred.KDTree(points).query_pairs(reach, output_type="ndarray")
    piece = components(links[:, 0], links[:, 1], len(points))
    sizes = np.bincount(piece, minlength=3)
    third, _, largest = np.sort(sizes)[-3:]
    if third > _ALIKE * largest:
        return None

    cosines = np.abs(unit(scene.normals(elements)) @ plane.up)
    square = (cosines < _SQUARE_SINE) | (1 - cosines**2 < _SQUARE_SINE**2)
    built = np.bincount(piece, square, len(sizes)) > _BUILT * sizes
    free_form = ~built & (sizes > _LEAST_SUBJECT * len(points))
    subject = points[piece == (sizes * free_form if free_form.any() else sizes).argmax()]
    if not _is_backdrop(scene, plane, covered, subject, bool(free_form.any())):
        return None
    return subject[plane.heights(subject).argsort()[len(subject) // 2]]


def _is_backdrop(
    scene: Surroundings, plane: Plane, covered: np.ndarray, subject: np.ndarray, free_form: bool
) -> bool:
    drawn, elements = scene.draw(covered, _CLOSE_LOOK)
    heights, places = plane.heights(drawn), plane.flattened(drawn)
    inside = np.abs(heights) <= plane.noise
    outline, elements = places[inside], elements[inside]
    area, perimeter = _hull(outline)
    if not area or inside.mean() < _LEAST_SHEET:
        return False
    if _unevenness(outline, heights[inside]) > _MOST_UNEVEN * np.sqrt(area):
        return False
    is_slab = bool(inside.mean() < _NEARLY_ALL)
    if is_slab and _hull(places)[0] > _WIDEST_BASE * area:
        return False  # what lies behind it is no turntable's base

    is_open = False
    if (mesh := scene.mesh) is not None:
        within = plane.covers(mesh.vertices)
        is_open = mesh.boundary @ within > perimeter / 2
        if not (is_open or mesh.mass @ _whole_pieces(mesh, within) > area / 2):
            return False  # it closes the subject, as a cut face or a plinth does
    elif scene.cloud is not None and not _is_sheet(scene.cloud, plane, np.unique(elements)):
        return False
    if not free_form and (is_slab or not is_open):
        return False  # a board of a piece of furniture
    leeway = _BESIDE if free_form and not is_slab else _WELL_WITHIN
    return _stands_clear(plane, outline, subject, leeway)


def _is_sheet(cloud: Neighbourhoods, plane: Plane, members: np.ndarray) -> bool:
    """Not chance, nor one slice of a shape that was sampled in slices."""
    around = np.abs(plane.heights(cloud.points[cloud.near[members, :_AROUND]]))
    return len(members) >= _FEWEST_POINTS and bool(np.mean(around <= plane.noise) > _AROUND_SHARE)


def _stands_clear(plane: Plane, outline: np.ndarray, subject: np.ndarray, leeway: float) -> bool:
    """Whether the subject is well off the plane, or touches it only in a small part within it."""
    heights, area = plane.heights(subject), _hull(outline)[0]
    if heights.min() > plane.noise + _FOOT * max(heights.max(), np.sqrt(area)):
        return True
    contact = plane.flattened(subject[heights <= heights.min() + _FOOT * heights.max()])
    angles = np.linspace(0, 2 * np.pi, _BEARINGS, endpoint=False)
    bearings = np.array([np.cos(angles), np.sin(angles)])
    extents, feet = outline @ bearings, contact @ bearings
    widths = np.ptp(extents, axis=0)
    return bool(
        (feet.mean(axis=0) - extents.max(axis=0) < leeway * widths).all()
        and (np.ptp(feet, axis=0) < _WIDEST_CONTACT * widths).all()
        and _hull(contact)[0] < _LARGEST_CONTACT * area
    )


def _hull(points: np.ndarray) -> tuple[float, float]:
    """The area and perimeter of the convex hull of (n, 2) points."""
    try:
        hull = deferred.ConvexHull(points)
    except (deferred.QhullError, ValueError):  # too few, or in a line
        return 0.0, 0.0
    return hull.volume, hull.area


def _unevenness(places: np.ndarray, heights: np.ndarray) -> float:
    """The typical height that is left once noise has been averaged out."""
    near = deferred.KDTree(places).query(places[::4], _AVERAGED)[1]
    return float(np.sqrt(np.mean(heights[near].mean(axis=1) ** 2)))
