"""The pages of `dpfm serve`, and a study's, used in a real browser."""

import json
from pathlib import Path

import numpy as np
import pytest
from dolls import doll

from dpfm_cli.main import main
from dpfm_core import Shape
from dpfm_core.data.examples import blob
from dpfm_core.formats import read_shape, write_off
from dpfm_core.formats.landmarks import read_specimens
from dpfm_runtime import Match, Matcher
from dpfm_runtime.matcher import recipe_of


def drop(browser, *files):
    at = dict(zip("xy", browser.centre_of("body"), strict=True))
    data = {"items": [], "files": [*map(str, files)], "dragOperationsMask": 1}
    for kind in "dragEnter", "dragOver", "drop":
        browser.call("Input.dispatchDragEvent", type=kind, data=data, **at)
    browser.settle()


def test_from_two_dropped_files_to_a_hinted_fit(browser, serving, tmp_path):
    files = tmp_path / "a.off", tmp_path / "b.off"
    for file, pose in zip(files, (0, 0.05), strict=True):
        write_off(file, blob(400, pose))
    (tmp_path / "torn.off").write_text("OFF\n9 9 0\n")
    with serving(token="secret") as server:
        browser.open(f"{server.url}?token=secret")
        assert browser.evaluate("location.href") == server.url
        drop(browser, tmp_path / "torn.off")
        assert browser.text("#status").startswith("torn.off: ")
        browser.events.clear()  # the refusal is in the browser's log
        drop(browser, *files)
        assert browser.all("h2") == ["a.off", "b.off"]

        browser.click("#picking")
        places = [browser.centre_of(f"#{side}-scene") for side in ("source", "target")]
        for place in places[0] + [0, 30], places[1]:
            browser.tap(*place)
        browser.settle()
        assert browser.text("#status") == "Matched with 1 hint."
        # The wrong hint would stand the shapes otherwise, but not under the person's hand.
        for side, offset in ("source", 30), ("target", 0):
            pin, middle = (browser.centre_of(f"#{side}-scene{end}") for end in (" .pin", ""))
            assert pin - middle == pytest.approx([0, offset], abs=12)
        browser.reload()
        browser.settle()
        assert len(browser.all(".pin")) == 2
        match = Match.load(browser.download("#save", tmp_path), *files)
        assert np.array_equal(match.map, Matcher("human").match(*files, hints=match.hints).map)
        assert len(match.hints) == 1

        browser.evaluate("document.getElementById('stiffness').value = 'rigid'")
        browser.click("#run-fit")
        browser.settle()
        assert "Mean distance" in browser.text("#fit")
        fitted = read_shape(browser.download("#save", tmp_path))
        np.testing.assert_allclose(fitted.vertices, match.register("rigid").vertices, atol=1e-2)

        browser.click("#new")
        browser.settle()
        browser.click("#demo")
        browser.settle()
        assert browser.all("h2") == ["scan.ply", "body.obj"]


def test_a_study_is_checked_offline_and_corrected_for_good(
    browser, serving, tmp_path, monkeypatch, capsys
):
    fits = []

    def true_map(matcher, source, target, hints, precise, **_):
        """The legs are lost, and the head is doubtful."""
        source, target = (matcher.prepare(side).shape for side in (source, target))
        present, sure = (upright[:, 1] > -0.1) * 1.0, np.where(upright[:, 1] > 0.65, 0.2, 0.9)
        arrays = np.arange(len(upright)), present, present, np.eye(2), 0.9, source, target
        fits.append(hints := hints and np.array(hints))
        return Match(*arrays, hints=hints, recipe=recipe_of(matcher), vertex_confidence=sure)

    def run():
        inputs = [str(Path(each).absolute()) for each in ("doll.off", "shapes")]
        flags = ["--landmarks", "marks.csv", "--stiffness", "rigid", "-m", "human", "--json"]
        assert main(["register", *inputs, "-o", "out", *flags]) == 2
        return json.loads(capsys.readouterr().out)

    def table():
        (found,) = read_specimens("out/landmarks.csv")
        assert np.array_equal(
            found.points, read_specimens("out/é #1.csv")[0].points, equal_nan=True
        )
        return dict(zip(found.names, found.points, strict=True))

    monkeypatch.setattr(Matcher, "_match", true_map)
    monkeypatch.chdir(tmp_path)
    upright = doll().vertices
    places = {"chest": [0, 0.3, 0.12], "nose": [0, 0.75, 0.1], "toe": [0.14, -0.85, 0.2]}
    rows = (f"{k},{np.linalg.norm(upright - v, axis=1).argmin()}\n" for k, v in places.items())
    Path("marks.csv").write_text("name,vertex\n" + "".join(rows))
    write_off("doll.off", doll())
    faces = doll().faces
    write_off("shapes/é #1.off", Shape(upright + 5, faces[(upright[faces, 1] > -0.1).all(axis=1)]))
    Path("shapes/torn.gltf").write_text("{")
    assert run()["doubtful"] == {"é #1": ["1 of 3 landmarks are missing: toe"]}

    Path("moved").mkdir()
    for name in "out", "shapes", "doll.off", "marks.csv":
        Path(name).rename(f"moved/{name}")
    monkeypatch.chdir("moved")
    page = Path("out/index.html").absolute()
    assert tmp_path.name not in page.read_text("utf-8")
    browser.open(page)
    assert not [
        e for e in browser.seen("Network.requestWillBeSent") if ".js" in e["request"]["url"]
    ]
    browser.click("a[data-name]")
    browser.settle()
    assert browser.all("#landmark-list button") == ["nosedoubtful", "toemissing", "chest"]
    assert browser.all("#target-scene .pin.doubtful") == ["nose"]
    assert not browser.all("#move")

    with serving(study=Path("out")) as server:
        browser.open(server.url)
        browser.click("a[data-name]")
        browser.settle()
        before = table()
        browser.click("#landmark-list button:last-child")
        browser.click("#move")
        browser.tap(*(clicked := browser.centre_of("#target-scene") + np.array([0, 40])))
        browser.settle()
        assert browser.centre_of("#target-scene .pin.corrected") == pytest.approx(clicked, abs=2)
        moved = table()
        assert 0.03 < before["chest"][1] - moved["chest"][1] < 0.15
        assert len(fits) == 1

        browser.click("#picking")
        for side in "source", "target":
            browser.tap(*browser.centre_of(f"#{side}-scene"))
        browser.settle()
        assert browser.text("#status") == "Saved."
        assert len(fits) == 2
        assert np.linalg.norm(np.subtract(*upright[fits[1][0]])) < 0.1
        assert run()["skipped"] == 1

        Path("out/é #1.off").unlink()
        assert run()["registered"] == 1
        assert np.array_equal(fits[2], fits[1])
        assert np.array_equal(table()["chest"], moved["chest"])
        browser.click("#restore")
        browser.settle()
        assert table()["chest"] == pytest.approx(before["chest"], abs=0.02)
