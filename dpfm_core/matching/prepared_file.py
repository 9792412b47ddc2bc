"""A `Prepared` as one .npz: the shape, its file's content, and what preparing it gave."""

import io
import json
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dpfm_core.config import GeometryConfig
from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.npy import parse_npy
from dpfm_core.formats.parsing.archives import open_zip, read_member
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.formats.shapes import own_file
from dpfm_core.geometry.shape import Shape
from dpfm_core.preparation.discretise import PREPARATION_VERSION, Discretised, discretise
from dpfm_core.storage.files import PathLike, atomic_file, check_writable
from dpfm_core.storage.streams import in_memory, is_content, is_file, is_path, suffix_for
from dpfm_core.storage.versions import require_version

FORMAT_VERSION = 1
_HEAD = "prepared"  # one JSON text


def write_prepared(to: Any, shape: Shape, made: Discretised, settings: str) -> None:
    content = b""
    with own_file(shape), suppress(DpfmError):
        content = read_bytes(shape.name) if is_file(shape.name) else b""
    head = {
        "format_version": FORMAT_VERSION,
        "preparation": PREPARATION_VERSION,
        "settings": settings,
        "name": Path(shape.name).name,
    }
    members: dict[str, Any] = {
        _HEAD: json.dumps(head),
        "content": np.frombuffer(content, np.uint8),
        "vertices": shape.vertices,
        "faces": shape.faces,
    }
    members |= {} if shape.normals is None else {"normals": shape.normals}
    members |= {f"data.{name}": values for name, values in shape.vertex_data.items()}
    members |= {f"made.{name}": values for name, values in made.to_arrays().items()}
    if is_path(to):
        check_writable(to, [shape.name])
        with atomic_file(to) as stream:
            np.savez(stream, **members)
    else:
        suffix_for(to, None, ".npz")
        np.savez(draft := io.BytesIO(), **members)
        to.write(draft.getvalue())


def read_prepared(file: PathLike | BinaryIO | bytes) -> tuple[Shape, Discretised, str]:
    """The last is the digest of its settings."""
    if is_content(file):
        held = in_memory(file, "the prepared shape")
        data, name = held.getvalue(), held.name
    else:
        data, name = read_bytes(str(file)), str(file)
    archive = open_zip(data, name)
    if f"{_HEAD}.npy" not in archive.namelist():
        raise DpfmError(f"{name}: is not a saved Prepared")
    stored = {
        each.removesuffix(".npy"): parse_npy(read_member(archive, each, name), name)
        for each in archive.namelist()
    }

    def group(start: str) -> dict[str, np.ndarray]:
        return {k.removeprefix(start): v for k, v in stored.items() if k.startswith(start)}

    try:
        head = json.loads(stored[_HEAD].item())
        require_version(head["format_version"], FORMAT_VERSION, name)
        arrays = stored["vertices"], stored["faces"], head["name"], stored.get("normals")
        shape = Shape(*arrays, group("data."), content=stored["content"].tobytes())
        if head["preparation"] != PREPARATION_VERSION:
            # Another release's arrays may mean something else. These only give its repairs.
            return shape, discretise(shape, GeometryConfig()), ""
        return shape, Discretised.from_arrays(group("made.")), head["settings"]
    except (KeyError, ValueError, TypeError) as error:
        raise DpfmError(f"{name}: damaged: it does not hold a prepared shape") from error
