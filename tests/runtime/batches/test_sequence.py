"""Frames of a small shape that bends, each with its vertices in another order."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from dpfm_cli.main import main
from dpfm_core import Shape
from dpfm_core.data.examples import blob
from dpfm_core.fitting.body import Body
from dpfm_core.fitting.tracking import tracked
from dpfm_core.formats import read_shape, write_off
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.preparation.clean import clean
from dpfm_runtime import Match, Matcher
from dpfm_runtime.matcher import recipe_of

ORDER = np.random.default_rng(0).permutation(400)


def frame(number):
    """The eleventh is somewhere else altogether."""
    return blob(400, 0.03 * (number - 7)).vertices + (9 if number == 11 else 0.05 * number)


@pytest.fixture
def matched(tmp_path, monkeypatch):
    """The frames that were matched rather than followed."""

    def true_map(matcher, source, target, *_, **__):
        source, target = (matcher.prepare(side).shape for side in (source, target))
        names.append(Path(target.name).stem)
        arrays = np.argsort(ORDER), np.ones(400), np.ones(400), np.eye(2), 0.95
        return Match(*arrays, source, target, recipe=recipe_of(matcher))

    names = []
    monkeypatch.setattr(Matcher, "_match", true_map)
    monkeypatch.chdir(tmp_path)
    write_off("a.off", blob(400))
    return names


def write(number, noise=0):
    points = frame(number) + noise * np.random.default_rng(0).normal(size=(400, 3))
    write_off(f"frames/f{number}.off", Shape(points[ORDER], np.argsort(ORDER)[blob(400).faces]))


def run(capsys):
    main(["register", "a.off", "frames", "-o", "out", "--sequence", "-m", "human", "--json"])
    return json.loads(capsys.readouterr().out)


def test_frames_are_followed_in_natural_order_past_bad_ones(matched, capsys):
    for number in 8, 9:
        write(number)
    assert run(capsys)["registered"] == 2
    for number in 10, 11, 12, 14:
        write(number)
    Path("frames/f13.off").write_text("OFF\n9 9 0\n")
    assert run(capsys).items() >= {"registered": 4, "skipped": 2}.items()
    assert matched == ["f8", "f11", "f12"]
    for number in 9, 10, 11, 12, 14:  # the shape is 3.4 long
        assert length(read_shape(f"out/f{number}.off").vertices - frame(number)).mean() < 0.1


def test_a_noisy_frame_leaves_no_trace_in_the_next(matched, capsys):
    write(7), write(9)
    run(capsys)
    without = read_shape("out/f9.off").vertices
    write(8, noise=0.06)
    assert (run(capsys)["registered"], matched) == (2, ["f7"])
    np.testing.assert_allclose(read_shape("out/f9.off").vertices, without, atol=1e-6)
    assert re.findall('data-name="(f.)"', Path("out/index.html").read_text("utf-8")) == ["f7", "f8"]


def test_an_old_slide_fades_although_nothing_in_the_frames_shows_it():
    shape = blob(1500)
    body, own = Body(shape, clean(shape)), shape.vertices
    slid = own + 0.4 * np.exp(-4 * length(own - own[700]) ** 2)[:, None] * [0.6, 0, 0.8]
    fits = [SurfacePoints.closest(shape, slid).blend(own)]
    denser = Body(other := blob(4000), clean(other))
    for _ in range(8):
        fits.append(tracked(body, denser, fits[-1:]).placed)
    slide, left = fits[0] - own, fits[-1] - own
    assert (slide * left).sum() < 0.95 * (slide * slide).sum()  # untied, all of it stays


@pytest.mark.parametrize("shapes", [["a.off", "a.off"], ["a.off", "a.off", "."]])
def test_a_sequence_needs_one_template_and_a_folder(shapes, capsys):
    assert main(["register", *shapes, "-o", "out", "--sequence"]) == 2
    assert "sequence" in capsys.readouterr().err
