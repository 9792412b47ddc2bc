"""Starting from other weights: another architecture, frozen parts, wrapping, and the record."""

import json
from importlib.metadata import version

import pytest
from torch import nn

from dpfm_core import DpfmError, hookimpl, register, train
from dpfm_core.data.examples import blob
from dpfm_core.formats import write_off
from dpfm_core.network.checkpoint import load_model, read_checkpoint
from dpfm_core.nn import Network
from dpfm_core.plugin.registry import registry
from dpfm_core.training.api import checkpoint_of

SMALL = {
    "model.geometry": {"resolution": 100, "eigenpairs": 16},
    "model.extractor": {"width": 16, "blocks": 2},
    "model.features": 16,
    "model.fmap.size": 6,
}


class Normed(nn.Module):
    """Holds the wrapped module deep inside, beside running statistics."""

    def __init__(self, inner, features):
        super().__init__()
        self.norm, self.stages = nn.BatchNorm1d(features), nn.ModuleList([inner])
        self.input_names = inner.input_names

    def forward(self, **inputs):
        return self.norm(self.stages[0](**inputs))


class Wrapper:
    def __init__(self, wrapped="diffusionnet"):
        self.wrapped = wrapped

    def build(self, features):
        return Normed(self.wrapped.build(features), features)


@pytest.fixture(autouse=True)
def steps_seen():
    seen = []

    class Watching:
        def __call__(self, prediction, labels):
            if prediction.fmap.requires_grad:
                seen.append((prediction.step, prediction.steps))
            return prediction.source.refined.square().mean()

    class Mine:
        dpfm_extractors = hookimpl(lambda self: {"wrapper": Wrapper})
        dpfm_losses = hookimpl(lambda self: {"watching": Watching})

    register(Mine, "mine")
    yield seen
    registry.unregister("mine")


def weights(network, folder):
    network.save(folder / "start.pt")
    return read_checkpoint(folder / "start.pt")["weights"]


@pytest.mark.parametrize("config", ["default", "finetune", {"base": "finetune"}])
def test_a_deeper_refiner_keeps_every_built_in_weight(config, tmp_path, caplog):
    changes = {"init": "general", "model.refiner.layers": 2}
    with pytest.raises(DpfmError, match=r"do not fit.*init_strict: false"):
        Network(config, changes)
    with caplog.at_level("INFO", "dpfm"):
        ours = weights(Network(config, changes | {"init_strict": False}), tmp_path)
    theirs = read_checkpoint(checkpoint_of("general"))["weights"]
    assert all(value.equal(ours[name]) for name, value in theirs.items())
    (note,) = caplog.messages
    new = {name.removeprefix("head.").rpartition(".")[0] for name in ours.keys() - theirs.keys()}
    assert set(note.partition("start afresh: ")[2].split(", ")) == new


def test_a_wrapper_gets_the_part_that_it_replaces_with_its_weights(tmp_path):
    own = {"base": "finetune", "init": "general", "init_strict": False}
    own["model"] = {"extractor": {"name": "wrapper", "wrapped": {"dropout": 0.2}}}
    ours, theirs = weights(Network(own), tmp_path), read_checkpoint(checkpoint_of("general"))
    for name, value in theirs["weights"].items():
        assert value.equal(ours[name.replace("extractor.", "extractor.stages.0.")])
    stored = load_model(tmp_path / "start.pt").config.extractor.options["wrapped"]
    assert stored == theirs["config"]["extractor"] | {"dropout": 0.2}


def test_a_run_holds_frozen_parts_still_tells_losses_the_step_and_keeps_a_record(
    tmp_path, steps_seen
):
    for number in range(3):
        write_off(tmp_path / f"blobs/{number}.off", blob(200, 0.1 * number))
    Network("default", SMALL | {"notice": "mine alone"}).save(first := tmp_path / "first.pt")
    settings = {
        **{"init": str(first), "init_strict": False, "model.extractor": "wrapper"},
        **{"freeze": ["extractor.norm", "extractor.stages.0.blocks.0", "refiner"]},
        **{"losses.watching": 1, "steps": 3, "batch": 1, "augment.versions": 1, "workers": 0},
    }
    before = weights(Network("default", settings), tmp_path)
    run = train(tmp_path / "blobs", tmp_path / "run", overrides=settings, quiet=True)
    after = read_checkpoint(run.checkpoint)
    moved = [name for name, value in after["weights"].items() if not value.equal(before[name])]
    for part in "extractor.norm", "extractor.stages.0.blocks.0", "head.refiner":
        assert not any(name.startswith(part) for name in moved)
    for part in "extractor.stages.0.blocks.1", "head.overlap":
        assert any(name.startswith(part) for name in moved)
    assert steps_seen[-3:] == [(0, 3), (1, 3), (2, 3)]

    record = after["record"]
    assert after["notice"] == "mine alone"
    assert (record["init"], record["data"]["path"], record["steps"]) == ("first.pt", "blobs", 3)
    assert record["scores"] == run.validation != {}
    assert record["plugins"]["loss:watching"] == "mine"
    assert record["plugins"]["loss:nce"] == f"dpfm-core {version('dpfm-core')}"
    assert tmp_path.name not in json.dumps(record)


def test_freezing_what_is_not_there_names_what_is():
    with pytest.raises(DpfmError, match=r"it has extractor\.blocks\.0, extractor\.blocks\.1$"):
        Network("default", SMALL | {"freeze": "extractor.blocks.2"})
