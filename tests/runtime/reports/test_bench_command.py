import csv
import json
import subprocess
import sys
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pytest

from dpfm_cli.main import main
from dpfm_core import Shape, hookimpl, register
from dpfm_core.data.examples import blob
from dpfm_core.formats import write_indices, write_off
from dpfm_core.plugin.registry import registry
from dpfm_runtime import Matcher
from dpfm_runtime.reports.comparison import interval

SIDE = 21  # vertices along a unit square, so that a step is an error of 5
SHIFTS = {"a": 0, "b": 1, "c": 2, "d": 5}  # steps by which `shifted` misses, on each source
ROWS, COLUMNS = np.divmod(np.arange(SIDE**2), SIDE)


def shifted(name):
    steps = SHIFTS[name]
    return SIDE * ROWS + np.where(steps + COLUMNS < SIDE, COLUMNS + steps, COLUMNS - steps)


def write_squares(folder, names, known=True):
    corners = np.flatnonzero((ROWS < SIDE - 1) & (COLUMNS < SIDE - 1))[:, None]
    faces = (corners + np.array([0, 1, SIDE + 1, 0, SIDE + 1, SIDE])).reshape(-1, 3)
    for height, name in enumerate(["t", *names]):
        vertices = np.column_stack([ROWS, COLUMNS, 0 * ROWS + height]) / (SIDE - 1)
        write_off(folder / f"shapes/{name}.off", Shape(vertices, faces))
    for name in names:
        write_indices(folder / f"maps/{name}_t.map", np.where(known, np.arange(SIDE**2), -1))


@pytest.fixture
def method(tmp_path, monkeypatch):
    """The baseline `shifted`, in a folder with the sets `one` and `two`."""
    monkeypatch.chdir(tmp_path)
    write_squares(tmp_path / "one", "abc")
    write_squares(tmp_path / "two", "d", known=(ROWS % 4 == 0) & (COLUMNS % 4 == 0))
    state = SimpleNamespace(calls=[], raises={})

    class Shifted:
        def __init__(self, note: str = ""):
            pass

        def __call__(self, source, target):
            state.calls.append(name := source.path.stem)
            if name in state.raises:
                raise state.raises[name]
            return shifted(name)

    register(SimpleNamespace(dpfm_baselines=hookimpl(lambda: {"shifted": Shifted})), "test")
    yield state
    registry.unregister("test")


def bench(capsys, *arguments):
    capsys.readouterr()
    assert main(["bench", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["rows"]


def test_the_figures_are_those_known_in_closed_form(method, capsys):
    one, two, both = bench(capsys, "one", "two", "-m", "baseline:shifted")
    keys = "pairs", "error", "median_error", "worst_error", "failures", "miou", "warnings"
    assert [one[key] for key in keys] == pytest.approx([3, 5, 5, 10, 1, 100, None])
    assert [two[key] for key in keys] == pytest.approx([1, 25, 25, 25, 1, None, None])
    assert [both[key] for key in keys] == pytest.approx([4, 10, 7.5, 25, 2, 100, None])
    assert (one["error_low"], one["error_high"]) == pytest.approx((0, 10))
    assert two["error_low"] is None


def test_the_interval_is_the_normal_one_on_many_normal_errors():
    errors = np.random.default_rng(0).normal(10, 2, 400)
    half = 1.96 * errors.std() / 20
    assert interval(list(errors)) == pytest.approx(
        errors.mean() + np.array([-half, half]), abs=0.02
    )


def test_a_pair_with_no_answer_is_a_failure_and_stops_only_eval(method, capsys):
    method.raises["a"] = ValueError("singular matrix")
    (row,) = bench(capsys, "one", "-m", "baseline:shifted")
    assert [row[key] for key in ("pairs", "unanswered", "failures")] == [3, 1, 2]
    assert main(["eval", "one", "-m", "baseline:shifted"]) == 2
    assert "a to t: singular matrix" in capsys.readouterr().err


def test_a_stopped_run_goes_on_and_whatever_changed_is_measured_again(method, tmp_path, capsys):
    def measured(*more, name="baseline:shifted"):
        method.calls.clear()
        rows = bench(capsys, "one", "-m", name, "-o", "table.csv", *more)
        return "".join(method.calls), rows

    method.raises["c"] = KeyboardInterrupt()
    assert main(["bench", "one", "-m", "baseline:shifted", "-o", "table.csv"]) == 130
    assert not (tmp_path / "table.csv").exists()
    method.raises.clear()
    calls, rows = measured()
    assert (calls, rows[0]["error"]) == ("c", pytest.approx(5))
    assert measured() == ("", rows)
    write_indices("one/maps/b_t.map", shifted("b"))
    assert measured()[0] == "b"
    assert measured("--fresh")[0] == measured("--samples", 9)[0] == "abc"
    assert measured(name="baseline:{name: shifted, note: other}")[0] == "abc"


def test_saved_results_lie_in_a_folder_for_each_set_and_score_as_elsewhere(method, shared, capsys):
    for folder, names in ("one", "abc"), ("two", "d"):
        for name in names:
            write_indices(f"theirs/{folder}/{name}_t.map", shifted(name))
            np.savez(f"theirs/{folder}/{name}_t", map=shifted(name), source_overlap=ROWS < 9)
    rows = bench(capsys, "one", "two", "-r", "theirs")
    command = [sys.executable, "-B", shared / "tools/score.py", "score", "one", "theirs/one"]
    expected = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [rows[0][key] for key in ("pairs", "error", "median_error", "miou")] == pytest.approx(
        list(expected.values()), abs=0.006
    )
    assert [row["error"] for row in rows] == pytest.approx([5, 25, 10])


def test_names_stay_text_in_every_kind_of_table(method, tmp_path, capsys):
    name = "=1&<i>_%{x}[y]"
    (tmp_path / "one").rename(tmp_path / name)
    outputs = [f"-ot.{kind}" for kind in ("csv", "md", "tex", "html")]
    bench(capsys, name, "-m", "baseline:shifted", *outputs)
    (row,) = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert (row["set"], float(row["error"]), row["warnings"]) == (f"'{name}", 5, "")
    assert (
        r"| =1\&\<i\>\_%{x}\[y\] | baseline:shifted | 3 | 5.00 |" in (tmp_path / "t.md").read_text()
    )
    latex = r"=1\&\textless{}i\textgreater{}\_\%\{x\}{[}y{]} & baseline:shifted & 3 & 5.00 &"
    assert latex in (tmp_path / "t.tex").read_text()
    text, page = [], HTMLParser()
    page.handle_data = text.append
    page.feed((tmp_path / "t.html").read_text())
    assert {name, "5.00"} <= set(text)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["-o", "t.xlsx"], "can be written as .csv"),
        (["three"], "three: no such folder or set"),
        (["-m", "baseline:none"], "unknown baseline 'none'"),
        (["-r", "one/shapes"], "no result a_t"),
    ],
)
def test_a_mistake_is_found_before_any_work(method, capsys, flags, cause):
    assert main(["bench", "-m", "baseline:shifted", "one", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not method.calls


def test_a_models_warnings_are_counted_and_it_is_timed(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_squares(tmp_path, "a")
    write_off("shapes/a.off", blob(500))
    write_off("shapes/b.off", blob(500))
    write_indices("maps/a_t.map", np.arange(500) % SIDE**2)
    write_indices("maps/a_b.map", np.arange(500))
    matcher = Matcher("human")
    same, unlike = (matcher.match("shapes/a.off", f"shapes/{each}.off") for each in "bt")
    assert same.doubt is None and unlike.confidence < 0.5
    (row,) = bench(capsys, ".", "-m", "human")
    keys = "warnings", "failures", "failures_warned", "right", "right_warned", "as_people"
    assert [row[key] for key in keys] == [1, 1, 1, 1, 0, 0]
    assert row["vertex_roc"] > 0.9

    (row,) = bench(capsys, "shapes/a.off", "shapes/b.off", "--speed", "-m", "human")
    assert (row["pairs"], row["vertices"], row["device"]) == (1, 500, matcher.device)
    assert all(row[key] > 0 for key in ("seconds", "template_seconds", "prepared_seconds"))
