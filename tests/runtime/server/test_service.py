"""`dpfm serve` as its clients see it. Every request goes to a server of the test's own."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image

from dpfm_cli.main import main
from dpfm_core import DpfmError
from dpfm_core.data.examples import blob
from dpfm_core.formats import read_shape, write_obj, write_off, write_ply
from dpfm_core.formats.landmarks import read_specimens
from dpfm_runtime import Matcher
from dpfm_runtime.matcher import recipe_of
from dpfm_runtime.results.match import Match
from dpfm_runtime.server.guard import Guard
from dpfm_runtime.server.running import ServerSettings, rules_for

ROOT = Path(__file__).parents[3]
PAIR = {"source": Path("a.obj"), "target": Path("b.off")}


def call(server, method, route, body=None, headers=()):
    connection = HTTPConnection(urlsplit(server.url).netloc, timeout=100)
    connection.request(method, route, body, dict(headers))
    reply = connection.getresponse()
    reply.data = reply.read()
    connection.close()
    is_json = reply.getheader("Content-Type") == "application/json"
    reply.json = json.loads(reply.data) if is_json else None
    return reply


def post(server, route, headers=(), **fields):
    """A field is text, a path, or a file's name and content."""
    body = b""
    for key, value in fields.items():
        value = (value.name, value.read_bytes()) if isinstance(value, Path) else value
        name, data = value if isinstance(value, tuple) else ("", str(value).encode())
        head = f'Content-Disposition: form-data; name="{key}"' + f'; filename="{name}"' * bool(name)
        body += b"--edge\r\n%s\r\n\r\n%s\r\n" % (head.encode(), data)
    headers = {"Content-Type": "multipart/form-data; boundary=edge", **dict(headers)}
    return call(server, "POST", f"/v1/{route}", body + b"--edge--\r\n", headers)


@pytest.fixture(scope="module")
def server(serving):
    with serving() as running:
        yield running


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_obj("a.obj", blob(300), uv=blob(300).vertices[:, :2])
    write_off("b.off", blob(350, 0.05))
    Path("hints.csv").write_text("source,target\n3,4\n")
    Path("ignore.txt").write_text("7\n8\n9\n")
    Path("marks.csv").write_text("name,vertex\ntip,20\n")


@pytest.mark.parametrize(
    ("command", "options", "outputs"),
    [
        ("match", {"hints": Path("hints.csv"), "mirror": "never"}, ["npz", "map", "html"]),
        ("match", {"refinements": "{name: zoomout, step: 20}", "model": "human"}, ["npz"]),
        (
            "register",
            {"stiffness": "rigid", "ignore": Path("ignore.txt"), "landmarks": Path("marks.csv")},
            ["obj", "npz", "fcsv"],
        ),
    ],
)
def test_replies_are_what_the_commands_write(server, command, options, outputs, capsys):
    flags = [f"--{name}={value}" for name, value in ({"model": "human"} | options).items()]
    flags += [f"--output=out.{each}" for each in outputs]
    assert main([command, "a.obj", "b.off", *flags, "--json", "--no-cache", "--jobs=1"]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = {each: Path(f"out.{each}").read_bytes() for each in outputs}
    ids = {side: post(server, "shapes", file=file).json["id"] for side, file in PAIR.items()}
    reply = post(server, command, **PAIR, **options).json
    Path("a.obj").unlink()  # the upload must not lean on a file of its name
    for output in outputs:
        assert post(server, command, **ids, **options, output=output).data == expected[output]
    with np.load(io.BytesIO(expected["npz"])) as stored:
        for name in "map", "source_overlap", "target_overlap", "vertex_confidence":
            assert reply[name] == stored[name].tolist()
        assert command == "match" or reply["vertices"] == stored["fitted"].tolist()
    shared = printed.keys() & reply.keys() - {"source_overlap", "target_overlap"}
    assert {name: reply[name] for name in shared} == {name: printed[name] for name in shared}
    schemas = call(server, "GET", "/openapi.json").json["components"]["schemas"]
    schema = schemas[f"{command.title()}Reply"]
    assert set(schema["required"]) <= reply.keys() <= schema["properties"].keys()


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"source": ("../x/torn.off", b"OFF\n9 9 0\n")}, 400, "^torn.off: "),
        ({"source": ("a.doc", b"words")}, 400, "^a.doc: "),
        ({"source": ("a.ply", b"")}, 400, "^a.ply: is empty"),
        ({"source": "a.obj"}, 404, "not the id of a stored shape"),
        ({"hints": "hints.csv"}, 400, "^hints: line 1: expected a source"),
        ({"hints": "[[0, 999]]"}, 400, "999 is not a vertex of b.off"),
        ({"model": "."}, 400, "start the server with --model"),
        ({"refinements": "{name: zoomout, step: a.obj}"}, 400, "only numbers"),
        ({"output": "../out.npz"}, 400, "not json or an extension"),
        ({"output": "obj"}, 400, "unknown format"),
        ({"mirror": "maybe"}, 422, "^mirror: "),
        ({"precize": "1"}, 422, "^precize: is not a field"),
    ],
)
def test_a_mistake_gets_one_line_and_no_field_is_a_path(server, fields, status, words):
    reply = post(server, "match", **PAIR | fields)
    assert reply.status == status
    assert re.search(words, reply.json["error"])


def test_an_upload_reaches_only_what_it_brought(server):
    Image.new("RGB", (2, 2), "red").save("skin.png")
    Path("a.mtl").write_text("newmtl private\nmap_Kd skin.png\n")
    mesh = b"usemtl private\n" + Path("a.obj").read_bytes()
    fit = {"target": Path("b.off"), "stiffness": "rigid", "output": "glb"}
    source = "a.obj", f"mtllib a.mtl\nmtllib {Path('a.mtl').absolute()}\n".encode() + mesh
    reply = post(server, "register", source=source, **fit)
    assert b"PNG" not in reply.data
    assert "'a.mtl' was not found" in reply.getheader("Dpfm-Warnings")
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("a.obj", b"mtllib a.mtl\n" + mesh)
        archive.write("a.mtl")
        archive.write("skin.png")
    assert b"PNG" in post(server, "register", source=("a.zip", packed.getvalue()), **fit).data


def test_the_store_prepares_once_and_drops_the_least_used(server, monkeypatch):
    store = server.service.store

    def upload(name):
        return post(server, "shapes", file=(name, Path("b.off").read_bytes()))

    size, first = store.size, upload("1.off").json["id"]
    monkeypatch.setattr(store, "limit", 2.5 * (store.size - size))
    second = upload("2.off").json["id"]
    with monkeypatch.context() as patch:
        patch.delattr("dpfm_core.matching.pipeline.Pipeline.prepare")
        assert upload("2.off").json["id"] == second
        assert post(server, "match", source=second, target=first).status == 200
    third = upload("3.off").json["id"]
    statuses = [call(server, "DELETE", f"/v1/shapes/{id}").status for id in (first, second, third)]
    assert statuses == [204, 404, 204]
    assert store.size == 0
    monkeypatch.setattr(store, "limit", 1000)
    assert upload("4.off").status == 413


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:1", "Origin": "http://[::1]:1"}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
    ],
)
def test_foreign_hosts_and_other_sites_pages_are_refused(server, headers, status):
    assert call(server, "GET", "/v1/health", headers=headers).status == status


def test_any_address_but_loopback_needs_a_token():
    """Only the rule is tried, so nothing listens there."""
    assert ServerSettings().host == "127.0.0.1"
    with pytest.raises(DpfmError, match="needs a token"):
        rules_for(ServerSettings(host="0.0.0.0"), "0.0.0.0", 1)
    guard = Guard(None, rules_for(ServerSettings(host="0.0.0.0", token="t"), "0.0.0.0", 1))
    assert [guard._is_ours(each) for each in ("192.0.2.1:80", "other.example")] == [True, False]


def test_token_size_and_queue(serving, monkeypatch):
    settings = {"workers": 1, "queue": 0, "max_upload_mb": 0.1, "allow_host": ["lab.example"]}
    key, at_work, go_on = {"Authorization": "Bearer secret"}, threading.Event(), threading.Event()
    with serving(token="secret", **settings) as server, ThreadPoolExecutor(1) as pool:
        for wrong in {}, {"Authorization": "Bearer secre"}:
            assert post(server, "match", wrong, **PAIR).status == 401
        assert call(server, "GET", "/?token=wrong").status == 401
        assert call(server, "GET", "/", headers=key | {"Host": "lab.example"}).status == 200

        promised = key | {"Content-Length": str(10**10)}  # and never sent
        assert call(server, "POST", "/v1/match", headers=promised).status == 413
        large = post(server, "shapes", key | {"Connection": "close"}, file=("a.ply", bytes(10**7)))
        assert large.status == 413
        form = key | {"Content-Type": "application/x-www-form-urlencoded"}
        assert call(server, "POST", "/v1/match", iter([b"a=" + b"1" * 10**5]), form).status == 413

        monkeypatch.setattr(server.service, "match", lambda _: [at_work.set(), go_on.wait(100)])
        first = pool.submit(post, server, "match", key, **PAIR)
        assert at_work.wait(100)
        refused, health = post(server, "match", key, **PAIR), call(server, "GET", "/v1/health")
        go_on.set()
        assert (refused.status, refused.getheader("Retry-After")) == (503, "1")
        assert (health.status, first.result().status) == (200, 200)
        assert post(server, "match", key, **PAIR).status == 200


@pytest.fixture
def true_maps(monkeypatch):
    def true_map(matcher, source, target, hints, *_, **__):
        shapes = (matcher.prepare(side).shape for side in (source, target))
        arrays = np.arange(300), np.ones(300), np.ones(300), np.eye(2)
        return Match(
            *arrays, 0.9, *shapes, hints=hints and np.array(hints), recipe=recipe_of(matcher)
        )

    monkeypatch.setattr(Matcher, "_match", true_map)
    monkeypatch.setattr("dpfm_runtime.pictures.image.render_fit", lambda *_: Image.new("L", (1, 1)))
    write_off("shapes/c.off", blob(300, 0.01))


def corrected(server, name="c", **change):
    route, kind = f"/v1/study/specimen?name={name}", {"Content-Type": "application/json"}
    return call(server, "POST", route, json.dumps(change), kind)


def test_a_hinted_frame_fits_the_later_ones_again(serving, true_maps, capsys):
    write_off("shapes/d.off", blob(300, 0.02))
    command = "register a.obj shapes -o out --sequence --stiffness rigid -m human --json"
    assert main(command.split()) == 0
    capsys.readouterr()
    before = Path("out/d.obj").stat().st_ino
    with serving(study=Path("out")) as server:
        assert len(corrected(server, hints=[[5, 5]]).json["view"]["hints"]) == 1
    assert Path("out/d.obj").stat().st_ino != before
    assert main(command.split()) == 0
    assert json.loads(capsys.readouterr().out)["skipped"] == 2


def test_corrections_hold_only_for_the_shapes_they_were_made_on(serving, true_maps, caplog):
    def correct(name="c", **change):
        return corrected(server, name, **change).status

    command = "register a.obj shapes -o out --landmarks marks.csv --stiffness rigid -m human -q"
    assert main(command.split()) == 0
    with serving(study=Path("out")) as server:
        assert correct("../c", restore=0) == 404
        assert correct(restore=1) == correct(hints=[[0, 300]]) == 400
        assert correct(move={"landmark": 0, "vertices": [300], "weights": [1]}) == 400
        assert not Path("out/corrections").exists()
        assert correct(move={"landmark": 0}) == 200
        assert read_specimens("out/landmarks.csv")[0].missing.all()
        write_off("shapes/c.off", blob(300, 0.03))
        assert correct(restore=0) == 409
    assert main(command.split()) == 0
    assert "c.json: is not used" in caplog.text
    assert not read_specimens("out/landmarks.csv")[0].missing.any()
    assert main(["serve", "shapes"]) == 2


@pytest.mark.skipif(not all(map(shutil.which, ["bash", "curl", "node"])), reason="needs curl, Node")
def test_the_manuals_clients_work_with_the_command():
    write_ply("scan.ply", read_shape("b.off"))
    Path("a.obj").rename("body.obj")
    page = (ROOT / "docs/serve.md").read_text("utf-8")
    (shell,), (node,) = (re.findall(rf"```{k}\n(.*?)```", page, re.DOTALL) for k in ("bash", "js"))
    Path("client.mjs").write_text(node)
    command = [sys.executable, "-m", "dpfm_cli.main", "serve", "--port", "0", "-m", "human"]
    environment = os.environ | {"no_proxy": "127.0.0.1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
            usual = "http://127.0.0.1:8000"
            assert usual in shell
            assert usual in node
            Path("client.mjs").write_text(node.replace(usual, url))
            script = shell.replace(usual, url) + "node client.mjs"
            said = subprocess.check_output(["bash", "-ec", script], env=environment, text=True)
        finally:
            process.terminate()
    wanted = Matcher("human", cache=False).match("scan.ply", "body.obj")
    assert json.loads(Path("match.json").read_text())["map"] == wanted.map.tolist()
    assert f"is vertex {wanted.map[0]} " in said
    assert np.array_equal(read_shape("fitted.obj").faces, blob(300).faces)
    (own,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(own.replace("Matcher(", "Matcher('human', "), made := {})
    assert made["reply"].getvalue().startswith(b"glTF")
