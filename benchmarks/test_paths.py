"""The headline figures: whole paths on the pair, with the disk cache off."""

import time

import numpy as np
import pytest
from onnxruntime import InferenceSession

from dpfm_core import Labels
from dpfm_core.formats import write_off
from dpfm_core.matching.prepared import Prepared
from dpfm_core.network.checkpoint import load_model
from dpfm_core.preparation.discretise import discretise
from dpfm_core.training.config import LossTerm
from dpfm_core.training.examples import Example
from dpfm_core.training.objective import Objective
from dpfm_runtime import models
from dpfm_runtime.matcher import Matcher
from dpfm_runtime.threads import core_count
from workloads import peak_megabytes

GROUP = "whole paths"
PROGRAM = "import sys, dpfm_cli.main as m; sys.argv[1:] = {!r}; assert m.program() == 0"


@pytest.fixture(scope="module", params=["auto", "human", "paper"])
def matcher(request):
    model = request.getfixturevalue("paper_bundle") if request.param == "paper" else request.param
    return Matcher(model, "cpu", cache=False)


def test_cold(measure, yardstick, matcher, arrays):
    match = measure(GROUP, lambda: matcher.match(*arrays), 12, yardstick=yardstick)
    assert len(match.map) == len(arrays[0][0])


def test_operators_ready(measure, yardstick, matcher, pair):
    """Extractor, head and point map."""
    made = [matcher.prepare(shape) for shape in pair]

    def unencoded():
        return tuple(Prepared(each.shape, each.discretised, each.maker) for each in made)

    match = measure(GROUP, matcher.match, 12, unencoded, yardstick=yardstick)
    assert len(match.map) == len(pair[0].vertices)


def test_both_prepared(measure, yardstick, matcher, pair):
    prepared = [matcher.prepare(shape) for shape in pair]
    match = measure(GROUP, lambda: matcher.match(*prepared), yardstick=yardstick)
    assert len(match.map) == len(pair[0].vertices)


def test_share_in_the_graph(benchmark, measure, pair, monkeypatch):
    """Of the time to `human`'s map at working resolution."""
    pipeline = models.pipeline("human", core_count())
    prepared, inside, run = tuple(map(pipeline.prepare, pair)), [], InferenceSession.run

    def timed(*arguments):
        start, outputs = time.perf_counter(), run(*arguments)
        inside.append(time.perf_counter() - start)
        return outputs

    monkeypatch.setattr(InferenceSession, "run", timed)
    measure(GROUP, lambda: pipeline.predict([prepared]), peak_mb=None)
    assert inside
    if not benchmark.disabled:
        benchmark.extra_info["graph_share"] = np.median(inside) / benchmark.stats["median"]


def test_many_against_a_template(measure, yardstick, matcher, arrays):
    """Eight cold sources."""
    template = matcher.prepare(arrays[1])

    def work():
        return list(matcher.match_many([arrays[0]] * 8, template))

    assert len(measure(GROUP, work, 3, yardstick=yardstick, peak_mb=None)) == 8


@pytest.fixture
def bytecode(monkeypatch):
    """An install has it, so the warm-up must be able to write it in a checkout."""
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)


def test_dpfm_match_process(benchmark, measure, yardstick, pair, tmp_path, bytecode):
    files = [str(tmp_path / name) for name in ("source.off", "target.off")]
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
