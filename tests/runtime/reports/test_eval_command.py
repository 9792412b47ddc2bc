import base64
import io
import json
import re
import subprocess
import sys
from html import escape
from html.parser import HTMLParser

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.spatial import KDTree

from dpfm_cli.main import main
from dpfm_core import Shape
from dpfm_core.data.datasets import open_dataset
from dpfm_core.formats import write_off
from dpfm_runtime import Matcher
from dpfm_runtime.reports import methods
from dpfm_runtime.reports.page import vertex_errors


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    root, mesh = tmp_path_factory.mktemp("eval"), trimesh.creation.icosphere(3)
    for stretch, name in enumerate(["a", "b", "c&amp;d"], 1):
        write_off(
            root / "whole" / f"{name}.off", Shape(mesh.vertices * (1, 1, stretch), mesh.faces)
        )
    flags = ["-o", str(root / "parts"), "--kind", "part-to-part", "--count", "2"]
    assert main(["make-pairs", str(root / "whole"), *flags]) == 0
    return root / "parts"


def save_noisy_results(path, folder):
    dataset, rng = open_dataset(path), np.random.default_rng(0)
    folder.mkdir()
    for pair in dataset.pairs():
        truth, target = dataset.truth(*pair), dataset.shape(pair[1]).vertices
        moved = target[truth.map] + rng.normal(0, 0.05 * target.std(), (len(truth.map), 3))
        np.savez(
            folder / "_".join(pair),
            map=KDTree(target).query(moved)[1],
            source_overlap=0.3 * truth.source_overlap + 0.7 * rng.random(len(truth.map)),
            target_overlap=truth.target_overlap.astype(float),
            fmap=np.eye(5),
        )
    return folder


def scores(capsys, *arguments):
    capsys.readouterr()
    assert main(["eval", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["methods"]


@pytest.mark.parametrize("data", ["made", "cat"])
def test_agrees_with_the_independent_scorer(shared, parts, tmp_path, capsys, data):
    path = parts if data == "made" else shared / "data" / "cat"
    results = save_noisy_results(path, tmp_path / "out")
    command = [sys.executable, shared / "tools" / "score.py", "score", path, results]
    expected = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    overall = scores(capsys, path, "-r", results)[0]["overall"]
    assert overall["error"] > 0.1
    for ours, theirs in [("error", "error"), ("median_error", "median"), ("source_iou", "miou")]:
        assert overall[ours] == pytest.approx(expected[theirs], abs=0.006)


def test_text_results_need_their_index_base(parts, tmp_path, capsys):
    for file in (parts / "maps").iterdir():
        matches = np.loadtxt(file)
        np.savetxt(tmp_path / f"{file.stem}.vts", np.where(matches < 0, -1, matches + 1))
    assert main(["eval", str(parts), "-r", str(tmp_path)]) == 2
    assert "--results-base" in capsys.readouterr().err
    (method,) = scores(capsys, parts, "-r", tmp_path, "--results-base", "1")
    assert [
        (pair["error"], pair["auc"], pair["source_iou"], pair["target_iou"])
        for pair in method["pairs"]
    ] == [(0, 100, 100, None)] * 2


@pytest.mark.parametrize("damage", ["missing", "truncated", "short", "range", "nan"])
def test_a_bad_result_is_named(parts, tmp_path, capsys, damage):
    file = min(save_noisy_results(parts, tmp_path / "out").iterdir())
    good = dict(np.load(file))
    {
        "missing": file.unlink,
        "truncated": lambda: file.write_bytes(file.read_bytes()[:200]),
        "short": lambda: np.savez(file, map=good["map"][1:]),
        "range": lambda: np.savez(file, map=good["map"] + 642),
        "nan": lambda: np.savez(file, **good | {"fmap": good["fmap"] * np.nan}),
    }[damage]()
    assert main(["eval", str(parts), "-r", str(file.parent), "-q"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert file.stem in line


def test_the_report_is_offline_and_shows_names_as_text(parts, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(methods, "Matcher", lambda name, **_: Matcher("human"))
    results, name = save_noisy_results(parts, tmp_path / "out"), "<script>x</script>"
    flags = ["-m", name, "-r", str(results), "--per-pair", "--report", str(tmp_path / "report")]
    assert main(["eval", str(parts), *flags]) == 0
    assert len(capsys.readouterr().out.splitlines()) == (1 + 4) + 1 + (1 + 2)

    tags, text, page = [], [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = text.append
    page.feed((tmp_path / "report" / "report.html").read_text(encoding="utf-8"))
    assert {name, "resolvent mask (the model's)", "slanted mask", "ground truth"} <= set(text)
    assert any(each.endswith("c&amp;d") for each in text)
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert all(each["src"].startswith("data:") for tag, each in tags if tag == "img")
    assert sum(each.get("role") == "img" for _, each in tags) == 4


def test_a_report_folder_keeps_the_users_own_page(parts, tmp_path, capsys):
    (tmp_path / "report.html").write_text("mine")
    assert main(["eval", str(parts), "--report", str(tmp_path)]) == 2
    assert "not from an earlier run" in capsys.readouterr().err


def test_the_report_leads_with_the_failing_pair_and_shows_where_it_fails(parts, tmp_path):
    dataset = open_dataset(parts)
    good, bad = dataset.pairs()
    (results := tmp_path / "private" / "maps").mkdir(parents=True)
    source, target = map(dataset.shape, bad)
    true = dataset.truth(*bad).map
    heights = source.vertices[:, 2]
    wrong = (true >= 0) & (heights > np.median(heights[true >= 0]))
    farthest = np.linalg.norm(target.vertices[true, None] - target.vertices, axis=2).argmax(axis=1)
    found = np.where(wrong, farthest, true)
    np.savez(results / "_".join(good), map=dataset.truth(*good).map)
    np.savez(results / "_".join(bad), map=found)
    errors = vertex_errors(source, target, found, true)
    assert np.array_equal(np.isnan(errors), true < 0)
    assert np.array_equal(errors > 10, wrong)

    assert main(["eval", str(parts), "-r", str(results), "--report", str(tmp_path / "r.html")]) == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)<", page)[0] == "Worst pairs"
    assert re.findall("<h3>(.*?),", page)[0] == escape(f"maps: {bad[0]} to {bad[1]}")
    assert re.findall("<dt>(.*?)<", page) == ["error", "median", "AUC", "IoU", "bal. acc."]
    assert str(tmp_path.parent) not in page
    reds = []
    for data in re.findall(r'alt="error" src="data:image/png;base64,(.*?)"', page):
        pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(data))), int)
        reds.append(bool((pixels[..., 0] > pixels[..., 1] + 80).any()))
    assert reds == [True, False]
