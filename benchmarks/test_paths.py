"""The headline figures: whole paths on three pairs, with the disk cache off."""

import time
import timeit

import numpy as np
import pytest
from onnxruntime import InferenceSession

from dpfm_core import Labels, Shape
from dpfm_core.formats import write_off
from dpfm_core.network.checkpoint import load_model
from dpfm_core.preparation.discretise import discretise
from dpfm_core.training.config import LossTerm
from dpfm_core.training.examples import Example
from dpfm_core.training.objective import Objective
from dpfm_runtime import Match, Matcher
from workloads import peak_megabytes

GROUP = "whole paths"
PROGRAM = "import sys, dpfm_cli.main as m; sys.argv[1:] = {!r}; assert m.program() == 0"
PAIRS = "cat", "animals", "people"
DEFAULT = [("auto", name) for name in PAIRS]
CASES = [*DEFAULT, ("human", "cat"), ("paper", "cat")]


@pytest.fixture
def case(request, pairs):
    """A matcher and two shapes' arrays."""
    model, name = request.param
    model = request.getfixturevalue("paper_bundle") if model == "paper" else model
    return Matcher(model, "cpu", cache=False), pairs[name]


def on(cases):
    return pytest.mark.parametrize("case", cases, ids=map(", ".join, cases), indirect=True)


@pytest.fixture
def graph_share(benchmark, monkeypatch):
    """Records the share of `work`'s time in which onnxruntime is running on any thread."""
    spans, run = [], InferenceSession.run

    def timed(*arguments):
        start, outputs = time.perf_counter(), run(*arguments)
        spans.append((start, time.perf_counter()))
        return outputs

    def share(work):
        spans.clear()
        start = reached = time.perf_counter()
        work()
        whole, inside = time.perf_counter() - start, 0.0
        for first, last in sorted(spans):
            inside, reached = inside + max(last - max(first, reached), 0), max(reached, last)
        return inside / whole

    def record(work):
        monkeypatch.setattr(InferenceSession, "run", timed)
        benchmark.extra_info["graph_share"] = np.median([share(work) for _ in range(5)])

    return record


@on(CASES)
def test_cold(measure, yardstick, graph_share, case):
    matcher, arrays = case
    match = measure(GROUP, lambda: matcher.match(*arrays), 12, yardstick=yardstick)
    graph_share(lambda: matcher.match(*arrays))
    assert len(match.map) == len(arrays[0][0])


@on(CASES)
def test_both_prepared(measure, yardstick, graph_share, case):
    matcher, arrays = case
    prepared = [matcher.prepare(each) for each in arrays]
    match = measure(GROUP, lambda: matcher.match(*prepared), yardstick=yardstick)
    graph_share(lambda: matcher.match(*prepared))
    assert len(match.map) == len(arrays[0][0])


@on(DEFAULT)
def test_registration(measure, yardstick, case):
    """The first after a match, which also makes both shapes' levels."""
    matcher, arrays = case
    fit = measure(GROUP, Match.register, 7, lambda: (matcher.match(*arrays),), yardstick=yardstick)
    assert len(fit.vertices) == len(arrays[0][0])


@on(DEFAULT)
def test_many_against_a_template(benchmark, measure, yardstick, case):
    """Sixteen cold sources, beside a loop over them on one core."""
    (matcher, (source, target)), alone = case, Matcher(device="cpu", cache=False, threads=1)
    template, own = matcher.prepare(target), alone.prepare(target)

    def work():
        return list(matcher.match_many([source] * 16, template))

    assert len(measure(GROUP, work, 3, yardstick=yardstick, peak_mb=None)) == 16
    if not benchmark.disabled:
        loops = timeit.repeat(lambda: alone.match(source, own), number=16, repeat=3)
        benchmark.extra_info["speed_up"] = np.median(loops) / benchmark.stats["median"]


@pytest.fixture
def bytecode(monkeypatch):
    """An install has it, so the warm-up must be able to write it in a checkout."""
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)


@pytest.mark.parametrize("name", PAIRS)
def test_dpfm_match_process(benchmark, measure, yardstick, pairs, name, tmp_path, bytecode):
    pair = [Shape(*each) for each in pairs[name]]
    files = [str(tmp_path / each) for each in ("source.off", "target.off")]
    for path, shape in zip(files, pair, strict=True):
        write_off(path, shape)
    arguments = ["match", *files, "-o", str(tmp_path / "out.npz"), "--no-cache"]
    script = PROGRAM.format(arguments)
    peak = measure(GROUP, lambda: peak_megabytes(script), 5, yardstick=yardstick, peak_mb=None)
    benchmark.extra_info["peak_mb"] = peak
    assert len(np.load(tmp_path / "out.npz")["map"]) == len(pair[0].vertices)


def test_dpfm_help_process(benchmark, measure, yardstick, bytecode):
    script = PROGRAM.format([])
    peak = measure(GROUP, lambda: peak_megabytes(script), 5, yardstick=yardstick, peak_mb=None)
    benchmark.extra_info["peak_mb"] = peak
    if np.isnan(peak):
        pytest.skip("peak memory is measured only on Linux")
    assert peak < 50  # NumPy alone would take it past that


def test_paper_training_step(measure, yardstick, paper_checkpoint, pair):
    """Forward and backward at full resolution, with the paper's three losses."""
    model = load_model(paper_checkpoint).train()
    source, target = (discretise(shape, model.config.geometry).surface for shape in pair)
    points = np.arange(len(source.xyz))  # the time does not depend on which map is true
    ones = np.ones(len(target.xyz), np.float32)
    truth = points, points[:, None], ones[points, None], ones[points], ones
    example = Example(source, target, Labels(*map(model.tensor, truth)))
    objective = Objective(model, {name: LossTerm() for name in ("spectral", "nce", "overlap")})
    measure(GROUP, lambda: objective(lambda: example)["total"].backward(), 5, yardstick=yardstick)
    assert model.extractor.first.weight.grad.isfinite().all()
