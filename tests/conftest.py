"""Fixtures for every test. Public data is optional: tests that need it skip without it."""

import os
import tarfile
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("DPFM_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """xdist cannot send a captured log that holds a file name which is not UTF-8."""
    report = yield
    report.sections = [(k, v.encode(errors="replace").decode()) for k, v in report.sections]
    return report


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DPFM_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data is absent; set DPFM_SHARED to the folder that holds data/")
    return SHARED


@pytest.fixture(scope="session")
def unpacked(shared, tmp_path_factory):
    """unpacked("shrec16") is that archive's folder."""
    root = tmp_path_factory.mktemp("data")

    def unpack(name):
        if not (root / name).exists():
            with tarfile.open(shared / "data" / f"{name}.tar.xz") as archive:
                archive.extractall(root, filter="data")
        return root / name

    return unpack


@pytest.fixture(scope="session")
def serving():
    """`with serving(**settings) as server` runs `dpfm serve -m human` on a loopback port."""

    @contextmanager
    def serve(**settings):
        from dpfm_runtime.server.running import Server, ServerSettings

        server = Server(ServerSettings(port=0, **settings), {"model": "human", "threads": 1})
        (thread := threading.Thread(target=server.run)).start()
        try:
            yield server
        finally:
            server.stop()
            thread.join()

    return serve
