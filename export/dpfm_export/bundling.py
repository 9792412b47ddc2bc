"""Checkpoint to bundle."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import onnx
import torch

from dpfm_core.data.examples import blob, waves
from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry.patches import PATCHES
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.feeds import HeadOutput
from dpfm_core.network.backend import head_outputs
from dpfm_core.network.checkpoint import load_model, read_checkpoint, save_checkpoint
from dpfm_core.network.model import Dpfm, head_plugins
from dpfm_core.preparation.discretise import discretise
from dpfm_core.storage import bundle
from dpfm_core.storage.files import PathLike, atomic_folder, check_writable, write_errors
from dpfm_core.training.record import model_record
from dpfm_export import gpu
from dpfm_export.graphs import extractor_graph, head_feed, head_graph, local_graph
from dpfm_export.matching import MOST_POINTS, Trial
from dpfm_export.support import unsupported
from dpfm_export.verify import TOLERANCE, compare

_log = logging.getLogger("dpfm")
_MEMBERS = {
    bundle.MANIFEST,
    bundle.EXTRACTOR,
    bundle.HEAD,
    bundle.LOCAL,
    bundle.MATCH,
    *bundle.HALF.values(),
}


@dataclass(frozen=True)
class Exported:
    bundle: Path
    extractor_in_onnx: bool
    difference: float  # the largest relative one between ONNX and PyTorch
    fp16_difference: float | None = None  # the same for the half-precision graphs, if made
    tensorrt_difference: float | None = None  # and for the engines, if built


def export_bundle(
    checkpoint: Path,
    folder: Path,
    authors_config: PathLike | None,
    *,
    tensorrt: bool = False,
    fp16: bool = False,
) -> Exported:
    check_replaceable(folder, checkpoint)
    toolkit = gpu.usable_toolkit() if tensorrt else None
    model = load_model(checkpoint, authors_config)
    content = read_checkpoint(checkpoint)
    notice = content.get("notice")
    surfaces = trial_surfaces(model)
    halves: gpu.Graphs = {}
    half_difference = engine_difference = None
    try:
        graphs, difference = checked_graphs(model, surfaces)
        _check_support(model, graphs, required=tensorrt)
        whole = checked_match_graph(model)
        if fp16:
            halves, half_difference = gpu.half_graphs(model, graphs, surfaces)
        if toolkit is not None:
            chosen = graphs | halves
            engine_difference = gpu.build_engines(toolkit, model, chosen, surfaces, half=fp16)
            if whole is not None:
                gpu.build_match_engine(toolkit, model, *whole)
    except DpfmError as error:
        raise DpfmError(f"{checkpoint}: {error}") from error
    graphs |= {bundle.HALF[name]: graph for name, graph in halves.items()}
    entry = None
    if whole is not None:
        graphs[bundle.MATCH], trial = whole
        entry = bundle.MatchGraphEntry(config=trial.whole.config, finishes=trial.whole.finishes)
    with _drafted(folder, checkpoint) as draft:
        for name, graph in graphs.items():
            (draft / name).write_bytes(graph.SerializeToString())
        if bundle.EXTRACTOR not in graphs:
            save_checkpoint(draft / bundle.CHECKPOINT, model)
        manifest = bundle.Manifest(
            config=model.config,
            extractor="onnx" if bundle.EXTRACTOR in graphs else "torch",
            plugin_inputs=hasattr(model.plugin, "inputs"),
            sha256={
                path.name: bundle.digest(path.read_bytes()) for path in sorted(draft.iterdir())
            },
            notice=notice if isinstance(notice, str) else None,
            match_graph=entry,
            record=model_record(model.config) | {"training": _plain(content.get("record"))},
        )
        (draft / bundle.MANIFEST).write_text(manifest.model_dump_json(indent=2) + "\n", "utf-8")
    in_onnx = bundle.EXTRACTOR in graphs
    return Exported(folder, in_onnx, difference, half_difference, engine_difference)


def _plain(value: object) -> object:
    """A checkpoint may hold tensors, or numbers that JSON has no form for."""
    return json.loads(json.dumps(value, default=str, skipkeys=True), parse_constant=lambda _: None)


def _is_one_file(output: Path) -> bool:
    return output.suffix.lower() == bundle.ONE_FILE and not output.is_dir()


@contextmanager
def _drafted(output: Path, checkpoint: Path) -> Iterator[Path]:
    """An empty folder that becomes the bundle if the block finishes."""
    if not _is_one_file(output):
        with atomic_folder(output, lambda: check_replaceable(output, checkpoint)) as draft:
            yield draft
        return
    with write_errors(output), TemporaryDirectory() as name:
        yield Path(name)
        members = {path.name: path.read_bytes() for path in sorted(Path(name).iterdir())}
        bundle.write_one_file(output, members)


def checked_match_graph(model: Dpfm) -> tuple[onnx.ModelProto, Trial] | None:
    """A bundle works without one, so a plugin that does not fit it costs only speed."""
    if not 0 < (model.config.geometry.resolution or 0) <= MOST_POINTS:
        return None
    try:
        trial = Trial(model)
        if problems := unsupported(graph := trial.graph()):
            raise DpfmError(f"TensorRT lacks {', '.join(problems)}")
    except Exception as error:  # the exporter raises whatever a plugin's code does
        _log.warning(
            "the whole match cannot be one graph (%s); what follows the head will run on the CPU",
            root_cause(error),
        )
        return None
    return graph, trial


def _check_support(model: Dpfm, graphs: gpu.Graphs, *, required: bool) -> None:
    plugins = {
        bundle.EXTRACTOR: f"extractor {model.config.extractor.name!r}",
        bundle.LOCAL: "the local level",
        bundle.HEAD: f"the head with {head_plugins(model.config)}",
    }
    for name, graph in graphs.items():
        if problems := unsupported(graph):
            message = f"{plugins[name]} uses what TensorRT lacks: {', '.join(problems)}"
            if required:
                raise DpfmError(message)
            _log.warning("%s; use the cpu or cuda device with this bundle", message)


def check_replaceable(folder: Path, checkpoint: Path) -> None:
    """Only an empty folder or an earlier bundle may be replaced."""
    if _is_one_file(folder):
        if folder.exists() and not bundle.is_one_file(folder):
            raise DpfmError(f"{folder}: is not a bundle; choose another name")
        return check_writable(folder, [checkpoint])
    if folder.exists():
        if not folder.is_dir():
            raise DpfmError(f"{folder}: is a file; a bundle is a folder or a .zip")
        if checkpoint.resolve().is_relative_to(folder.resolve()):
            raise DpfmError(f"{folder}: holds the checkpoint; choose another folder with -o")
        names = {path.name for path in folder.iterdir()}
        if _holds_own_checkpoint(folder):
            names.discard(bundle.CHECKPOINT)
        if names and not ({bundle.MANIFEST, bundle.HEAD} <= names <= _MEMBERS):
            raise DpfmError(f"{folder}: holds other files than a bundle's; choose another folder")
    check_writable(folder / bundle.MANIFEST)
    check_writable(f"{folder.resolve()}.part")  # the new folder is written beside the old


def _holds_own_checkpoint(folder: Path) -> bool:
    """An export put it there, as opposed to a user whose only copy it may be."""
    try:
        bundle.read_member(folder, bundle.read_manifest(folder), bundle.CHECKPOINT)
    except DpfmError:
        return False
    return True


def trial_surfaces(model: Dpfm) -> list[Surface]:
    """Four surfaces that differ in every count: two to trace with and two to check on."""
    geometry = model.config.geometry
    least = max(
        geometry.resolution or 0, 3 * geometry.eigenpairs, int(8 / geometry.attention_ratio)
    )
    surfaces = []
    for number, factor in enumerate([1.0, 1.3, 1.7, 1.15]):
        size = int(least * factor)
        samples = int(
            min(size * geometry.attention_ratio, geometry.attention_limit / (2 - number / 3))
        )
        changes = {"resolution": geometry.resolution and size, "attention_limit": samples}
        shape = blob(size + size // 2 * (number % 2), pose=0.1 * number, cut=number % 2 == 1)
        data = waves(shape, model.config.vertex_data)
        made = discretise(shape, geometry.model_copy(update=changes), vertex_data=data)
        surfaces.append(made.surface)
    return surfaces


def checked_graphs(
    model: Dpfm, surfaces: list[Surface]
) -> tuple[dict[str, onnx.ModelProto], float]:
    """Each graph by file name, and their largest difference from PyTorch."""
    head, difference = checked_head(model, surfaces)
    graphs = {bundle.HEAD: head}
    if model.local is not None:
        graphs[bundle.LOCAL], own = checked_local(model, surfaces)
        difference = max(difference, own)
    try:
        extractor = extractor_graph(model, *surfaces[:2])
    except Exception as error:  # the exporter raises whatever the plugin's code does
        _log.warning(
            "extractor %r cannot be exported (%s); the bundle runs it in PyTorch, so matching "
            "needs the [train] extra and the plugin",
            model.config.extractor.name,
            root_cause(error),
        )
        return graphs, difference
    difference = max(difference, check_extractor(model, extractor, surfaces))
    return {bundle.EXTRACTOR: extractor, **graphs}, difference


@torch.no_grad()
def checked_local(model: Dpfm, surfaces: list[Surface]) -> tuple[onnx.ModelProto, float]:
    patches = surfaces[2].vertex_data[PATCHES]
    expected = {"features": model.local_features(patches)}
    try:
        graph = local_graph(model, *surfaces[:2])
    except Exception as error:  # the exporter raises whatever the plugin's code does
        raise DpfmError(f"cannot export the local level: {root_cause(error)}") from error
    return graph, compare(graph, {PATCHES: model.tensor(patches)}, expected)


@torch.no_grad()
def check_extractor(model: Dpfm, graph: onnx.ModelProto, surfaces: list[Surface]) -> float:
    return max(
        compare(graph, model.extractor_inputs(surface), {"features": model.extract(surface)})
        for surface in surfaces[2:]
    )


@torch.no_grad()
def checked_head(model: Dpfm, surfaces: list[Surface]) -> tuple[onnx.ModelProto, float]:
    source, target = surfaces[3], surfaces[2]
    sides = model.head_input(source), model.head_input(target)
    expected = dict(zip(HeadOutput._fields, head_outputs(model.head(*sides)), strict=True))
    try:
        graph = head_graph(model, *surfaces[:2])
    except Exception as error:
        raise DpfmError(
            f"cannot export the head with {head_plugins(model.config)}: {root_cause(error)}"
        ) from error
    # An ill-conditioned solve magnifies rounding in PyTorch too: allow what it does to itself.
    nudged = (side._replace(features=side.features * (1 + 3e-7)) for side in sides)
    wobble = float((model.head(*nudged).fmap - expected["fmap"]).norm() / expected["fmap"].norm())
    tolerances = {"fmap": max(TOLERANCE, min(10 * wobble, 0.1))}
    return graph, compare(graph, head_feed(model, source, target), expected, tolerances)


def root_cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return first_line(error)
