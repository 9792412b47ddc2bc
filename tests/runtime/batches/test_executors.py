"""Batches on threads, processes and a Dask cluster on this machine's loopback address."""

import json
import logging
import multiprocessing
import os
import shutil
import sys
import threading
from collections import Counter
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from dpfm_cli.main import main
from dpfm_core import DpfmError
from dpfm_core.data.examples import blob
from dpfm_core.formats import write_off
from dpfm_runtime import Match, Matcher, match_pairs, register_folder
from dpfm_runtime.batches import workers

MODEL = Path(__file__).parents[2] / "fixtures/format1/builtin/bundle"  # small, and so quick
SCANS = [f"scans/{number}.off" for number in range(6)]
PAIRS = [(scan, "template.off") for scan in SCANS]
# Run in each worker. It notes what the worker does, and kills it once at each point that is armed.
SPY = """
import os
from pathlib import Path
from dpfm_runtime import Match, Matcher, Registration

def note(event, path):
    label = f"{event} {Path(path).name}"
    with (FOLDER / f"{os.getpid()}.log").open("a") as stream:
        print(label, file=stream)
    try:
        (FOLDER / label).unlink()
    except FileNotFoundError:
        return
    os._exit(1)

def spy(owner, method, event):
    plain = getattr(owner, method)
    if plain.__name__ == "noted":  # Dask runs this file twice
        return
    def noted(self, *arguments, **options):
        result = plain(self, *arguments, **options)
        subject = arguments[0] if arguments else "model"
        note(event, getattr(subject, "name", subject))
        return result
    setattr(owner, method, noted)

spy(Matcher, "__init__", "loaded")
spy(Matcher, "prepare", "prepared")
spy(Match, "save", "wrote")
spy(Registration, "save", "wrote")
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_off("template.off", blob(200))
    for number, name in enumerate(SCANS):
        write_off(name, blob(200, 0.02 * (number + 1)))


class Twice(ThreadPoolExecutor):
    """Loses each task's first result, as when a worker dies before it can report."""

    def submit(self, work, item):
        return super().submit(lambda: (work(item), work(item))[1])


def events(folder):
    return [Counter(path.read_text().splitlines()) for path in folder.glob("*.log")]


def assert_right(outcomes):
    matcher = Matcher(MODEL, threads=1)
    assert [(str(each.source), str(each.target)) for each in outcomes] == [
        (str(Path(source)), target) for source, target in PAIRS
    ]
    for each in outcomes:
        found = Match.load(each.output, each.source, each.target)
        wanted = matcher.match(each.source, each.target)
        np.testing.assert_array_equal(found.map, wanted.map)
        assert each.confidence == pytest.approx(wanted.confidence)


def test_a_task_that_is_run_again_writes_nothing_and_counts_as_done_now(monkeypatch):
    saved, save = [], Match.save
    monkeypatch.setattr(Match, "save", lambda self, path: saved.append(path) or save(self, path))
    with Twice(2) as executor:
        outcomes = match_pairs(PAIRS, "out", model=MODEL, executor=executor)
        again = match_pairs(PAIRS, "out", model=MODEL, executor=executor)
        study = partial(register_folder, "template.off", "scans", "study", model=MODEL)
        for name in SCANS[1:]:
            Path(name).unlink()
        fitted = study(stiffness="rigid", executor=executor)
    assert len(saved) == len(PAIRS) + 1  # and the fit that the study keeps
    assert not any(each.skipped or each.problem for each in outcomes + fitted)
    assert all(each.skipped for each in again + study(stiffness="rigid"))
    assert [each.confidence for each in again] == [each.confidence for each in outcomes]


def test_spawned_processes_with_another_working_folder(tmp_path):
    Path("torn.off").write_text("OFF\n9 9 0\n")
    spawn, model = multiprocessing.get_context("spawn"), os.path.relpath(MODEL)
    with ProcessPoolExecutor(1, spawn, os.chdir, [tmp_path / "scans"]) as executor:
        run = partial(match_pairs, output="out", executor=executor)
        *outcomes, torn = run([*PAIRS, ("torn.off", "template.off")], model=model)
        with pytest.raises(DpfmError, match="not a bundle"):
            run(PAIRS, model="scans")
        executor.submit(os._exit, 1)
        with pytest.raises(DpfmError, match=r"the workers are gone .* run it again"):
            run(PAIRS, model=model)
    assert_right(outcomes)
    assert "torn.off" in torn.problem


def warning_about(matcher):
    return logging.getLogger("dpfm").warning


def test_a_workers_warnings_come_back_with_its_results(caplog):
    class Watched(ThreadPoolExecutor):
        def submit(self, work, item):
            future = super().submit(work, item)
            assert (future.result()[1], caplog.messages) == ([item], [])
            return future

    with Watched() as executor:
        list(workers.Workers({"model": MODEL}, executor).run(warning_about, ["a", "b"], None))
    assert caplog.messages == ["a", "b"]


def test_a_task_that_the_executor_gives_up_on_fails_alone():
    class GivingUp(ThreadPoolExecutor):
        def submit(self, work, job):
            return super().submit(work if job.source.name == "1.off" else int, job)

    with GivingUp() as executor:
        lost, done = match_pairs(PAIRS[:2], "out", model=MODEL, executor=executor)
    assert (lost.confidence, done.problem) == (None, None)
    assert lost.problem.startswith("unexpected TypeError")
    with pytest.raises(DpfmError, match="the workers are gone"):
        match_pairs(PAIRS, "out", model=MODEL, executor=executor)


def test_only_a_window_of_tasks_is_submitted_and_the_rest_is_cancelled():
    class Stalled(ThreadPoolExecutor):
        def submit(self, work, item):
            futures.append(Future())
            if item == 0:
                futures[0].set_result(("first", []))
            return futures[-1]

    futures = []
    results = workers.Workers({}, Stalled()).run(None, range(100_000), None)
    assert next(results) == "first"
    results.close()
    assert 100 < len(futures) < 1000
    assert all(each.cancelled() for each in futures[1:])


@contextmanager
def local_cluster(folder):
    distributed, dask = map(pytest.importorskip, ["distributed", "dask"])
    with (
        # By default a worker that takes 15 s to come back, as on a busy machine, is closed.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",  # without it, Dask would ask the network for its address
            dashboard_address=None,
            preload=[str(folder / "spy.py")],
            local_directory=str(folder / "dask"),
        ) as cluster,
    ):
        deadline = threading.Timer(420, cluster.close)  # a command waits for workers for ever
        deadline.start()
        try:
            yield cluster
        finally:
            deadline.cancel()


def test_dask_loses_and_repeats_nothing_when_workers_are_killed(tmp_path, capsys):
    spied = tmp_path / "spied"
    spied.mkdir()
    Path("spy.py").write_text(f"from pathlib import Path\nFOLDER = Path({str(spied)!r})\n{SPY}")
    Path("pairs.tsv").write_text("".join(f"{source}\t{target}\n" for source, target in PAIRS))

    def command(*arguments):
        flags = "-m", str(MODEL), "--scheduler", cluster.scheduler_address, "--json"
        assert main([*arguments, *flags]) == 0
        return json.loads(capsys.readouterr().out)

    with local_cluster(tmp_path) as cluster:
        (spied / "wrote 2_template.npz").touch()  # after the file is there, before it is reported
        found = command("match", "--pairs", "pairs.tsv", "-o", "out")
        assert not (spied / "wrote 2_template.npz").exists()
        assert (found["matched"], found["skipped"], len(found["confidence"])) == (6, 0, 6)
        assert all(max(each.values()) == 1 for each in events(spied))
        total = sum(events(spied), Counter())
        assert [total[f"wrote {number}_template.npz"] for number in range(6)] == [1] * 6

        for path in spied.glob("*.log"):
            path.unlink()
        (spied / "prepared 3.off").touch()  # in the middle of its task
        found = command("register", "template.off", "scans", "-o", "study", "--stiffness", "rigid")
        assert not (spied / "prepared 3.off").exists()
        assert (found["registered"], found["skipped"]) == (6, 0)
        assert all(max(each.values()) == 1 for each in events(spied))
        total = sum(events(spied), Counter())
        assert [total[f"wrote {number}.off"] for number in range(6)] == [1] * 6
    assert_right(match_pairs("pairs.tsv", "out", model=MODEL))
    assert len([*Path("out").glob("[!.]*")]) == 6
    assert not Path("study/earlier").exists()
    assert len(Path("study/summary.csv").read_text().splitlines()) == 7


@pytest.mark.parametrize(
    ("target", "address", "cause"),
    [
        ("scans", "", "needs an address"),
        ("scans", "tcp://127.0.0.1:1", "with the [dask] extra"),
        (SCANS[0], "tcp://127.0.0.1:1", "is not a folder"),
    ],
)
def test_a_scheduler_that_cannot_be_used_gets_one_line(monkeypatch, capsys, target, address, cause):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["register", "template.off", target, "-o", "out", "--scheduler", address]) == 2
    assert cause in capsys.readouterr().err


def test_names_that_are_one_file_on_some_systems_are_refused(monkeypatch):
    monkeypatch.setattr("dpfm_runtime.batches.batch._IGNORES_CASE", True)
    with pytest.raises(DpfmError, match="would both write"):
        match_pairs([("a/Scan.off", "template.off"), ("b/scan.off", "template.off")], "out")


def test_a_list_replaces_no_shape_and_no_file_of_the_users():
    shape = blob(200)
    np.savez("0_template.npz", vertices=shape.vertices, faces=shape.faces)
    before = Path("0_template.npz").read_bytes()
    with pytest.raises(DpfmError, match="refusing to overwrite an input"):
        match_pairs([PAIRS[0], ("0_template.npz", "template.off")], ".", model=MODEL)
    with pytest.raises(DpfmError, match="not from an earlier run"):
        match_pairs(PAIRS, ".", model=MODEL)
    assert Path("0_template.npz").read_bytes() == before


def test_a_list_redoes_a_damaged_result_and_keeps_none_for_a_failed_pair(capsys):
    shutil.copytree(Path(match_pairs(PAIRS[:1], "older", model=MODEL)[0].output).parent, "out")
    shutil.rmtree("out/.dpfm")  # as release 0.5.0 left it
    match_pairs(PAIRS[:4], "out", model=MODEL)
    Path("out/1_template.npz").write_bytes(Path("out/0_template.npz").read_bytes())
    Path(SCANS[2]).unlink()
    outcomes = match_pairs(PAIRS[:3], "out", model=MODEL)
    assert [each.skipped for each in outcomes] == [True, False, False]
    assert sorted(path.name[0] for path in Path("out").glob("*.npz")) == ["0", "1", "3"]
    assert sorted(path.name[0] for path in Path("out/earlier").iterdir()) == ["0", "1", "2"]
    Path("pairs.tsv").write_text("\t".join(PAIRS[2]))
    assert main(["match", "--pairs", "pairs.tsv", "-o", "out", "-m", str(MODEL)]) == 2
    assert capsys.readouterr().err.count("2.off") == 1
