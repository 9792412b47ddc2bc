"""The saved pages, used in a real browser."""

import re
from dataclasses import replace

import numpy as np
import pytest
from dolls import MARKUP, doll, doll_match

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.formats import write_off
from dpfm_core.formats.landmarks import read_specimens
from dpfm_runtime.hints import as_hints
from dpfm_runtime.pictures.landmarks import ShownLandmarks
from dpfm_runtime.results.match import save_page

SCENES = "#source-scene", "#target-scene"
CHEST, BELLY, HEAD, LEG = (0.03, 0.4), (-0.05, 0.15), (0, 0.75), (0.14, -0.4)


@pytest.fixture(scope="module")
def match():
    return doll_match()


@pytest.fixture
def shown(browser, tmp_path):
    def show(match):
        match.save(tmp_path / "m.html")
        browser.open(tmp_path / "m.html")

    return show


def on_doll(browser, side, place):
    """Where its (x, y) is in a view that has not been changed. It is 1.76 tall."""
    x, y, width, height = browser.boxes(SCENES[side])[0]
    return [x + width / 2, y + height / 2] + np.multiply(place, [1, -1]) * height / 1.08 / 1.76


def scenes(browser):
    pixels, boxes = browser.screenshot().astype(int), browser.boxes(".scene").round().astype(int)
    return [pixels[y + 3 : y + height - 3, x + 3 : x + width - 3] for x, y, width, height in boxes]


def read_out(browser):
    return [int(number) for number in re.findall(r"vertex (\d+)", browser.text("#readout"))]


def hovered_pair(browser, side, place):
    """The two vertex numbers read out, after checking that the markers sit on the two shapes."""
    browser.mouse("mouseMoved", *on_doll(browser, side, place))
    source, target = browser.boxes(".marker")[:, :2] + 5
    assert source == pytest.approx(on_doll(browser, 0, place), abs=10)
    assert target - source == pytest.approx([400, 0], abs=1)
    return read_out(browser)[:: 1 - 2 * side]


def test_pointing_turning_moving_and_the_keyboard(match, browser, shown, tmp_path):
    shown(match)
    assert browser.all("h2")[0] == MARKUP
    assert browser.evaluate("document.images.length") == 0
    left, right = scenes(browser)
    assert np.ptp(left, axis=2).max() > 30
    assert np.abs(left - right).mean() < 0.5
    for side in 0, 1:
        source, target = hovered_pair(browser, side, CHEST)
        assert match.map[source] == target
        assert doll().vertices[target, 2] > 0  # on the chest, not the back
    browser.mouse("mouseMoved", *on_doll(browser, 0, LEG))
    assert "outside the overlap" in browser.text("#readout")
    assert len(browser.boxes(".marker")) == 1

    browser.drag((100, 200), (40, 40), "right")
    before, after = (np.argwhere(each.min(axis=2) < 250) for each in (left, scenes(browser)[0]))
    assert after.min(axis=0) - before.min(axis=0) == pytest.approx([40, 40], abs=2)
    browser.drag((100, 200), (80, 0))
    browser.click("#reset")
    assert np.abs(scenes(browser)[0] - left).mean() < 0.1
    browser.click("#checker")
    assert np.abs(scenes(browser)[0] - left).mean() > 0.5

    def at_the_middle():
        return doll().vertices[read_out(browser)[0]]

    browser.tap(20, 200)
    browser.press("Tab", "+")
    browser.press(*["ArrowUp"] * 8, shift=True)
    assert at_the_middle() == pytest.approx([0, 0.25, 0.12], abs=0.07)
    browser.press(*["ArrowLeft"] * 18)
    assert at_the_middle()[2] < -0.05
    requests = [each["request"]["url"] for each in browser.seen("Network.requestWillBeSent")]
    assert set(requests) - {"data:,"} == {(tmp_path / "m.html").as_uri()}


def test_the_other_view_follows_to_a_hand_that_is_elsewhere(browser, shown, match):
    upright = doll()
    raised = upright.vertices.copy()
    raised[324:486, 1] -= 2 * (-0.1 - raised[324:486, 0])  # one arm hangs down
    every = np.ones(len(raised))
    pair = {"source": replace(upright, vertices=raised), "target": upright}
    shown(replace(match, map=np.arange(len(raised)), source_overlap=every, **pair))
    hand = on_doll(browser, 1, (-0.55, 0.5))
    browser.mouse("mouseWheel", *hand, deltaX=0, deltaY=-1000)
    browser.mouse("mouseMoved", *hand)
    source, target = browser.boxes(".marker")[:, :2]
    assert target - source == pytest.approx([400, 0], abs=2)
    close_up = scenes(browser)[0]
    assert (close_up.min(axis=2) < 250).mean() > 0.05
    browser.click("#linked")
    browser.drag(hand, (60, 30))
    assert np.abs(scenes(browser)[0] - close_up).mean() < 0.2


def test_a_cloud_on_a_phone_and_in_a_notebook(match, browser, shown, tmp_path):
    name = f"{'specimen_of_the_collection_' * 4}left_0042.ply"
    cloud = replace(match, source=Shape(match.source.vertices, name=name))
    shown(cloud)
    source, target = hovered_pair(browser, 0, CHEST)
    assert match.map[source] == target

    browser.resize(360, 700, mobile=True)
    browser.until("innerWidth === 360")
    upper, lower = browser.boxes(".scene")
    assert lower[1] > upper[1] + upper[3]
    assert (upper[2:] > [320, 220]).all()
    x, _, width, _ = browser.boxes("h2 span:last-child")[0]
    assert browser.all("h2 span:last-child")[0].endswith("left_0042.ply")
    assert 80 < width < x + width <= 360
    finger = dict(zip("xy", on_doll(browser, 1, CHEST), strict=True))
    browser.call("Input.dispatchTouchEvent", type="touchStart", touchPoints=[finger])
    browser.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
    browser.until("!document.querySelector('.marker').hidden")
    assert browser.boxes(".marker")[:, 2].max() < 0.05 * lower[3]

    (tmp_path / "n.html").write_text(cloud._repr_html_(), encoding="utf-8")
    browser.open(tmp_path / "n.html")
    assert browser.evaluate("document.body.children.length") == 1
    assert browser.evaluate("document.querySelector('iframe').srcdoc").endswith("</html>\n")


def test_hints_are_undone_removed_kept_and_tied_to_their_shapes(match, browser, shown, tmp_path):
    shown(replace(match, vertex_confidence=np.full(len(match.map), 0.1)))
    dark, target = scenes(browser)
    assert np.abs(dark - target).mean() > 3
    browser.click("#picking")
    assert np.abs(np.subtract(*scenes(browser))).mean() < 0.5
    for place in CHEST, BELLY, HEAD:
        for side in 0, 1:
            browser.tap(*on_doll(browser, side, place))
    pins = browser.boxes(".pin")
    browser.tap(*on_doll(browser, 0, CHEST))
    assert "on the target" in browser.text("#readout")
    browser.click("#undo")
    assert np.array_equal(browser.boxes(".pin"), pins)
    browser.click("#pairs button:nth-child(2)")

    browser.reload()
    browser.open("about:blank")
    browser.evaluate("history.back()")
    while not any(
        e["frame"]["url"].endswith("m.html") for e in browser.seen("Page.frameNavigated")
    ):
        browser.receive()
    browser.until("document.querySelectorAll('.pin').length === 4")
    assert browser.all("input:checked", "each.id") == ["colour", "linked", "picking"]
    assert not browser.all(".pin.behind")
    browser.drag((100, 200), (np.pi / 4 * browser.boxes(".scene")[0, 3], 0))
    assert len(browser.all(".pin.behind")) == 4

    file = browser.download("#download", tmp_path)
    hints = as_hints(file, match.source, match.target)
    assert np.array_equal(match.map[hints[:, 0]], hints[:, 1])
    assert sorted(doll().vertices[hints[:, 1], 1]) == pytest.approx([0.4, 0.75], abs=0.06)
    with pytest.raises(DpfmError, match="the shapes are swapped"):
        as_hints(file, match.target, match.source)


def test_a_fits_page_leads_to_its_largest_distance(match, browser, shown):
    precise = match.precise("rigid")
    worst = np.linalg.norm(doll().vertices[match.map] - [0, 0.3, -0.12], axis=1).argmin()
    vertices = match.target.vertices[match.map]
    vertices[worst] += 0.03 * (vertices[worst] - match.target.vertices[:162].mean(axis=0)) / 0.12
    shown(replace(precise, registration=replace(precise.registration, vertices=vertices)))
    assert browser.all("input:checked", "each.id") == ["fitted", "linked"]
    assert "linear-gradient" in browser.all("#colour-bar", "each.style.background")[0]
    assert float(browser.text("#largest").split()[-1]) == pytest.approx(0.03, rel=0.1)
    assert browser.all(".pin.behind") == ["largest"]

    browser.click("#largest")
    assert browser.all(".pin:not(.behind)") == ["largest"]
    browser.mouse("mouseMoved", *browser.centre_of(SCENES[0]))
    assert read_out(browser)[0] == worst
    assert browser.text("#readout").split()[-1] == browser.text("#largest").split()[-1]

    def blue_on_the_target():
        red, _, blue = np.moveaxis(scenes(browser)[1], 2, 0)
        return (blue > red + 50).mean()

    assert blue_on_the_target() == 0
    browser.click("#overlay")
    assert blue_on_the_target() > 0.01


def test_both_views_turn_to_a_place_from_one_direction(match, browser, tmp_path):
    """An arm is held before the chest, on one shape only."""
    upright, rows, chest = doll(), np.arange(len(match.map)), np.array([[0, 0.3, 0.12]])
    bent, is_arm = doll(), (rows >= 324) & (rows < 486)
    bent.vertices[is_arm] += [0.35, -0.2, 0.3]
    overlaps = dict.fromkeys(["source_overlap", "target_overlap"], np.ones(len(rows)))
    match = replace(match, map=rows, source=upright, target=bent, **overlaps).precise("rigid")
    vertices = upright.vertices.copy()
    vertices[np.linalg.norm(vertices - chest, axis=1).argmin(), 2] += 0.03
    fit = replace(match.registration, vertices=vertices, has_counterpart=~is_arm)
    marks = ShownLandmarks(["chest"], chest, chest, [""])
    save_page(tmp_path / "m.html", replace(match, registration=fit), marks)
    browser.open(tmp_path / "m.html")
    for button, pins in ("#largest", ["largest"]), ("#landmark-list button", ["chest"] * 2):
        browser.click("#reset")
        browser.click(button)
        assert browser.all(".pin:not(.behind)") == pins
        source, target = browser.evaluate("viewer.panes.map(({ eye }) => eye.axes[2].toArray())")
        assert source == target


def test_a_mirrored_source_is_drawn_as_the_target_is(match, browser, shown):
    lopsided = doll().vertices + np.outer(doll().vertices[:, 1] ** 2, [0.3, 0, 0])
    target, every = replace(doll(), vertices=lopsided), np.ones(len(lopsided))
    source = Shape(lopsided * [1, 1, -1], target.faces[:, ::-1])
    arrays = {"map": np.arange(len(every)), "source_overlap": every, "target_overlap": every}
    shown(replace(match, source=source, target=target, mirrored=True, **arrays))
    assert browser.all(".summary")[0].startswith("source: mirrored")
    assert np.abs(np.subtract(*scenes(browser))).mean() < 0.2


def test_a_single_pairs_page_names_its_landmarks(match, browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_off("a.off", match.source)
    write_off("b.off", match.target)
    match.save("m.npz")
    places = {"chest": [0, 0.3, 0.12], "back": [0, 0.3, -0.12], "toe": [0.14, -0.85, 0.2]}
    rows = {
        k: np.linalg.norm(doll().vertices[match.map] - v, axis=1).argmin()
        for k, v in places.items()
    }
    (tmp_path / "a.csv").write_text(
        "name,vertex\n" + "".join(f"{k},{v}\n" for k, v in rows.items())
    )
    common = ["a.off", "b.off", "--match", "m.npz", "--landmarks", "a.csv", "-q"]
    assert main(["register", *common, "--stiffness", "rigid", "-o", "b.fcsv", "-o", "f.html"]) == 0
    truth = match.target.vertices[match.map[rows["chest"]]]
    assert read_specimens("b.fcsv")[0].points[0] == pytest.approx(truth, abs=0.01)
    assert '"name": "chest"' in (tmp_path / "f.html").read_text("utf-8")

    assert main(["transfer", *common, "--to", "target", "-o", "t.html"]) == 0
    browser.open(tmp_path / "t.html")
    assert browser.all("#landmark-list button") == ["toemissing", "chest", "back"]
    assert [sorted(browser.all(f"{each} .pin")) for each in SCENES] == [["chest", "toe"], ["chest"]]
    browser.click("#landmark-list button:last-child")
    assert browser.all(".pin:not(.behind)") == ["back", "back"]
