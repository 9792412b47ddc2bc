"""Reading and writing users' files. Vertex order is always kept; bad input raises DpfmError."""

from typing import Any

from dpfm_core.errors import DpfmError
from dpfm_core.formats.moved import write_moved
from dpfm_core.formats.parsing.text import read_text
from dpfm_core.formats.shapes import (
    SHAPE_SUFFIXES,
    as_shape,
    check_shape_output,
    read_shape,
    read_vertex_attributes,
    writable_suffixes,
)
from dpfm_core.formats.tables.indices import read_indices, write_indices
from dpfm_core.formats.tables.numbers import read_table
from dpfm_core.formats.tables.pair_list import read_pair_list
from dpfm_core.formats.writers import write_obj, write_off, write_ply
from dpfm_core.storage.files import PathLike

__all__ = [
    "SHAPE_SUFFIXES",
    "as_shape",
    "check_shape_output",
    "read_indices",
    "read_pair_list",
    "read_shape",
    "read_table",
    "read_text",
    "read_vertex_attributes",
    "read_yaml",
    "writable_suffixes",
    "write_indices",
    "write_moved",
    "write_obj",
    "write_off",
    "write_ply",
]

MAX_YAML_BYTES = 2**22


def read_yaml(path: PathLike) -> dict[str, Any]:
    """A file of `name: value` settings. No tag builds an object, and a repeated key is refused."""
    from dpfm_core.formats.tables.yaml_file import parse_yaml  # matching never needs PyYAML

    settings = parse_yaml(read_text(path, MAX_YAML_BYTES), path)
    if settings is None:
        raise DpfmError(f"{path}: is empty: it has no settings")
    if not isinstance(settings, dict):
        raise DpfmError(f"{path}: expected lines of `name: value`, with a space after the colon")
    return settings
