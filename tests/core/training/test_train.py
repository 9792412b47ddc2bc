import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
import yaml
from scipy.spatial.transform import Rotation

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape, hookimpl, register, train
from dpfm_core.data.examples import blob
from dpfm_core.formats import write_off
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import Truth
from dpfm_core.plugin.registry import registry
from dpfm_core.preparation.discretise import discretise
from dpfm_core.storage.files import exclusive
from dpfm_core.training.api import checkpoint_of
from dpfm_core.training.config import merged, presets, read_settings, train_config
from dpfm_core.training.optimiser import _orthogonalised
from dpfm_core.training.validation import Validator, hold_out
from dpfm_export import export
from dpfm_runtime import Matcher

TINY = {
    "base": "default",
    "model": {
        "geometry": {"resolution": 150, "eigenpairs": 16},
        "extractor": {"width": 24, "blocks": 2, "dropout": 0.1},
        "features": 24,
        "refiner": {"width": 16},
        "fmap": {"size": 6},
    },
    "augment": {"versions": 2, "thin_points": 100, "mirror": False},
    "optimiser": {"learning_rate": 0.02},
    "validation": {"pairs": 2, "every": 1000},
    "steps": 60,
    "save_every": 3,
    "batch": 1,
}


def posed(pose, count=500):
    shape = blob(count, pose)
    return Shape(Rotation.random(rng=int(100 * pose)).apply(shape.vertices), shape.faces)


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shapes")
    for number in range(5):
        write_off(folder / f"blob{number}.off", posed(0.1 * number))
    return folder


@pytest.fixture(scope="module")
def trained(shapes, tmp_path_factory):
    return train(shapes, tmp_path_factory.mktemp("run"), config=TINY)


def weights(path):
    return torch.load(path, weights_only=True)["weights"]


def command(shapes, folder, *settings):
    config = folder / "tiny.yaml"
    config.write_text(yaml.safe_dump(TINY))
    sets = [word for setting in settings for word in ("--set", setting)]
    return ["train", str(shapes), "-c", str(config), "-o", str(folder / "run"), *sets]


def test_a_tiny_run_lowers_the_error_then_exports_and_matches(shapes, trained, tmp_path):
    untrained = train(shapes, tmp_path / "run", config=TINY, overrides={"steps": 0})
    assert trained.validation["error"] < 0.85 * untrained.validation["error"]
    assert list(trained.checkpoint.parent.glob("tensorboard/events*"))
    export(trained.checkpoint, tmp_path / "bundle")
    source, target = posed(0.25), posed(0.05)
    eager, exported = (
        Matcher(model).match(source, target) for model in (trained.checkpoint, tmp_path / "bundle")
    )
    assert np.mean(eager.map == exported.map) > 0.98
    assert np.linalg.norm(target.vertices[exported.map] - target.vertices, axis=1).mean() < 0.4


def test_a_killed_run_resumes_to_the_same_weights(shapes, trained, tmp_path):
    arguments, last = command(shapes, tmp_path), tmp_path / "run/last.pt"
    threads = f"import torch; torch.set_num_threads({torch.get_num_threads()})"
    script = f"{threads}; from dpfm_cli.main import main; main({arguments!r})"
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while not last.exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert 0 < torch.load(last, weights_only=True)["progress"]["step"] < TINY["steps"]
    assert main(arguments) == 0
    expected = weights(trained.checkpoint.with_name("last.pt"))
    torch.testing.assert_close(weights(last), expected, rtol=0, atol=0)


def test_two_processes_equal_one_with_twice_the_batch(shapes, tmp_path):
    shared = {"steps": 4, "model.extractor.dropout": 0, "optimiser.learning_rate": 0.002}
    single = train(shapes, tmp_path / "single", config=TINY, overrides=shared | {"batch": 2})
    settings = [f"{key}={value}" for key, value in shared.items()]
    arguments = command(shapes, tmp_path, *settings, "devices=2", "accelerator=cpu")
    done = subprocess.run(
        [sys.executable, "-m", "dpfm_cli.main", *arguments, "--json"],
        capture_output=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr.decode()
    assert json.loads(done.stdout)["finished"]
    name = "extractor.blocks.0.mlp.0.weight"
    found, expected = weights(tmp_path / "run/model.pt")[name], weights(single.checkpoint)[name]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_fine_tuning_starts_from_the_checkpoint_and_its_architecture(shapes, trained, tmp_path):
    tuned = train(shapes, tmp_path, overrides={"init": trained.checkpoint, "steps": 0})
    torch.testing.assert_close(weights(tuned.checkpoint), weights(trained.checkpoint))


def test_new_weights_do_not_keep_the_calibration_of_the_old(shapes, tmp_path, caplog):
    assert torch.load(checkpoint_of("human"))["config"]["calibration"]
    changes = {"init": "human", "steps": 1, "validation.pairs": 1, "augment.versions": 1}
    train(shapes, tmp_path, config=merged(read_settings("finetune"), changes))
    assert not torch.load(tmp_path / "model.pt")["config"].get("calibration")
    assert "does not hold for new weights" in caplog.text


def test_the_time_budget_pauses_a_run_with_a_usable_model(shapes, tmp_path):
    paused = train(shapes, tmp_path, config=TINY, overrides={"max_minutes": 1e-6})
    assert not paused.finished
    assert len(Matcher(paused.checkpoint).match(posed(0), posed(0.1)).map) == 500


def test_a_second_run_stays_out_of_a_folder_in_use(shapes, tmp_path):
    with exclusive(tmp_path / "last.pt"), pytest.raises(DpfmError, match="another run"):
        train(shapes, tmp_path, config=TINY)


def test_resuming_with_other_settings_is_refused(shapes, trained):
    with pytest.raises(DpfmError, match="other `seed` settings"):
        train(shapes, trained.checkpoint.parent, config=TINY, overrides={"seed": 1})


@pytest.mark.parametrize(
    "overrides",
    [
        {"precision": "bfloat16"},
        {"model.refiner": None, "losses.overlap": 0},
        {"model.geometry.resolution": None, "augment.rotate": "any", "optimiser.name": "adam"},
    ],
)
def test_other_settings_train(shapes, tmp_path, overrides):
    before, after = (
        train(shapes, tmp_path / str(steps), config=TINY, overrides=overrides | {"steps": steps})
        for steps in (0, 2)
    )
    name = "extractor.first.weight"
    assert not torch.equal(weights(before.checkpoint)[name], weights(after.checkpoint)[name])


def test_unlabelled_shapes_train_unsupervised_and_refuse_supervision(tmp_path):
    for number in range(4):
        write_off(tmp_path / "data" / f"{number}.off", posed(0.1 * number, 300 + number))
    with pytest.raises(DpfmError, match="needs ground truth"):
        train(tmp_path / "data", tmp_path / "supervised", config=TINY)
    settings = {key: TINY[key] for key in ("validation", "batch")} | {
        "model.geometry.resolution": 150
    }
    before, after = (
        train(
            tmp_path / "data",
            tmp_path / str(n),
            config="unsupervised",
            overrides=settings | {"steps": n, "augment.versions": 1},
        )
        for n in (0, 15)
    )
    assert after.validation["loss"] < before.validation["loss"]


def test_a_non_finite_loss_never_reaches_a_checkpoint(shapes, tmp_path):
    calls = iter(range(1000))

    def poison(prediction, labels):
        return prediction.fmap.sum() * (float("nan") if next(calls) > 4 else 0)

    class Plugin:
        @hookimpl
        def dpfm_losses(self):
            return {"poison": lambda: poison}

    register(Plugin(), "poison")
    try:
        with pytest.raises(DpfmError, match="not finite"):
            train(shapes, tmp_path, config=TINY, overrides={"losses.poison": 1})
    finally:
        registry.unregister("poison")
    assert all(each.isfinite().all() for each in weights(tmp_path / "last.pt").values())


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("stpes=3", "stpes: unknown setting"),
        ("steps=many", "steps: Input should be a valid integer"),
        ("steps", "KEY=VALUE"),
        ("model.fmap.mask=nope", "laplacian, resolvent, slanted"),
        ("losses.nce.heat=1", "no option 'heat'"),
        ("model.fmap.size=99", "larger than geometry.eigenpairs"),
    ],
)
def test_a_mistaken_setting_gets_one_line(shapes, tmp_path, capsys, setting, cause):
    assert main(command(shapes, tmp_path, setting)) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("preset", presets())
def test_every_preset_builds_its_network(preset):
    config = train_config(merged(read_settings(preset), {"data": "folder"}), preset)
    assert Dpfm(config.model).config.extractor.name == config.model.extractor.name


def test_held_out_shapes_are_not_trained_on():
    pairs = [(a, b) for a in "abcdefgh" for b in "abcdefgh" if a < b]
    config = train_config(merged(read_settings("default"), {"data": "x"}), "default")
    training, held = hold_out(pairs, config.validation)
    assert held
    assert {source for source, _ in held}.isdisjoint(name for pair in training for name in pair)


def test_muon_steps_are_nearly_the_orthogonal_factor():
    matrices = torch.randn(2, 40, 20, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    in_own_basis = left.mT @ _orthogonalised(matrices) @ right.mT
    torch.testing.assert_close(in_own_basis, torch.eye(20).expand(2, -1, -1), atol=0.35, rtol=0)


@pytest.fixture
def plugins():
    def add(masks=None, losses=None):
        class Plugin:
            @hookimpl
            def dpfm_masks(self):
                return masks or {}

            @hookimpl
            def dpfm_losses(self):
                return losses or {}

        register(Plugin(), "trial")

    yield add
    registry.unregister("trial")


def test_a_paper_preset_trains(shapes, tmp_path):
    assert train(shapes, tmp_path, config="paper", overrides={"steps": 2}).finished


def test_each_seed_and_step_has_its_own_random_numbers(shapes, tmp_path, plugins):
    drawn = []

    def noting(prediction, labels):
        drawn.append(torch.rand(()).item())
        return prediction.fmap.sum()

    plugins(losses={"noting": lambda: noting})
    in_steps = set()
    for seed in (0, 1, 2**32):
        settings = {"losses.noting": 1, "steps": 2, "seed": seed, "store": str(tmp_path / "store")}
        train(shapes, tmp_path / str(seed), config=TINY, overrides=settings)
        in_steps.update(drawn[-2:])
    assert len(in_steps) == 6


class Pull(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(()))
        self.late = torch.nn.LazyLinear(1)

    def forward(self, prediction, labels):
        return (self.level - 1) ** 2 + self.late(prediction.source.features).square().mean()


def test_a_loss_with_weights_is_trained_and_resumes_exactly(shapes, tmp_path, plugins):
    plugins(losses={"pull": Pull})
    settings = {"losses.pull": 1, "optimiser.schedule": "linear", "store": str(tmp_path / "store")}
    for folder, steps in (("whole", 3), ("halves", 1), ("halves", 3)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("dpfm_core.training.run.learning_rate", lambda *_: 0.02)
            overrides = settings | {"steps": steps, "augment.thin_until": 0}
            train(shapes, tmp_path / folder, config=TINY, overrides=overrides)
    whole, halves = (torch.load(tmp_path / name / "last.pt") for name in ("whole", "halves"))
    assert whole["losses"]["0.level"] > 0.03
    for part in ("losses", "weights"):
        torch.testing.assert_close(halves[part], whole[part], rtol=0, atol=0)


class HiddenWeight:
    weight = None

    def __call__(self, source_evals, target_evals):
        if self.weight is None:
            self.weight = torch.nn.Parameter(torch.ones(len(source_evals), len(target_evals)))
        return self.weight**2


class LateWeight(torch.nn.Module):
    def forward(self, source_evals, target_evals):
        if not hasattr(self, "weight"):
            self.weight = torch.nn.Parameter(torch.ones(len(source_evals), len(target_evals)))
        return self.weight**2


class LazyLayer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.LazyLinear(6)

    def forward(self, source_evals, target_evals):
        return self.layer(source_evals[:, None] - target_evals) ** 2


@pytest.mark.parametrize("mask", [HiddenWeight, LateWeight, LazyLayer])
def test_weights_that_would_be_lost_are_refused(shapes, tmp_path, plugins, mask):
    plugins(masks={"trial": mask})
    with pytest.raises(DpfmError, match=r"mask.*in __init__"):
        train(shapes, tmp_path, config=TINY, overrides={"model.fmap.mask": "trial", "steps": 1})


def test_the_last_line_and_a_resumed_run_use_the_right_figures(
    shapes, tmp_path, capsys, monkeypatch
):
    errors = iter([1.0, 5.0, 9.0, 7.0])  # steps 1 and 2; on other data, steps 1 and 3
    monkeypatch.setattr(Validator, "__call__", lambda _: {"error": next(errors)})
    main(command(shapes, tmp_path, "steps=2", "validation.every=1"))
    line = capsys.readouterr().out
    assert line.startswith("finished at step 2;")
    assert "from step 1, error 1.00" in line
    main(command(shapes, tmp_path, "steps=3"))
    assert "from step 3, error 7.00" in capsys.readouterr().out


def test_a_validation_without_true_matches_has_no_error(shapes, tmp_path, monkeypatch):
    nothing = Truth(np.full(500, -1), np.zeros(500, bool), np.zeros(500, bool))
    monkeypatch.setattr("dpfm_core.training.validation.checked_truth", lambda *_: nothing)
    assert list(train(shapes, tmp_path, config=TINY, overrides={"steps": 0}).validation) == ["miou"]


def test_mixed_precision_leaves_the_overlap_cues_exact():
    model = Dpfm(train_config(merged(read_settings(TINY), {"data": "x"}), "tiny").model).eval()
    sides = [model.head_input(discretise(posed(p), model.config.geometry).surface) for p in (0, 1)]
    seen = []
    model.head.overlap.layers.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    for mixed in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
            model.head.overlap(*sides)
    torch.testing.assert_close(seen[2][:, 24:29].float(), seen[0][:, 24:29])


def test_training_starts_without_reading_every_pair(tmp_path, monkeypatch):
    read = set()

    class Many:
        def pairs(self):
            return [(f"{a}", f"{b}") for a in range(12) for b in range(12) if a != b]

        def shape(self, name):
            return blob(200, 0.01 * int(name))

        def truth(self, source, target):
            read.add((source, target))
            return Truth(np.arange(200), np.ones(200, bool), np.ones(200, bool))

    class Plugin:
        @hookimpl
        def dpfm_datasets(self):
            return {"many": Many}

    monkeypatch.setattr("dpfm_core.training.run._CHECKING_SECONDS", 0)
    register(Plugin(), "many")
    try:
        settings = {"data": {"name": "many"}, "steps": 2, "stack": True, "batch": 2}
        assert train(None, tmp_path, config=TINY, overrides=settings).finished
    finally:
        registry.unregister("many")
    assert len(read) <= 2 + 3 * 2  # validation, two steps and one read ahead; there are 132


@pytest.mark.parametrize(
    ("change", "stored"),
    [
        ({"layers": 2}, {"width": 16, "heads": 2, "residual": True, "layers": 2}),
        ({"name": "attention", "heads": 4}, {"width": 16, "heads": 4, "residual": True}),
        ({"name": "mine", "depth": 2}, {"name": "mine", "depth": 2}),
        ("mine", {"name": "mine"}),
    ],
)
def test_options_with_no_name_belong_to_the_built_in_refiner(change, stored):
    values = merged(read_settings(TINY), {"data": "x", "model.refiner": change})
    assert train_config(values, "tiny").model.model_dump()["refiner"] == stored
