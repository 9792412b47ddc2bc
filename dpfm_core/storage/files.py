"""Writing files so that a kill or a full disk leaves the old content or the new, never half."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dpfm_core.errors import DpfmError

PathLike = str | os.PathLike[str]


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.part")


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DpfmError(f"{path}: cannot write: {error.strerror or error}") from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A binary stream whose content replaces `path` only if the block finishes."""
    final = Path(os.path.realpath(path))
    draft = _beside(final)
    with _writing(path):
        try:
            final.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(final)
        finally:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """An empty folder that replaces `path` only if the block finishes.

    The caller decides beforehand whether an existing `path` may be replaced.
    """
    final = Path(os.path.realpath(path))
    draft, old = _beside(final), _beside(final)
    with _writing(path):
        try:
            draft.mkdir(parents=True)
            yield draft
            if final.exists():
                final.rename(old)
            try:
                draft.rename(final)
            except OSError:
                if old.exists():
                    old.rename(final)
                raise
            shutil.rmtree(old, ignore_errors=True)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Fail now, before any work, if the file `path` cannot be written or is one of `inputs`."""
    final = Path(path)
    with _writing(path):
        if final.is_dir():
            raise DpfmError(f"{path}: cannot write: it is a folder")
        if final.exists() and any(Path(each).exists() and final.samefile(each) for each in inputs):
            raise DpfmError(f"{path}: refusing to overwrite an input; choose another output name")
        folder = next(parent for parent in final.absolute().parents if parent.exists())
        probe = _beside(folder / final.name)
        probe.touch()
        probe.unlink()
