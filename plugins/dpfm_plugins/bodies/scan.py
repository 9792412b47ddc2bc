"""A posed body as a scanner or a modeller might deliver it: dressed, remeshed, noisy and cut."""

import numpy as np
from scipy import fft, sparse
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.geometry.arrays import edge_graph, length, sum_by, symmetric, unit
from dpfm_core.geometry.mesh import Mesh
from dpfm_core.geometry.sampling import distances_from, farthest_points
from dpfm_core.partiality import submesh
from dpfm_core.protocols import TemplateShape
from dpfm_plugins.bodies.body import random_build, rig, waves
from dpfm_plugins.bodies.pose import posed

_POSES_PER_BUILD = 2
_LEAST_AREA = 0.24  # share of the body that an ordinary part keeps
_SMALL_EVERY = 9  # one body in so many is cut down to less, such as one limb or a bust


def random_scan(seed: int, number: int) -> TemplateShape:
    rng = np.random.default_rng([seed, number, 1])
    # Neighbouring numbers form the evaluation pairs, so they get different builds.
    build = number // (2 * _POSES_PER_BUILD) * 2 + number % 2
    rest, joints = random_build(seed, build)
    body = rig().rest.moved(posed(_dressed(rest, rng), joints, rng))
    mesh, origin, template_vertices = _remeshed(body, rng)
    vertices = _smoothed(mesh, mesh.vertices, int(rng.choice([0, 0, 1, 3, 6])))
    kept = _small_part(mesh, rng) if number % _SMALL_EVERY == 3 else _random_part(mesh, rng)
    if rng.random() < 0.3:
        noise = rng.uniform(0, min(0.003, 0.15 * mesh.edge_lengths.mean()))
        vertices = vertices + rng.normal(0, noise, vertices.shape)
    vertices, faces = submesh(Rotation.random(rng=rng).apply(vertices), mesh.faces, kept)
    shape = Shape(vertices, faces[: 0 if rng.random() < 0.12 else None], f"body{number}")
    return TemplateShape(shape, rig().labels[origin[kept]], kept[template_vertices])


def _dressed(rest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Bulges and folds in place of clothes, hair and builds that the model lacks."""
    mesh = rig().rest.moved(rest)
    top = rest[rest[:, 2].argmax()]
    # Fingers, toes and the face have tiny triangles and would turn inside out.
    coarse = np.clip(_smoothed(mesh, np.sqrt(mesh.mass)[:, None], 4)[:, 0] / 0.012 - 0.3, 0, 1)
    depth = rng.uniform(0, 0.009) * waves(rest, 0.5, rng) + rng.uniform(-0.004, 0.011)
    if rng.random() < 0.3:
        cloth = np.clip(waves(rest, 1.2, rng) + 0.5, 0, 1)
        depth += cloth * (rng.uniform(0, 0.02) + rng.uniform(0, 0.004) * waves(rest, 0.1, rng))
    vertices = rest + (depth * coarse)[:, None] * _smoothed(mesh, mesh.normals, 3)
    if rng.random() < 0.4:
        crown = top + np.array([0, rng.uniform(0, 0.12), rng.uniform(-0.1, 0)])
        hair = np.exp(-((length(rest - crown) / rng.uniform(0.05, 0.12)) ** 2))
        vertices += rng.uniform(0, 0.04) * hair[:, None] * unit(rest - top + [0, 0, 0.11])
    warp = np.column_stack([waves(rest, 1.0, rng) for _ in range(3)])
    return vertices + rng.uniform(0, 0.012) * warp


def _smoothed(mesh: Mesh, values: np.ndarray, rounds: int) -> np.ndarray:
    if rounds:
        links = symmetric(mesh.edges, np.ones(len(mesh.edges)), len(values))
        mean = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
        for _ in range(rounds):
            values = 0.5 * (values + mean @ values)
    return values


def _remeshed(body: Mesh, rng: np.random.Generator) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """A new mesh, the body's vertex for each of its own, and its vertex for each template point."""
    style, template = rng.random(), rig().template
    if style < 0.2:
        return body, np.arange(len(body.vertices)), template
    if style < 0.6:
        count = int(np.exp(rng.uniform(np.log(1300), np.log(7000))))
        graph = edge_graph(body.vertices, body.edges)
        samples, cells = farthest_points(graph, count, int(rng.integers(len(body.vertices))))
        faces = cells[body.faces]
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        return Mesh(body.vertices[samples], faces), samples, cells[template]
    mesh = _reconstructed(body, rng.uniform(0.016, 0.024), rng)
    # Normals in the search keep a point on its own limb where two limbs touch.
    old, new = (np.column_stack([each.vertices, 0.015 * each.normals]) for each in (body, mesh))
    return mesh, KDTree(old).query(new, eps=0.5)[1], KDTree(new).query(old[template], eps=0.5)[1]


def _reconstructed(body: Mesh, voxel: float, rng: np.random.Generator) -> Mesh:
    """Poisson reconstruction by FFT (Kazhdan 2005): fine detail goes, and touching limbs fuse."""
    from skimage.measure import marching_cubes

    corners = body.vertices[body.faces]
    low = body.vertices.min(axis=0) - voxel * rng.uniform(3, 4, 3)
    size = [
        fft.next_fast_len(int(extent / voxel) + 5) for extent in body.vertices.max(axis=0) - low
    ]
    points = (corners.mean(axis=1) - low) / voxel
    base, fraction = points.astype(np.int64), points % 1
    flux = np.zeros((int(np.prod(size)), 3), np.float32)
    corner_steps = np.array(list(np.ndindex(2, 2, 2)))[:, None]
    shares = np.where(corner_steps, fraction, 1 - fraction).prod(axis=2)  # (8, f)
    places = np.ravel_multi_index(tuple((base + corner_steps).T), size).T
    pieces = shares[..., None] * body.vector_areas / voxel**2
    flux += sum_by(places.ravel(), pieces.reshape(-1, 3), len(flux))

    axes = fft.fftfreq(size[0]), fft.fftfreq(size[1]), fft.rfftfreq(size[2])
    waves_xyz = np.meshgrid(
        *(2 * np.pi * a.astype(np.float32) for a in axes), indexing="ij", sparse=True
    )
    squares = sum(k**2 for k in waves_xyz)
    divergence = sum(k * fft.rfftn(f.reshape(size)) for k, f in zip(waves_xyz, flux.T, strict=True))
    blur = np.exp(-squares * rng.uniform(0.2, 0.6) ** 2 / 2)
    inside = fft.irfftn(1j * divergence * blur / np.maximum(squares, 1e-9), size)
    vertices, faces, _, _ = marching_cubes(inside - inside[0, 0, 0], rng.uniform(0.42, 0.52))
    mesh = Mesh(vertices.astype(float) * voxel + low, faces[:, ::-1].astype(np.int64))
    return Mesh(
        *submesh(mesh.vertices, mesh.faces, mesh.pieces == np.bincount(mesh.pieces).argmax())
    )


def _random_part(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """(v,) the vertices to keep."""
    cutters = [_whole, _planes, _severed, _holes, _one_view]
    cutter = cutters[rng.choice(len(cutters), p=[0.22, 0.37, 0.16, 0.19, 0.06])]
    apart = rng.random() < {_one_view: 1.0, _holes: 0.4}.get(cutter, 0.08)  # else the largest piece
    while True:
        kept = cutter(mesh, rng)
        part = Mesh(mesh.vertices, mesh.faces[kept[mesh.faces].all(axis=1)])
        if len(part.faces):
            areas = np.bincount(part.pieces, mesh.mass)
            kept = areas[part.pieces] >= (0.01 * mesh.area if apart else areas.max())
            if mesh.mass[kept].sum() > _LEAST_AREA * mesh.area:
                return kept


def _small_part(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    while True:
        kept = _above(mesh.vertices @ rng.normal(size=3), mesh, rng.uniform(0.12, 0.45))
        if rng.random() < 0.25:
            kept &= _holes(mesh, rng)
        part = Mesh(mesh.vertices, mesh.faces[kept[mesh.faces].all(axis=1)])
        areas = np.bincount(part.pieces, mesh.mass)
        if 0.09 < areas.max() / mesh.area < 0.3:
            return part.pieces == areas.argmax()


def _above(heights: np.ndarray, mesh: Mesh, share: float) -> np.ndarray:
    return heights >= np.quantile(heights, 1 - share, weights=mesh.mass, method="inverted_cdf")


def _whole(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    return np.ones(len(mesh.vertices), bool)


def _planes(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    count = rng.choice([1, 2, 3], p=[0.6, 0.25, 0.15])
    shares = rng.uniform(0.3, 0.92, count) ** (1 / count**0.7)
    sides = [_above(mesh.vertices @ rng.normal(size=3), mesh, share) for share in shares]
    return np.logical_and.reduce(sides)


def _severed(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """Without some of the hands, feet, limbs and head."""
    graph = edge_graph(mesh.vertices, mesh.edges)
    start = int(mesh.mass.argmax())
    tips = rng.permutation(farthest_points(graph, 6, start)[0][1:])[: rng.integers(1, 5)]
    radii = rng.uniform(0.08, 1.0, (len(tips), 1))
    return (distances_from(graph, tips) - radii).min(axis=0) > 0


def _holes(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    count = int(np.exp(rng.uniform(np.log(3), np.log(60))))
    seeds = rng.choice(len(mesh.vertices), count, p=mesh.mass / mesh.mass.sum())
    distances = distances_from(edge_graph(mesh.vertices, mesh.edges), seeds)
    radii = np.exp(rng.normal(0, rng.uniform(0, 0.4), (count, 1)))
    return _above((distances / radii).min(axis=0), mesh, rng.uniform(0.4, 0.92))


def _one_view(mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
    """What a depth camera sees, mostly from about eye level."""
    view = unit(rng.normal(size=3) * [1, 1.5, 0.35])
    depth = mesh.vertices @ view
    flat = mesh.vertices - depth[:, None] * view
    _, near = KDTree(flat).query(flat, 8)
    return (mesh.normals @ view > rng.uniform(0, 0.2)) & (depth[near].max(axis=1) < depth + 0.08)
