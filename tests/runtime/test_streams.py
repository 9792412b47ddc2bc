"""Bytes and streams in the place of paths, and a `Prepared` that is saved."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pytest

from dpfm_core import DpfmError
from dpfm_core.data.examples import blob
from dpfm_core.formats import as_shape, read_shape, write_moved, write_obj
from dpfm_core.formats.space import is_ras
from dpfm_core.storage.names import without_folders
from dpfm_runtime import Match, Matcher, Prepared


@pytest.fixture(scope="module")
def matcher():
    return Matcher("human", cache=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_obj("a.obj", blob(300), uv=blob(300).vertices[:, :2])


@pytest.mark.parametrize("suffix", ["ply", "obj", "off", "stl", "glb", "vtp"])
def test_bytes_with_no_name_are_read_as_their_file_is(suffix):
    write_moved(path := Path(f"b.{suffix}"), blob(300), blob(300).vertices)
    for content in path.read_bytes(), io.BytesIO(path.read_bytes()):
        assert np.array_equal(as_shape(content).vertices, read_shape(path).vertices)
    if suffix != "stl":
        assert np.array_equal(as_shape(gzip.compress(path.read_bytes())).faces, blob(300).faces)


def test_content_keeps_its_axes_and_never_looks_beside_itself(matcher):
    text = Path("a.obj").read_bytes()
    assert is_ras(as_shape(b"# SPACE=RAS\n" + text, "a.obj"))
    Path("a.obj").write_bytes(b"# SPACE=RAS\n" + text)
    assert not is_ras(as_shape(text, "a.obj"))
    Path("a.bin").write_bytes(np.eye(3, dtype="<f4").tobytes())
    document = {
        "asset": {"version": "2.0"},
        "buffers": [{"uri": "a.bin", "byteLength": 36}],
        "bufferViews": [{"buffer": 0, "byteLength": 36}],
        "accessors": [{"bufferView": 0, "componentType": 5126, "count": 3, "type": "VEC3"}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}}]}],
        "nodes": [{"mesh": 0}],
        "scenes": [{"nodes": [0]}],
    }
    Path("a.gltf").write_text(json.dumps(document))
    assert len(read_shape("a.gltf").faces) == 1
    with Path("a.gltf").open("rb") as stream, pytest.raises(DpfmError, match="came alone"):
        matcher.prepare(stream)
    with pytest.raises(DpfmError, match="format cannot be told"):
        matcher.prepare(b"some words")
    with pytest.raises(DpfmError, match=r"^mine\.ply: is not a PLY"):
        matcher.prepare(text, name="mine.ply")


def test_a_saved_prepared_and_streams_give_what_files_give(matcher, monkeypatch):
    target = matcher.prepare(blob(350, 0.05))
    wanted = matcher.match("a.obj", target)
    wanted.save("m.npz")
    wanted.register("rigid").save("fit.obj")
    matcher.prepare("a.obj").save("a.npz")
    Prepared.load("a.npz").save(stream := io.BytesIO())
    Path("a.obj").unlink()
    with monkeypatch.context() as patch:
        patch.delattr("dpfm_core.matching.pipeline.Pipeline.discretise")
        match = matcher.match(Prepared.load(stream.getvalue()), target)
        with pytest.raises(AttributeError, match="discretise"):  # other settings prepare it again
            Matcher("human", find_subject=False).prepare(Prepared.load("a.npz"))
    for result, format, file in (match, None, "m.npz"), (match.register("rigid"), "obj", "fit.obj"):
        result.save(written := io.BytesIO(), format)
        assert written.getvalue() == Path(file).read_bytes()
    loaded = Match.load(Path("m.npz").read_bytes(), match.source, match.target)
    assert np.array_equal(loaded.map, wanted.map)

    with pytest.raises(DpfmError, match=r"^match\.doc: unknown output format"):
        match.save(io.BytesIO(), "doc")
    with pytest.raises(DpfmError, match="binary stream"):
        match.save(io.StringIO())
    for damaged in Path("m.npz").read_bytes(), stream.getvalue().replace(b"\0\0\x80?", b"\0\0\0?"):
        with pytest.raises(DpfmError):
            Prepared.load(damaged)


def test_a_message_loses_its_folders_and_nothing_else(tmp_path):
    text = f"{tmp_path / 'my data' / 'a.ply'}: with my data/b.ply, 3/4 of xmy data/c"
    assert (
        without_folders(text, [Path("my data"), Path()]) == "a.ply: with b.ply, 3/4 of xmy data/c"
    )
