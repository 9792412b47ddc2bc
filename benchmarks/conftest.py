"""The pair is SHREC'16's cat or, without the data, generated shapes of its size."""

import time
import tracemalloc

import pytest
from scipy import sparse
from scipy.sparse.linalg import eigsh

from dpfm_core.data.examples import blob
from dpfm_core.formats import read_shape
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.spectral.laplacian import cotangent_weights, laplacian
from dpfm_runtime.demo import animal_pair, demo_pair
from workloads import DATA


@pytest.fixture(scope="session")
def pair():
    if not (DATA / "cat").is_dir():
        return blob(7050, 0.3, cut=True), blob(10_000)
    return tuple(
        read_shape(DATA / "cat/shapes" / name) for name in ("cuts-cat1.off", "cuts-cat.off")
    )


@pytest.fixture(scope="session")
def arrays(pair):
    return [(shape.vertices, shape.faces) for shape in pair]


@pytest.fixture(scope="session")
def pairs(arrays):
    """The cat is cut from its own pose, so the local level places it. The demo's shapes bend."""
    demos = {"animals": animal_pair()[:2], "people": demo_pair()[:2]}
    return {"cat": arrays} | {k: [(s.vertices, s.faces) for s in two] for k, two in demos.items()}


@pytest.fixture(scope="session")
def yardstick(pair):
    """Seconds that SciPy takes for 128 eigenpairs of both meshes; times are given in this unit."""
    problems = []
    for shape in pair:
        mesh = Mesh(shape.vertices, shape.faces)
        stiffness = laplacian(mesh.edges, cotangent_weights(mesh), len(mesh.vertices))
        problems.append((stiffness.tocsc(), sparse.diags_array(mesh.mass).tocsc()))
    times = []
    for _ in range(5):
        start = time.perf_counter()
        for stiffness, mass in problems:
            eigsh(stiffness, k=128, M=mass, sigma=-1e-8)
        times.append(time.perf_counter() - start)
    time.sleep(0.5)  # BLAS threads spin for a while after their last job
    return min(times)  # a busy machine slows it more than it slows a match


@pytest.fixture(scope="session")
def paper_checkpoint(tmp_path_factory):
    """The authors' weights, or their architecture untrained."""
    from dpfm_core.network.authors import model_config
    from dpfm_core.network.checkpoint import load_model, save_checkpoint
    from dpfm_core.network.model import Dpfm

    theirs, preset = DATA / "reference/shrec_cuts.pth", "shrec16_cuts"
    path = tmp_path_factory.mktemp("paper") / "paper.pt"
    save_checkpoint(
        path, load_model(theirs, preset) if theirs.exists() else Dpfm(model_config(preset))
    )
    return path


@pytest.fixture(scope="session")
def paper_bundle(paper_checkpoint):
    from dpfm_export import export

    return export(paper_checkpoint).bundle


@pytest.fixture
def measure(benchmark):
    """Time `work` after a warm-up, and record the most memory that its NumPy arrays held."""

    def run(group, work, rounds=20, setup=None, **info):
        benchmark.group = group
        benchmark.extra_info.update(info)
        arguments = (lambda: (setup(), {})) if setup else None
        result = benchmark.pedantic(work, setup=arguments, rounds=rounds, warmup_rounds=1)
        if "peak_mb" not in info and not benchmark.disabled:
            inputs = setup() if setup else ()
            tracemalloc.start()
            work(*inputs)
            benchmark.extra_info["array_mb"] = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        return result

    return run
