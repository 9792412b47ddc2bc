"""The bundle format: what `dpfm-export` writes and the runtime reads."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from dpfm_core.config import ModelConfig, Settings, validated
from dpfm_core.errors import DpfmError, first_line
from dpfm_core.storage.files import atomic_file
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
ONE_FILE = ".zip"
_MOST_RATIO, _ALWAYS_ALLOWED = 50, 2**26  # of a member in bytes; weights hardly shrink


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
    record: dict[str, Any] | None = None  # what made it; nothing depends on this


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def is_one_file(path: Path) -> bool:
    """Whether it is a zip of a bundle, which every function here takes in place of the folder."""
    with suppress(Exception):  # damage fails in many ways
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                return _root(archive) is not None
    return False


def _root(archive: zipfile.ZipFile) -> str | None:
    found = [name for name in archive.namelist() if name.rpartition("/")[2] == MANIFEST]
    return found[0].removesuffix(MANIFEST) if len(found) == 1 else None


def write_one_file(path: Path, members: Mapping[str, bytes]) -> None:
    with atomic_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():  # with no date, so equal bundles are equal files
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def manifest_digest(folder: Path) -> str:
    """It holds those of the other files."""
    return digest(_contained(folder, MANIFEST))


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not (path.is_file() or is_one_file(folder)):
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


def _unzipped(file: Path, name: str) -> bytes:
    try:
        with zipfile.ZipFile(file) as archive:
            entry = archive.getinfo(f"{_root(archive)}{name}")
            is_bounded = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            limit = max(_ALWAYS_ALLOWED, _MOST_RATIO * file.stat().st_size)
            if not is_bounded or entry.file_size > limit:
                raise ValueError("it may expand too far; if you trust the archive, unpack it")
            with archive.open(entry) as stream:
                return stream.read(entry.file_size + 1)  # with no size, all is inflated first
    except Exception as error:
        raise DpfmError(f"{file / name}: cannot read: {first_line(error)}") from error


def _contained(folder: Path, name: str) -> bytes:
    if folder.is_file():
        return _unzipped(folder, name)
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
