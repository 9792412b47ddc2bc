"""`dpfm data`, against a server on this machine. No test asks the real addresses."""

import hashlib
import json
import subprocess
import sys
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import numpy as np
import pytest

from dpfm_cli.main import main
from dpfm_core.data.datasets import open_dataset
from dpfm_core.data.examples import blob
from dpfm_core.data.public import sources
from dpfm_core.data.public.catalogue import catalogue, expanded
from dpfm_core.formats import write_obj

# Between them, every reader and every kind of damage. The first pair of each is compared.
RECIPES = "species-cuts poses skulls femurs-sides hands teeth kids captures gestures scans views"


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Serves `.files`, by path, and notes in `.asked` what was asked for."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            mirror.asked.append(path := unquote(self.path))
            self.send_response(200 if path in mirror.files else 404)
            self.end_headers()
            self.wfile.write(mirror.files.get(path, b""))

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as mirror:
        mirror.files, mirror.asked = {}, []
        monkeypatch.setenv("DPFM_DATA_MIRROR", f"http://127.0.0.1:{mirror.server_port}/")
        monkeypatch.setenv("DPFM_DATA_DIR", str(tmp_path / "data"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=mirror.serve_forever, args=[0.01]).start()
        yield mirror
        mirror.shutdown()


@pytest.fixture
def heads(server, tmp_path, monkeypatch):
    """Three generated shapes in place of the set's own."""
    table = []
    for number in range(3):
        write_obj(file := tmp_path / "head.obj", blob(300, 0.1 * number))
        path = f"some heads/#{number}.obj"
        content = server.files[f"/maker/heads/abc/{path}"] = file.read_bytes()
        digest = hashlib.sha256(content).hexdigest()
        table.append(
            sources.PinnedFile(f"wild/heads/{number}.obj", "maker/heads", "abc", path, digest)
        )
    monkeypatch.setattr(sources, "_table", lambda: table)
    return list(server.files)


def listed(capsys):
    capsys.readouterr()
    assert main(["data", "list", "--json"]) == 0
    return {each["name"]: each for each in json.loads(capsys.readouterr().out)["sets"]}


def test_a_download_is_checked_and_goes_on_where_it_failed(server, heads, tmp_path, capsys):
    good, last = dict(server.files), tmp_path / "data/wild/heads/2.obj"
    server.files[heads[2]] += b"\n"
    assert main(["data", "get", "heads"]) == 2
    assert "is not the pinned file" in capsys.readouterr().err
    del server.files[heads[2]]
    assert main(["data", "get", "heads"]) == 2
    assert f"put the file at {last}" in capsys.readouterr().err
    assert sorted(each.name for each in last.parent.iterdir()) == ["0.obj", "1.obj"]
    assert listed(capsys)["heads"]["state"] == "download"

    server.files, server.asked = good, []
    last.with_name("0.obj").write_text("damaged")
    assert main(["data", "get", "heads"]) == 0
    assert server.asked == [heads[0], heads[2]]
    assert "Fanelli et al. 2010. Terms" in capsys.readouterr().err
    entry = listed(capsys)["heads"]
    assert entry["state"] == "here"
    assert len(open_dataset(entry["folder"]).pairs()) == 3


def test_bench_takes_a_set_by_name_and_never_downloads(server, heads, capsys):
    command = ["bench", "heads", "-m", "human", "--max-pairs", "1", "--json"]
    assert main(command) == 2
    assert "run `dpfm data get heads`" in capsys.readouterr().err
    assert not server.asked
    assert main(["data", "get", "-q", "heads"]) == main(command) == 0
    assert json.loads(capsys.readouterr().out)["rows"][0]["pairs"] == 1


@pytest.mark.parametrize(
    ("name", "advice"), [("pfarm", "pfarm, put the shapes/ and maps/"), ("hand", "dpfm data list")]
)
def test_what_cannot_be_downloaded_says_what_to_do(server, capsys, name, advice):
    assert main(["data", "get", name]) == 2
    assert advice in capsys.readouterr().err
    assert not server.asked


def test_every_pattern_of_every_set_finds_pinned_files():
    for name, entry in catalogue().items():
        assert entry.by_hand or entry.files, name
        assert all(map(sources.pinned, entry.files)), name


def test_the_recipes_give_the_pairs_of_the_independent_tool(shared, server, tmp_path, monkeypatch):
    for name in "wild", "wild2":
        with tarfile.open(shared / f"data/{name}.tar.xz") as archive:
            archive.extractall(tmp_path, filter="data")
    script = """import itertools, pathlib, sets, sys
every = sets.validation_sets(pathlib.Path("wild"))
for name in sys.argv[1:]:
    pairs, alter = every[name]
    first = itertools.islice(pairs(), 1)
    sets.write_set(pathlib.Path(name), first, alter, name not in ("scans", "views"))
print(*every)"""
    monkeypatch.setenv("PYTHONPATH", str(shared / "tools"))
    command = [sys.executable, "-B", "-c", script, *RECIPES.split()]
    names = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, text=True).stdout
    assert sorted(names.split()) == sorted(expanded("validation"))

    for each in catalogue()["heads"].pinned:
        path = f"/{each.repository}/{each.commit}/{each.path}"
        server.files[path] = (tmp_path / each.name).read_bytes()
    assert main(["data", "get", "heads", "-q"]) == 0
    monkeypatch.setenv("DPFM_DATA_DIR", str(tmp_path))
    assert not sources.lacking(sources.pinned("wild/*"))
    for name in RECIPES.split():
        ours, theirs = next(iter(catalogue()[name].make())), open_dataset(tmp_path / name)
        for shape in ours.source, ours.target:
            np.testing.assert_allclose(shape.vertices, theirs.shape(shape.name).vertices, 2e-8)
            assert np.array_equal(shape.faces, theirs.shape(shape.name).faces), name
        assert np.array_equal(ours.map, np.loadtxt(tmp_path / name / "maps/s00_t00.map")), name
