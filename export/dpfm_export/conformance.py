"""Checks that a plugin keeps its kind's contract, on generated shapes and a small network."""

import contextlib
import copy
import io
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from dpfm_core import Correspondence, DpfmError, Labels, Prediction, Shape, Surface, Truth
from dpfm_core.config import Choice, ModelConfig
from dpfm_core.data.datasets import checked_truth
from dpfm_core.data.examples import blob
from dpfm_core.errors import PluginError, first_line
from dpfm_core.formats import as_shape
from dpfm_core.formats.arrays.objects import raw_mesh
from dpfm_core.formats.mesh import RawMesh, checked_shape
from dpfm_core.geometry.arrays import unit
from dpfm_core.geometry.patches import PATCHES, turned_patches
from dpfm_core.geometry.surface import DERIVED, STORED, scaled
from dpfm_core.matching.pipeline import check_refined
from dpfm_core.network.backend import TorchBackend
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import checked_map
from dpfm_core.plugin.registry import Entry, Kind, registry
from dpfm_export.bundling import (
    check_extractor,
    checked_head,
    checked_local,
    root_cause,
    trial_surfaces,
)
from dpfm_export.graphs import extractor_graph

_SMALL_MODEL = {
    "geometry": {"resolution": 250},
    "extractor": {"name": "diffusionnet", "input": "descriptors", "blocks": 1, "dropout": 0},
    "features": 40,  # unusual, so that a width written into a plugin shows
    "fmap": {"size": 12},
}
_DATASET_PAIRS = 5


class _Examination:
    """One plugin under test, and the checks it has passed."""

    def __init__(self, entry: Entry, choice: Choice) -> None:
        self.entry, self.choice = entry, choice
        self.passed: list[str] = []

    def create(self) -> Any:
        return registry.create(self.entry.kind, self.choice)

    @contextlib.contextmanager
    def check(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a plugin may raise anything
            kind = "" if isinstance(error, DpfmError) else f"{type(error).__name__}: "
            raise PluginError(
                f"{self.entry.kind} {self.entry.name!r} fails the {name} check: "
                f"{kind}{first_line(error)}{self._place(error)}"
            ) from error
        self.passed.append(name)

    def _place(self, error: BaseException | None) -> str:
        """The last line in the plugin's own folder that the error, or its causes, went through."""
        file = getattr(sys.modules.get(self.entry.definition.__module__), "__file__", None)
        place = ""
        while file and error is not None:
            for frame in traceback.extract_tb(error.__traceback__):
                if Path(frame.filename).parent == Path(file).parent:
                    place = f" ({frame.filename}, line {frame.lineno})"
            error = error.__cause__
        return place


def check(kind: str, name: str, options: dict[str, Any]) -> tuple[str, ...]:
    entry = registry.find(cast(Kind, kind), name)
    for reserved in ("name", "weight") if kind == "loss" else ("name",):
        if reserved in entry.parameters or reserved in options:
            raise PluginError(f"{kind} {name!r} cannot have an option called {reserved!r}")
    trial = _Examination(entry, Choice(name=name, **options))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        _CHECKS[kind](trial, trial.create())
    return tuple(trial.passed)


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise DpfmError(problem)


def _model(**changes: Any) -> Dpfm:
    return Dpfm(ModelConfig.model_validate(_SMALL_MODEL | changes)).eval()


def _require_tensor(value: Any, shape: tuple[int, ...]) -> None:
    _require(isinstance(value, Tensor), f"it returns a {type(value).__name__}, not a tensor")
    _require(value.shape == shape, f"it returns the shape {tuple(value.shape)}, not {shape}")
    _require(value.dtype == torch.float32, f"it returns {value.dtype}, not torch.float32")


def _require_gradients(value: Tensor, network: nn.Module, own: object = None) -> None:
    """Some weight of `network` must learn from `value`, and it must reach all those of `own`."""
    _require(value.requires_grad, "its result is cut off from the weights; is there a detach()?")
    value.backward()
    gradients = [each.grad for each in network.parameters() if each.grad is not None]
    finite = all(each.isfinite().all() for each in gradients)
    _require(finite, "a gradient is not finite; is there a root, logarithm or division at 0?")
    _require(any(each.any() for each in gradients), "every gradient is 0")
    for name, weight in own.named_parameters() if isinstance(own, nn.Module) else ():
        _require(weight.grad is not None or not weight.requires_grad, f"none reaches {name}")


@contextlib.contextmanager
def _unchanged(*surfaces: Surface) -> Iterator[None]:
    """Surfaces are kept and used again, so nothing may write to them."""
    before = [
        (name, array, array.copy()) for each in surfaces for name, array in _arrays(each).items()
    ]
    yield
    for name, array, original in before:
        _require(np.array_equal(array, original), f"it changes {name} in place")


def _arrays(surface: Surface) -> dict[str, np.ndarray]:
    return {name: getattr(surface, name) for name in STORED + DERIVED} | surface.vertex_data


def _reloaded(model: Dpfm, result: Callable[[Dpfm], Tensor]) -> Dpfm:
    reloaded = Dpfm(ModelConfig.model_validate_json(model.config.model_dump_json())).eval()
    reloaded.load_state_dict(model.state_dict())
    _require(
        torch.allclose(result(reloaded), result(model), atol=1e-5),
        "a reloaded copy gives other values; keep random tensors in parameters or buffers, "
        "and draw none in eval mode",
    )
    return reloaded


def _extractor(trial: _Examination, plugin: Any) -> None:
    with trial.check("shapes"):
        _require(hasattr(plugin, "build"), "it needs a method build(features)")
        built = plugin.build(_SMALL_MODEL["features"])
        _require(isinstance(built, nn.Module), "build must return a torch.nn.Module")
        model = _model(extractor=trial.choice)
        surfaces = trial_surfaces(model)
        surfaces.append(scaled(surfaces[0], 0.4))  # as a part is under shared scaling
        with _unchanged(*surfaces), torch.no_grad():
            own = plugin.inputs(surfaces[0]) if hasattr(plugin, "inputs") else {}
            for name, array in own.items():
                usable = isinstance(array, np.ndarray) and array.dtype != np.float64
                _require(usable, f"its input {name} must be a NumPy array, and float32 if real")
            results = [model.extractor(**model.extractor_inputs(each)) for each in surfaces]
        for surface, features in zip(surfaces, results, strict=True):
            _require_tensor(features, (len(surface.xyz), model.config.features))
    with trial.check("values"):
        _require(all(each.isfinite().all() for each in results), "some features are not finite")
        _require((results[0] != results[0][0]).any(), "all points get the same features")
    with trial.check("reloading"):
        reloaded = _reloaded(model, lambda each: each.extract(surfaces[0]))
    with trial.check("gradients"):
        features = reloaded.train().extract(surfaces[1])
        _require_gradients(
            (features * torch.randn_like(features)).sum(), reloaded, reloaded.extractor
        )
    with trial.check("export"):
        try:
            graph = extractor_graph(model, *surfaces[:2])
        except Exception as error:
            problem = f"a bundle would need PyTorch to run it: {root_cause(error)}"
            raise DpfmError(problem) from error
        check_extractor(model, graph, surfaces)


def _local(trial: _Examination, _plugin: Any) -> None:
    with trial.check("shapes"):
        model = _model(local=trial.choice, geometry={"resolution": 250, "patches": True})
        surfaces = trial_surfaces(model)
        patches = surfaces[1].vertex_data[PATCHES]
        with _unchanged(surfaces[1]):
            features = model.local_features(patches)
    with trial.check("values"):
        _require(features.isfinite().all(), "some features are not finite")
        _require((features != features[0]).any(), "all patches get the same features")
        turned = model.local_features(turned_patches(patches, 1.0))
        _require(torch.allclose(turned, features, atol=1e-3), "they change as a patch turns")
    with trial.check("reloading"):
        reloaded = _reloaded(model, lambda each: each.local_features(patches))
    with trial.check("gradients"):
        values = reloaded.requires_grad_(True).train().local_features(patches)
        _require_gradients((values * torch.randn_like(values)).sum(), reloaded, reloaded.local)
    with trial.check("export"):
        checked_local(model, surfaces)


def _head_part(trial: _Examination, _plugin: Any) -> None:
    """A refiner or an overlap head, alone in the head."""
    kind = trial.entry.kind
    field = "refined" if kind == "refiner" else "overlap_logits"

    def result(model: Dpfm, source: Surface, target: Surface) -> Tensor:
        prediction = model(source, target)
        return torch.cat([getattr(side, field) for side in (prediction.source, prediction.target)])

    with trial.check("shapes"):
        model = _model(**{"refiner": None, "overlap": None, kind: dict(trial.choice)})
        surfaces = trial_surfaces(model)
        whole, part = surfaces[:2]
        with _unchanged(whole, part), torch.no_grad():
            results = [result(model, *pair) for pair in product((part, whole), repeat=2)]
    with trial.check("values"):
        _require(all(each.isfinite().all() for each in results), "some values are not finite")
    with trial.check("reloading"):
        reloaded = _reloaded(model, lambda each: result(each, part, whole))
    with trial.check("gradients"):
        values = result(reloaded.train(), part, whole)
        own = getattr(reloaded.head, kind)
        # An overlap head may leave the features to the other losses, but a refiner feeds those.
        learner = reloaded.extractor if kind == "refiner" else reloaded
        _require_gradients((values * torch.randn_like(values)).sum(), learner, own)
    with trial.check("export"):
        checked_head(model, surfaces)


def _mask(trial: _Examination, mask: Any) -> None:
    model = _model(fmap={"size": 12, "mask": trial.choice}, refiner=None, overlap=None)
    surfaces = trial_surfaces(model)
    whole, part = surfaces[:2]
    with trial.check("shapes"), _unchanged(whole, part):
        results = []
        for source, target, size in (part, whole, 12), (whole, part, 30), (whole, whole, 50):
            results.append(mask(*(torch.as_tensor(each.evals[:size]) for each in (source, target))))
            _require_tensor(results[-1], (size, size))
    with trial.check("values"):
        _require(
            all(each.isfinite().all() for each in results),
            "some penalties are not finite; eigenvalues can be 0, or equal on both shapes",
        )
        _require(all((each >= 0).all() for each in results), "some penalties are negative")
    with trial.check("gradients"):
        _require_gradients(model(part, whole).fmap.square().sum(), model, model.head.mask)
    with trial.check("export"):
        checked_head(model, surfaces)


def _labels(source: Surface, target: Surface) -> Labels:
    """Plausible, not true: the nearest points in space, with the target as the template."""
    distances, neighbours = KDTree(target.xyz).query(source.xyz, 3)
    inside = distances[:, 0] < np.quantile(distances[:, 0], 0.8)
    covered = np.isin(np.arange(len(target.xyz)), neighbours[inside])
    points = torch.as_tensor(target.xyz)
    return Labels(
        matched=torch.as_tensor(np.flatnonzero(inside)),
        neighbours=torch.as_tensor(neighbours[inside]),
        weights=torch.tensor([0.5, 0.3, 0.2]).repeat(int(inside.sum()), 1),
        source_overlap=torch.as_tensor(inside).float(),
        target_overlap=torch.as_tensor(covered).float(),
        source_template=torch.as_tensor(neighbours[:, 0]),
        target_template=torch.arange(len(points)),
        template_distances=torch.cdist(points, points),
    )


def _loss(trial: _Examination, loss: Any) -> None:
    model = _model()
    whole, part = trial_surfaces(model)[:2]
    prediction: Prediction = model(part, whole)
    labels = _labels(part, whole)
    with trial.check("shapes"), _unchanged(whole, part):
        _require_tensor(value := loss(prediction, labels), ())
    with trial.check("values"):
        _require(value.isfinite(), "the loss is not finite")
    with trial.check("gradients"):
        _require_gradients(value, model)
    source, target = (
        replace(s, overlap_logits=None) for s in (prediction.source, prediction.target)
    )
    with trial.check("missing inputs"):
        for absent, arguments in {
            "labels": (prediction, None),
            "overlap_logits": (replace(prediction, source=source, target=target), labels),
        }.items():
            try:
                loss(*arguments)
            except DpfmError:
                continue
            except Exception as error:
                raise DpfmError(f"if it needs {absent}, it must raise DpfmError on None") from error


def _refinement(trial: _Examination, refine: Any) -> None:
    backend = TorchBackend(model := _model())
    whole, part = trial_surfaces(model)[:2]
    output = backend.head(backend.encode(part), backend.encode(whole))
    features = unit(output.source_refined), unit(output.target_refined)
    overlaps = output.source_overlap, output.target_overlap
    match = Correspondence(backend.nearest(*features), output.fmap, *features, *overlaps)
    names = [name for name, value in vars(match).items() if isinstance(value, np.ndarray)]
    with trial.check("shapes"), _unchanged(whole, part):
        refined = refine(part, whole, copy.deepcopy(match))
        check_refined(trial.entry.name, refined, part, whole)
        for name in names:
            array, shape = getattr(refined, name), getattr(match, name).shape
            _require(isinstance(array, np.ndarray), f"{name} must be a NumPy array")
            square = name == "fmap" and array.shape == (len(array),) * 2  # it may grow
            free = square or name.endswith("features")  # `check_refined` has seen to those
            _require(free or array.shape == shape, f"{name} is {array.shape}, not {shape}")
    with trial.check("values"):
        for name in names:
            array = getattr(refined, name)
            _require(np.isfinite(array).all(), f"{name} is not finite")
            if name.endswith("overlap"):
                _require(((array >= 0) & (array <= 1)).all(), f"{name} is not between 0 and 1")
        _require(0 <= refined.tie <= 1, "tie is not between 0 and 1")
        _require(
            refined.places is None or np.isfinite(refined.places).all(), "places is not finite"
        )


def _dataset(trial: _Examination, dataset: Any) -> None:
    with trial.check("pairs"):
        pairs = dataset.pairs()
        _require(hasattr(pairs, "__getitem__") and len(pairs), "pairs() must give a non-empty list")
        for pair in pairs:
            named = isinstance(pair, tuple) and [isinstance(x, str) for x in pair] == [True, True]
            _require(named, f"a pair must be a tuple of two names, not {pair!r}")
        _require(list(trial.create().pairs()) == list(pairs), "pairs() differs from run to run")
    sampled = list(pairs)[:: -(-len(pairs) // _DATASET_PAIRS)]
    with trial.check("shapes"):
        for name in dict.fromkeys(name for pair in sampled for name in pair):
            shape = dataset.shape(name)
            _require(isinstance(shape, Shape), f"shape({name!r}) must return a dpfm_core.Shape")
            arrays = shape.vertices, shape.faces
            _require(all(isinstance(x, np.ndarray) for x in arrays), f"{name}: use NumPy arrays")
            as_shape(arrays, name)
            same = np.array_equal(dataset.shape(name).vertices, shape.vertices)
            _require(same, f"shape({name!r}) differs from call to call")
    with trial.check("truth"):
        for pair in sampled:
            _require(isinstance(dataset.truth(*pair), Truth | None), "it must be a Truth or None")
            if (truth := checked_truth(dataset, *pair)) is not None:
                inside = truth.source_overlap[truth.map >= 0].all()
                _require(inside, f"{pair}: map must be -1 where source_overlap is False")


def _format(trial: _Examination, plugin: Any) -> None:
    name, samples = f"trial.{trial.entry.name}", [b"not a shape", bytes(range(256))]

    def read(data: bytes) -> Shape:
        return checked_shape(raw_mesh(plugin.read(data, name, True), name), name)

    with trial.check("name"):
        plain = trial.entry.name.isalnum() and trial.entry.name == trial.entry.name.lower()
        _require(plain, "its name must be an extension, in lower case and without the dot")
        _require(hasattr(plugin, "read"), "it needs a method read(data, name, attributes)")
    if hasattr(plugin, "write"):
        with trial.check("round trip"):
            shape, stream = blob(100), io.BytesIO()
            # Numbered by first use, which is the only order that a list of triangles can keep.
            order = shape.faces.ravel()[np.sort(np.unique(shape.faces, return_index=True)[1])]
            vertices, faces = shape.vertices[order], np.argsort(order)[shape.faces]
            plugin.write(stream, RawMesh.of_triangles(vertices, faces), name)
            again = read(written := stream.getvalue())
            same = again.vertices.shape == vertices.shape
            _require(same and np.allclose(again.vertices, vertices, atol=1e-4), "vertices changed")
            _require(again.is_cloud or np.array_equal(again.faces, faces), "faces changed")
            samples.append(written[: len(written) // 2])
    with trial.check("damaged files"):
        for data in samples:
            with contextlib.suppress(DpfmError):  # any other exception fails the check
                read(data)


def _baseline(trial: _Examination, method: Any) -> None:
    source, target = blob(300, pose=0.1), blob(400)
    with trial.check("shapes"):
        given = copy.deepcopy((source, target))
        checked_map(method(*given), source, target)
        for used, kept in zip(given, (source, target), strict=True):
            _require(np.array_equal(used.vertices, kept.vertices), "it changes a shape in place")


_CHECKS: dict[str, Callable[[_Examination, Any], None]] = {
    "extractor": _extractor,
    "local": _local,
    "refiner": _head_part,
    "overlap": _head_part,
    "mask": _mask,
    "loss": _loss,
    "dataset": _dataset,
    "refinement": _refinement,
    "format": _format,
    "baseline": _baseline,
}
