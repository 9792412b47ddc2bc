"""The bundle format: what `dpfm-export` writes and the runtime reads."""

import hashlib
import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Literal

from dpfm_core.config import ModelConfig, Settings, validated
from dpfm_core.errors import DpfmError, first_line
from dpfm_core.storage.versions import require_version

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
EXTRACTOR = "extractor.onnx"
HEAD = "head.onnx"
LOCAL = "local.onnx"  # only for models with a local level
MATCH = "match.onnx"  # only for models at a working resolution
BATCH_AXIS = "batch"  # its one free size
CHECKPOINT = "model.pt"  # only where the extractor has to run in PyTorch
HALF = {EXTRACTOR: "extractor.fp16.onnx", HEAD: "head.fp16.onnx"}  # only from --fp16


class MatchGraphEntry(Settings):
    config: ModelConfig  # what it computes: the model's, with the refinements that it holds
    finishes: bool  # whether those are all, so that it ends with places and the confidence


class Manifest(Settings):
    format_version: int = FORMAT_VERSION
    config: ModelConfig
    extractor: Literal["onnx", "torch"]
    plugin_inputs: bool  # whether the extractor's plugin must be installed to compute its inputs
    sha256: dict[str, str]  # of each other file
    notice: str | None = None  # terms of use, from the checkpoint
    match_graph: MatchGraphEntry | None = None


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise DpfmError(
            f"{folder}: not a bundle, as it has no {MANIFEST}; make one with dpfm-export"
        )
    try:
        values = json.loads(_contained(folder, MANIFEST))
    except (ValueError, RecursionError) as error:
        raise DpfmError(f"{path}: damaged: {first_line(error)}") from error
    version = values.get("format_version") if isinstance(values, dict) else None
    require_version(version, FORMAT_VERSION, path)
    return validated(Manifest, values, path)


def check_is_checkpoint(path: Path) -> None:
    """Say what a file given as a model is instead, which needs no PyTorch."""
    if path.suffix == ".onnx" or path.name == MANIFEST:
        raise DpfmError(f"{path}: is one file of a bundle; give the bundle's folder")
    names, start = [], b""
    try:
        if path.is_file():
            with path.open("rb") as stream:
                start = stream.read(2)
    except OSError as error:
        raise DpfmError(f"{path}: cannot read: {error.strerror}") from error
    if start == b"PK":
        with suppress(Exception), zipfile.ZipFile(path) as archive:  # damage fails in many ways
            names = [Path(name).name for name in archive.namelist()]
    if "data.pkl" in names or start[:1] == b"\x80":  # PyTorch's archive, or its older pickle
        return
    if names or path.suffix in (".tar", ".gz", ".tgz", ".xz", ".7z"):
        raise DpfmError(f"{path}: is an archive; unpack it, and give the bundle's folder")
    raise DpfmError(f"{path}: not a checkpoint or a bundle's folder, or damaged")


def graph_name(manifest: Manifest, name: str, *, half: bool) -> str:
    """With `half`, the half-precision form of a graph where the bundle has one."""
    return HALF[name] if half and HALF.get(name) in manifest.sha256 else name


def read_member(folder: Path, manifest: Manifest, name: str) -> bytes:
    content = _contained(folder, name)
    if digest(content) != manifest.sha256.get(name):
        raise DpfmError(f"{folder / name}: damaged, or changed since the export; export it again")
    return content


def _contained(folder: Path, name: str) -> bytes:
    path = folder / name
    try:
        if not path.resolve().is_relative_to(folder.resolve()):
            raise DpfmError(f"{path}: is a link that leads out of the bundle; copy the file in")
        if path.exists() and not path.is_file():  # reading a pipe would never end
            raise DpfmError(f"{path}: is not an ordinary file")
        return path.read_bytes()
    except (OSError, RuntimeError) as error:  # the latter for a loop of links
        cause = getattr(error, "strerror", None) or first_line(error)
        raise DpfmError(f"{path}: cannot read: {cause}") from error
