"""The files of `dpfm transfer`: per-vertex data, landmarks, rigs and textures, read and written."""

from collections.abc import Iterable
from pathlib import Path

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks import LANDMARK_SUFFIXES, read_landmarks, write_landmarks
from dpfm_core.storage.files import PathLike, check_writable
from dpfm_runtime.transfer_files.carrying import carry_vertex_data
from dpfm_runtime.transfer_files.landmarks import carry_landmarks
from dpfm_runtime.transfer_files.reading import VertexData, read_vertex_data
from dpfm_runtime.transfer_files.writing import write_vertex_data

__all__ = [
    "SUFFIXES",
    "VertexData",
    "carry_landmarks",
    "carry_vertex_data",
    "check_transfer_output",
    "read_landmarks",
    "read_vertex_data",
    "write_landmarks",
    "write_vertex_data",
]

# The first of each is the default.
SUFFIXES = {
    "labels": (".csv", ".txt", ".ply", ".vtp", ".glb"),
    "values": (".csv", ".txt", ".ply", ".vtp", ".glb"),
    "colours": (".ply", ".csv", ".txt", ".vtp", ".glb", ".obj", ".off"),
    "uv": (".obj", ".ply", ".csv", ".txt", ".vtp", ".glb"),
    "rig": (".glb",),
    "texture": (".glb", ".obj", ".ply", ".png"),
    "vectors": (".csv", ".txt", ".npy", ".glb", ".obj", ".ply", ".vtp", ".off"),
    "landmarks": (*LANDMARK_SUFFIXES, ".html"),
}


def check_transfer_output(path: PathLike, kind: str, inputs: Iterable[PathLike]) -> None:
    if not Path(path).name.lower().endswith(SUFFIXES[kind]):
        raise DpfmError(f"{path}: {kind} can be written as {', '.join(SUFFIXES[kind])}")
    check_writable(path, inputs)
