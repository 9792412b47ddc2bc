"""A body on other triangles than its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dpfm_core.toolkit import Mesh, edge_graph, farthest_points, split_long_edges, submesh
from dpfm_plugins.bodies.body import rig


class Remeshed(NamedTuple):
    mesh: Mesh
    origin: np.ndarray  # (v,) the body's vertex for each of the mesh's
    template: np.ndarray  # (t,) the mesh's vertex for each template point


def smoothed(mesh: Mesh, values: np.ndarray, rounds: int) -> np.ndarray:
    if rounds:
        mean = edge_graph(mesh.vertices, mesh.edges).astype(float)
        degrees = np.diff(mean.indptr)
        mean.data[:] = 1 / np.repeat(degrees, degrees)
        for _ in range(rounds):
            values = 0.5 * (values + mean @ values)
    return values


def subdivided(mesh: Mesh, times: int) -> tuple[Mesh, sparse.csr_array]:
    """Each triangle in four, so many times, and the blends of old vertices that make the new."""
    blends = sparse.eye_array(len(mesh.vertices), format="csr")
    for _ in range(times):
        a, b = mesh.edges.T
        blends = sparse.vstack([blends, (blends[a] + blends[b]) / 2], format="csr")
        points = np.vstack([mesh.vertices, (mesh.vertices[a] + mesh.vertices[b]) / 2])
        middles = len(mesh.vertices) + mesh.face_edges
        corners = np.stack([mesh.faces, middles, np.roll(middles, 1, axis=1)], axis=2)
        mesh = Mesh(points, np.vstack([corners.reshape(-1, 3), middles]))
    return mesh, blends


def remeshed(body: Mesh, rng: np.random.Generator) -> Remeshed:
    style = rng.random()
    if style < 0.2:
        return _unchanged(body)
    if style < 0.6:
        return _decimated(body, int(np.exp(rng.uniform(np.log(1300), np.log(7000)))), 0, rng)
    return fused(body, (), (), rng)


def fused(
    body: Mesh,
    solids: Sequence[Mesh],
    sheets: Sequence[Mesh],
    rng: np.random.Generator,
    voxels: tuple[float, float] = (0.016, 0.024),
) -> Remeshed:
    """One surface around the body and what it wears, in which all that touches is joined."""
    voxel = rng.uniform(*voxels)
    return _registered(body, reconstructed([body, *solids], voxel, rng, sheets))


def remeshed_closely(body: Mesh, around: np.ndarray, rng: np.random.Generator) -> Remeshed:
    """With more detail, but right only inside the mask `around`."""
    style = rng.random()
    if style < 0.15:
        return _unchanged(body)
    if style < 0.42:
        return _decimated(body, int(rng.integers(3000, 9000)), rng.uniform(0, 1), rng)
    part = Mesh(*submesh(body.vertices, body.faces, around))
    voxel = np.clip(
        np.sqrt(part.area / np.exp(rng.uniform(np.log(400), np.log(4000)))), 0.004, 0.02
    )
    return _registered(body, reconstructed([capped(part)], voxel, rng))


def _unchanged(body: Mesh) -> Remeshed:
    return Remeshed(body, np.arange(len(body.vertices)), rig().template)


def _decimated(body: Mesh, count: int, adaptive: float, rng: np.random.Generator) -> Remeshed:
    """`adaptive` runs from 0, an even mesh, to 1, as dense on hands and face as the body's own."""
    graph = edge_graph(body.vertices, body.edges)
    if adaptive:
        density = smoothed(body, np.sqrt(body.mass), 4) ** (-adaptive / 2)
        rows = np.repeat(np.arange(len(density)), np.diff(graph.indptr))
        graph.data *= density[rows] * density[graph.indices]
    samples, cells = farthest_points(graph, count, int(rng.integers(len(body.vertices))))
    faces = cells[body.faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    return Remeshed(Mesh(body.vertices[samples], faces), samples, cells[rig().template])


def _registered(body: Mesh, mesh: Mesh) -> Remeshed:
    # Normals in the search keep a point on its own limb where two limbs touch.
    old, new = (np.column_stack([each.vertices, 0.015 * each.normals]) for each in (body, mesh))
    origin = KDTree(old).query(new, eps=0.5)[1]
    return Remeshed(mesh, origin, KDTree(new).query(old[rig().template], eps=0.5)[1])


def capped(mesh: Mesh) -> Mesh:
    """Each opening closed by a fan, as reconstruction needs an inside."""
    face, side = np.nonzero(mesh.on_boundary[mesh.face_edges])
    start, end = mesh.faces[face, side], mesh.faces[face, (side + 1) % 3]
    size = len(mesh.vertices)
    sides = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    loops = connected_components(sides, directed=False)[1]
    _, rim, counts = np.unique(loops[start], return_inverse=True, return_counts=True)
    centres = _sum_by(rim, mesh.vertices[start], len(counts)) / counts[:, None]
    fans = np.column_stack([end, start, size + rim])
    return Mesh(np.concatenate([mesh.vertices, centres]), np.concatenate([mesh.faces, fans]))


def _sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])


def _splatted(
    meshes: Sequence[Mesh], low: np.ndarray, voxel: float, size: list[int], signed: bool
) -> np.ndarray:
    """The faces' areas spread over a grid, in voxels: (cells, 3) as vectors, or (cells, 1)."""
    meshes = [split_long_edges(each, 2 * voxel, 60_000) for each in meshes]
    centres = np.concatenate([each.vertices[each.faces].mean(axis=1) for each in meshes])
    areas = np.concatenate([m.vector_areas if signed else m.face_areas[:, None] for m in meshes])
    points = (centres - low) / voxel
    base, fraction = points.astype(np.int64), points % 1
    corner_steps = np.array(list(np.ndindex(2, 2, 2)))[:, None]
    shares = np.where(corner_steps, fraction, 1 - fraction).prod(axis=2)  # (8, f)
    places = np.ravel_multi_index(tuple((base + corner_steps).T), size).T
    pieces = (shares[..., None] * areas / voxel**2).reshape(-1, areas.shape[1])
    return _sum_by(places.ravel(), pieces, int(np.prod(size))).astype(np.float32)


def reconstructed(
    solids: Sequence[Mesh], voxel: float, rng: np.random.Generator, sheets: Sequence[Mesh] = ()
) -> Mesh:
    """Poisson reconstruction by FFT (Kazhdan 2005): fine detail goes, and touching limbs fuse."""
    from skimage.measure import marching_cubes

    every = np.concatenate([each.vertices for each in (*solids, *sheets)])
    low = every.min(axis=0) - voxel * rng.uniform(3, 4, 3)
    size = [fft.next_fast_len(int(extent / voxel) + 5) for extent in every.max(axis=0) - low]
    flux = _splatted(solids, low, voxel, size, signed=True)

    axes = fft.fftfreq(size[0]), fft.fftfreq(size[1]), fft.rfftfreq(size[2])
    waves_xyz = np.meshgrid(
        *(2 * np.pi * a.astype(np.float32) for a in axes), indexing="ij", sparse=True
    )
    squares = sum(k**2 for k in waves_xyz)
    divergence = sum(k * fft.rfftn(f.reshape(size)) for k, f in zip(waves_xyz, flux.T, strict=True))
    blur = np.exp(-squares * rng.uniform(0.2, 0.6) ** 2 / 2)
    inside = fft.irfftn(1j * divergence * blur / np.maximum(squares, 1e-9), size)
    inside -= inside[0, 0, 0]
    if sheets:
        inside += _splatted(sheets, low, voxel, size, signed=False).reshape(size)
    vertices, faces, _, _ = marching_cubes(inside.clip(0, 1.2), rng.uniform(0.42, 0.52))
    mesh = Mesh(vertices.astype(float) * voxel + low, faces[:, ::-1].astype(np.int64))
    return Mesh(
        *submesh(mesh.vertices, mesh.faces, mesh.pieces == np.bincount(mesh.pieces).argmax())
    )
