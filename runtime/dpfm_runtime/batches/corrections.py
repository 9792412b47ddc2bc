"""What a person has put right on one specimen of a study. Every run reads it as an input."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from pydantic import BaseModel, FiniteFloat, ValidationError

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks.points import parse_json
from dpfm_core.formats.parsing.text import read_text
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import atomic_file
from dpfm_core.storage.names import fitting_stem
from dpfm_core.storage.versions import require_version
from dpfm_runtime.results.provenance import Fingerprint

FOLDER = "corrections"
_FORMAT_VERSION = 1
_MOST_BYTES = 1 << 24
_log = logging.getLogger("dpfm")


class Correction(BaseModel):
    format_version: int = _FORMAT_VERSION
    # By `landmark_keys`, in the specimen's coordinates; None marks one as missing.
    landmarks: dict[str, tuple[FiniteFloat, FiniteFloat, FiniteFloat] | None] = {}
    hints: list[tuple[int, int]] | None = None  # in place of any in the study's folder of hints
    template: Fingerprint | None = None  # what they were made on
    specimen: Fingerprint | None = None

    @classmethod
    def read(cls, path: Path, template: Shape, specimen: Shape) -> Self:
        """As much as still holds for these shapes."""
        if not path.is_file():
            return cls()
        content = parse_json(read_text(path, _MOST_BYTES), str(path))
        version = content.get("format_version") if isinstance(content, dict) else None
        require_version(version, _FORMAT_VERSION, path)
        try:
            stored = cls.model_validate(content)
        except ValidationError as error:
            raise DpfmError(f"{path}: damaged: it does not hold corrections") from error
        if stored.specimen and not stored.specimen.fits(specimen):
            _log.warning("%s: is not used, since %s has changed", path, specimen.name)
            return cls()
        if stored.hints is not None and stored.template and not stored.template.fits(template):
            _log.warning("%s: its hints are not used, since the template has changed", path)
            stored.hints = None
        return stored

    def write(self, path: Path, template: Shape, specimen: Shape) -> None:
        self.template, self.specimen = Fingerprint.of(template), Fingerprint.of(specimen)
        with atomic_file(path) as stream:
            stream.write(self.model_dump_json(indent=1).encode())


def correction_file(output: Path, specimen: str) -> Path:
    return output / FOLDER / f"{fitting_stem(specimen, '.json')}.json"


def landmark_keys(names: Sequence[str]) -> list[str]:
    """Names outlast a change of order. One that is empty or repeated goes by its row."""
    return [n if n and names.count(n) == 1 else f"#{row}" for row, n in enumerate(names, 1)]
