"""Every form that a body comes in must match about as well as its clean form."""

import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core import DpfmError, Shape
from dpfm_core.formats import read_shape
from dpfm_core.geometry.arrays import edge_graph
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_core.geometry.search.sampling import distances_from
from dpfm_runtime import Matcher
from dpfm_runtime.demo import demo_pair

SCAN, BODY, TRUTH, _ = demo_pair()
V, F = SCAN.vertices / 1000, SCAN.faces
N = len(V)
SCORED = np.arange(0, N, 12)


@pytest.fixture(scope="module")
def matcher():
    return Matcher(cache=False)


@pytest.fixture(scope="module")
def error(matcher):
    """Of a variant of the scan, whose vertices `at` stand for the clean one's."""
    mesh, body = Mesh(BODY.vertices, BODY.faces), matcher.prepare(BODY)
    distances = distances_from(edge_graph(mesh.vertices, mesh.edges), TRUTH.map[SCORED])

    def of_map(found):
        return 100 * distances[np.arange(len(SCORED)), found[SCORED]].mean() / np.sqrt(mesh.area)

    def of_variant(variant, at=slice(N)):
        match = matcher.match(variant, body)
        assert len(match.map) == len(match.source_overlap) == len(match.source.vertices)
        return of_map(match.map[at])

    of_variant.of_map, of_variant.clean = of_map, of_variant((V, F))
    return of_variant


def added(vertices, faces):
    return (np.vstack([V, vertices]), np.vstack([F, faces])), slice(N)


def soup(rng, noise=0.0):
    corners = V[F].reshape(-1, 3) + rng.normal(0, noise, (F.size, 3))
    return (corners, np.arange(F.size).reshape(-1, 3)), np.unique(F, return_index=True)[1]


def shuffled(rng):
    place = rng.permutation(N)
    return (V[np.argsort(place)], place[F]), place


def seams(rng):
    beyond = V[F].mean(axis=1)[:, :1] > np.median(V[:, 0])
    return (np.vstack([V, V]), F + N * beyond), slice(N)


def large_pieces(rng, gap=0.004):
    piece = np.digitize(V[F].mean(axis=1)[:, 1], np.quantile(V[:, 1], [0.3, 0.7]))
    at = np.zeros(N, int)
    at[F] = F + N * piece[:, None]
    return (
        np.vstack([V + np.array([0, gap * step, 0]) for step in range(3)]),
        F + N * piece[:, None],
    ), at


def slivers(rng):
    some = rng.choice(len(F), 300, replace=False)
    (a, b, c), new = F[some].T, N + np.arange(300)
    points = (V[a] + V[b]) / 2 + 1e-9 * (V[c] - V[a])
    pieces = [np.column_stack(each) for each in ((a, b, new), (b, c, new), (c, a, new))]
    return (np.vstack([V, points]), np.vstack([np.delete(F, some, axis=0), *pieces])), slice(N)


def fins(rng):
    a, b, _ = F[rng.choice(len(F), 60)].T
    return added(V[a] + rng.normal(0, 0.005, (60, 3)), np.column_stack([a, b, N + np.arange(60)]))


def bow_ties(rng):
    at = rng.choice(N, 40)
    points = np.repeat(V[at], 2, axis=0) + rng.normal(0, 0.005, (80, 3))
    return added(points, np.column_stack([at, N + np.arange(80).reshape(-1, 2)]))


def specks(rng):
    points = np.repeat(rng.normal(0, 2, (30, 3)), 3, axis=0) + rng.normal(0, 0.01, (90, 3))
    return added(points, N + np.arange(90).reshape(-1, 3))


def uneven(rng):
    vertices, faces = V, F
    for _ in range(3):
        dense = np.flatnonzero(vertices[faces].mean(axis=1)[:, 2] > np.quantile(V[:, 2], 0.8))
        vertices, faces = trimesh.remesh.subdivide(vertices, faces, dense)
    return (vertices, faces), slice(N)


def subdivided(rng):
    mesh = split_long_edges(Mesh(V, F), 0, 5 * N)
    return (mesh.vertices, mesh.faces), slice(N)


def dense_cloud(rng):
    points = trimesh.sample.sample_surface(trimesh.Trimesh(V, F, process=False), 60_000, seed=0)[0]
    return np.vstack([V, points]), slice(N)


DIRTY = {
    "rotated": lambda rng: ((Rotation.random(rng=rng).apply(V), F), slice(N)),
    "far away": lambda rng: ((V + 5e6, F), slice(N)),
    "tiny": lambda rng: ((1e-4 * V, F), slice(N)),
    "inverted": lambda rng: ((V, F[:, ::-1]), slice(N)),
    "mixed winding": lambda rng: (
        (V, np.where(rng.random((len(F), 1)) < 0.5, F, F[:, ::-1])),
        slice(N),
    ),
    "duplicate vertices": lambda rng: added(V[::3], F[:0]),
    "unreferenced vertices": lambda rng: added(rng.normal(0, 100, (500, 3)), F[:0]),
    "zero-area faces": lambda rng: added(V[:0], F[::9, [0, 1, 1]]),
    "repeated faces": lambda rng: added(V[:0], F[::2]),
    "double-sided": lambda rng: added(V[:0], F[:, ::-1]),
    "rounded soup": lambda rng: soup(rng, 1e-6),
    "loose soup": lambda rng: soup(rng, 3e-4),
    "cloud": lambda rng: (V, slice(N)),
} | {
    each.__name__: each
    for each in (
        soup,
        shuffled,
        seams,
        large_pieces,
        slivers,
        fins,
        bow_ties,
        specks,
        uneven,
        subdivided,
        dense_cloud,
    )
}


def test_the_clean_pair_matches_well(error):
    assert error.clean < 4


@pytest.mark.parametrize("kind", DIRTY)
def test_dirty_geometry(error, kind):
    assert abs(error(*DIRTY[kind](np.random.default_rng(0))) - error.clean) < 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.off", {}),
        ("a b é.OBJ", {"include_normals": True}),
        ("a.ply", {}),
        ("a.PLY", {"encoding": "ascii"}),
        ("a.stl", {}),
        ("text.stl", {"file_type": "stl_ascii"}),
        ("a.glb", {}),
    ],
)
def test_each_format(error, tmp_path, name, options):
    mesh = trimesh.Trimesh(V, F, process=False, vertex_colors=np.full((N, 4), 200))
    mesh.export(tmp_path / name, **options)
    at = KDTree(read_shape(tmp_path / name).vertices).query(V)[1] if "stl" in name else slice(N)
    assert abs(error(tmp_path / name, at) - error.clean) < 1


def test_text_as_windows_tools_save_it(error, tmp_path):
    lines = [
        "# scan",
        "mtllib missing.mtl",
        "",
        *(f"v {x} {y} {z} 1 0 0" for x, y, z in V),
        "vt 0 0",
        "vt 1 1",
    ]
    for number, face in enumerate(F - N):
        lines += [f"o part{number}"] * (number % 3000 == 0)
        lines.append("f " + " ".join(f"{corner}/{1 + number % 2}" for corner in face))
    (tmp_path / "a.obj").write_text("\n".join(lines), "utf-8-sig", newline="\r\n")
    coloured = [
        f"COFF\n{N} {len(F)} 0",
        *(f"{x} {y} {z} 9 9 9 255" for x, y, z in V),
        *(f"3 {a} {b} {c}" for a, b, c in F),
    ]
    (tmp_path / "a.off").write_text("\n".join(coloured), newline="\r\n")
    np.savetxt(tmp_path / "a.xyz", V)
    trimesh.PointCloud(V).export(tmp_path / "cloud.ply")
    for name in ("a.obj", "a.off", "a.xyz", "cloud.ply"):
        assert abs(error(tmp_path / name) - error.clean) < 1, name


def test_quads(error):
    mesh = Mesh(V, F)
    points = np.vstack([V, V[mesh.edges].mean(axis=1), V[F].mean(axis=1)])
    middles, centres = N + mesh.face_edges, N + len(mesh.edges) + np.arange(len(F))
    quads = [
        np.column_stack([F[:, j], middles[:, j], centres, middles[:, j - 1]]) for j in range(3)
    ]
    assert abs(error((points, np.vstack(quads))) - error.clean) < 1


@pytest.mark.parametrize("kind", ["cloud", "soup"])
def test_the_target_is_indexed_by_the_users_vertices_too(matcher, error, kind):
    corners = BODY.faces.ravel()
    origin = (
        np.random.default_rng(0).permutation(len(BODY.vertices)) if kind == "cloud" else corners
    )
    faces = None if kind == "cloud" else np.arange(len(corners)).reshape(-1, 3)
    match = matcher.match((V, F), (BODY.vertices[origin], faces))
    assert len(match.target_overlap) == len(origin)
    assert abs(error.of_map(origin[match.map]) - error.clean) < 1


def test_fewer_vertices_than_eigenvectors(matcher):
    tetrahedron = Shape(np.eye(4)[:, :3], np.array([[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]))
    match = matcher.match(tetrahedron, BODY)
    assert match.map.shape == (4,)
    assert match.confidence < 0.5
    assert set(matcher.match(BODY, tetrahedron).map) <= {0, 1, 2, 3}


def test_every_sample_file_gets_an_answer_or_one_line(matcher, shared):
    body = matcher.prepare(BODY)
    for path in sorted((shared / "data/mesh-files").iterdir()):
        if path.stem == "empty":
            with pytest.raises(DpfmError, match=path.name):
                matcher.match(path, body)
        else:
            match = matcher.match(path, body)
            assert len(match.map) == len(read_shape(path).vertices)
            assert match.confidence < 0.5, path.name
