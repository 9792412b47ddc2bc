import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape, Truth
from dpfm_core.data.examples import blob
from dpfm_core.plugin.registry import registry
from dpfm_export import check_plugin


def calling(function):
    return lambda: function


class Pointwise(nn.Module):
    def __init__(self, fault, features):
        super().__init__()
        self.fault, self.noise = fault, torch.randn(features)
        self.first, self.second = nn.Linear(3, features), nn.Linear(features, features)

    def forward(self, xyz):
        return self.fault(self, self.first(xyz), xyz)


def extractor(fault, **more):
    return type("Extractor", (), {"build": lambda _, features: Pointwise(fault, features), **more})


class Pairwise(nn.Module):
    def __init__(self, fault, features):
        super().__init__()
        self.fault, self.noise = fault, torch.randn(features)
        self.layer = nn.Linear(features, features)

    def forward(self, source, target):
        return tuple(self.fault(self, side.features) for side in (source, target))


def head_part(fault):
    return type("Part", (), {"build": lambda _, features: Pairwise(fault, features)})


def dataset(**changes):
    shape, inside = blob(50), np.ones(50, bool)
    methods = {
        "pairs": lambda _: [("a", "b")],
        "shape": lambda _, name: shape,
        "truth": lambda _, source, target: Truth(np.arange(50), inside, inside),
    }
    return type("Dataset", (), methods | changes)


def truth(point_map, inside):
    return lambda *_: Truth(point_map, np.full(50, inside), np.ones(50, bool))


def gaps(source, target):
    return source[:, None] - target


def refinement(**changes):
    return calling(lambda s, t, m: replace(m, **{k: f(getattr(m, k)) for k, f in changes.items()}))


FAULTS = {
    "extractor": [
        (extractor(lambda m, x, xyz: m.second(x).T), "shapes", r"\(40, \d+\), not \(\d+, 40\)"),
        (extractor(lambda m, x, xyz: m.second(x) + xyz), "shapes", r"conformance\.py, line \d+"),
        (extractor(lambda m, x, xyz: x * xyz.mul_(2).sum()), "shapes", "changes xyz in place"),
        (extractor(None, inputs=lambda *_: {"own": np.ones(3)}), "shapes", "own must .*float32"),
        (extractor(lambda m, x, xyz: m.second(x).log()), "values", "not finite"),
        (extractor(lambda m, x, xyz: m.second(x) * 0), "values", "same features"),
        (extractor(lambda m, x, xyz: m.second(x) + m.noise), "reloading", "buffers"),
        (extractor(lambda m, x, xyz: m.second(x.detach())), "gradients", "reaches first.weight"),
        (extractor(lambda m, x, xyz: m.second(x) + (x * 0).sqrt()), "gradients", "not finite"),
        (extractor(lambda m, x, xyz: m.second(x) * (1 if xyz.sum() else 2)), "export", "PyTorch"),
        (
            extractor(lambda m, x, xyz: m.second(x) + torch.onnx.is_in_onnx_export()),
            "export",
            "differs between ONNX and PyTorch",
        ),
    ],
    "refiner": [
        (type("Empty", (), {}), "shapes", "needs a method build"),
        (head_part(lambda m, x: m.layer(x)[:, 1:]), "shapes", r"40\)\], not .*39\)\]"),
        (head_part(lambda m, x: m.layer(x) + m.noise), "reloading", "buffers"),
        (head_part(lambda m, x: m.layer(x.detach())), "gradients", "every gradient is 0"),
    ],
    "overlap": [
        (head_part(lambda m, x: m.layer(x)[:, :1]), "shapes", r",\)\], not .* 1\)\]"),
        (head_part(lambda m, x: m.layer(x).log().sum(1)), "values", "not finite"),
        (head_part(lambda m, x: x.sum(1)), "gradients", "reaches layer.weight"),
        (head_part(lambda m, x: m.layer(x)[:, 0 if x.sum() else 1]), "export", "overlap 'mine'"),
    ],
    "mask": [
        (calling(lambda s, t: (s - t) ** 2), "shapes", r"\(12,\), not \(12, 12\)"),
        (calling(lambda s, t: torch.ones(12, 12)), "shapes", r"not \(30, 30\)"),
        (calling(lambda s, t: gaps(s, t).abs().numpy()), "shapes", "ndarray, not a tensor"),
        (calling(lambda s, t: gaps(s, t).abs().double()), "shapes", "float64"),
        (calling(lambda s, t: 1 / gaps(s, t).abs()), "values", "not finite"),
        (calling(gaps), "values", "negative"),
        (calling(lambda s, t: gaps(s, t).abs() * (1 if s[3] > t[3] else 2)), "export", "cannot"),
    ],
    "loss": [
        (calling(lambda p, labels: p.fmap.sum(0)), "shapes", r"\(12,\), not \(\)"),
        (calling(lambda p, labels: p.fmap.log().sum()), "values", "not finite"),
        (calling(lambda p, labels: p.fmap.detach().sum()), "gradients", "detach"),
        (calling(lambda p, labels: p.fmap.round().sum()), "gradients", "every gradient is 0"),
        (calling(lambda p, labels: p.fmap.sum() / len(labels.matched)), "missing inputs", "labels"),
        (calling(lambda p, labels: p.source.overlap_logits.sum()), "missing inputs", "logits"),
    ],
    "refinement": [
        (calling(lambda source, target, match: match.map), "shapes", "Correspondence"),
        (refinement(map=lambda x: x + 1000), "shapes", "target does not have"),
        (refinement(target_overlap=lambda x: x[1:]), "shapes", "target_overlap is"),
        (refinement(source_features=lambda x: x[:, 1:]), "shapes", "features of one width"),
        (refinement(fmap=lambda x: x * np.nan), "values", "fmap is not finite"),
        (refinement(source_overlap=lambda x: x + 1), "values", "between 0 and 1"),
    ],
    "dataset": [
        (dataset(pairs=lambda _: []), "pairs", "non-empty"),
        (dataset(pairs=lambda _: [(0, 1)]), "pairs", "two names"),
        (dataset(pairs=lambda _: [("a", str(torch.rand(1)))]), "pairs", "from run to run"),
        (dataset(shape=lambda *_: np.ones((50, 3))), "shapes", "Shape"),
        (dataset(shape=lambda *_: Shape(blob(50).vertices, blob(60).faces)), "shapes", "50"),
        (dataset(truth=truth(np.arange(1, 51), True)), "truth", "out of range"),
        (dataset(truth=truth(np.arange(50), False)), "truth", "must be -1"),
    ],
}


@pytest.mark.parametrize(
    ("kind", "factory", "check", "cause"),
    [(kind, *fault) for kind, faults in FAULTS.items() for fault in faults],
)
def test_a_fault_is_named(provide, kind, factory, check, cause):
    provide(kind, factory)
    with pytest.raises(DpfmError, match=f"^{kind} 'mine' fails the {check} check: .*{cause}"):
        check_plugin(kind, "mine")


@pytest.mark.parametrize(("kind", "last"), [("loss", "missing inputs"), ("refinement", "values")])
def test_the_built_ins_pass_and_leave_the_random_numbers_alone(kind, last):
    state = torch.get_rng_state()
    assert {check_plugin(kind, entry.name)[-1] for entry in registry.entries(kind)} == {last}
    assert torch.equal(torch.get_rng_state(), state)


def test_an_option_that_a_configuration_could_not_set_is_refused(provide):
    provide("loss", partial(lambda weight: None, weight=1))
    with pytest.raises(DpfmError, match="option called 'weight'"):
        check_plugin("loss", "mine")


def test_the_command_reports_each_plugin(provide, capsys):
    provide("dataset", dataset())
    assert main(["plugins", "--json", "--check", "mask:absent", "dataset:mine"]) == 2
    out, err = capsys.readouterr()
    assert json.loads(out)["passed"] == {"dataset:mine": ["pairs", "shapes", "truth"]}
    assert "unknown mask 'absent'" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--check resolvent", "KIND:NAME"),
        ("--set gamma=1", "exactly one plugin"),
        ("--check mask:resolvent --set gamma", "OPTION=VALUE"),
        ("--check mask:resolvent --set gamma=-1", "greater than 0"),
    ],
)
def test_the_command_explains_a_mistake(capsys, arguments, message):
    assert main(["plugins", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
