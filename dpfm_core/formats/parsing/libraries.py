"""Calling other projects' readers."""

import importlib
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dpfm_core.errors import DpfmError, first_line


def optional_library(module: str, what: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise DpfmError(
            f'{name}: reading {what} needs {module}: pip install "dpfm-core[formats]"'
        ) from error


@contextmanager
def library_errors(what: str, name: str) -> Iterator[None]:
    """On a damaged file a library may raise anything; a Rust panic is not even an Exception."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (DpfmError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = "".join(filter(str.isprintable, first_line(error)))
        raise DpfmError(f"{name}: is damaged, or is not {what}: {cause}") from error


@contextmanager
def temporary_copy(data: bytes, suffix: str) -> Iterator[str]:
    """For a library that reads only paths. The data may have come out of an archive."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (path := Path(folder) / f"shape{suffix}").write_bytes(data)
        yield str(path)
