"""What a finished study was made from, so that `dpfm serve` can take it up again.

Paths are kept from the output folder, so a study may be moved along with its inputs.
"""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_core.storage.versions import require_version
from dpfm_runtime import models
from dpfm_runtime.batches.registrar import Design
from dpfm_runtime.batches.specimens import Specimen
from dpfm_runtime.models.auto import AUTO

_NAME = ".dpfm/study.json"
_FORMAT_VERSION = 1
_DECISIVE = "model", "find_subject", "refinements", "label"  # of `Matcher`'s options


@dataclass(frozen=True)
class StoredStudy:
    design: Design
    folder: Path  # of the specimens
    options: Mapping[str, Any]
    specimens: Sequence[Specimen]  # without their records, which are in the receipts
    left_out: dict[str, str]


def _with_model(options: Mapping[str, Any], place: Any) -> dict[str, Any]:
    kept = {name: options[name] for name in _DECISIVE if name in options}
    if kept.get("model") not in (None, AUTO, *models.built_in_models()):
        kept["model"] = os.path.join(".", place(kept["model"]))  # noqa: PTH118 (keeps the dot)
    return kept


def write_study_file(study: StoredStudy) -> None:
    root = os.path.realpath(study.design.output)

    def relative(path: PathLike) -> Path:
        whole = Path(os.path.realpath(Path(path).parent), Path(path).name)
        with suppress(ValueError):  # on another drive
            return Path(os.path.relpath(whole, root))
        return whole

    design = study.design.placed(relative)
    content = {
        "format_version": _FORMAT_VERSION,
        "design": {f.name: getattr(design, f.name) for f in fields(design) if f.name != "output"},
        "folder": relative(study.folder),
        "options": _with_model(study.options, relative),
        "specimens": [[each.name, each.file.name, each.problem] for each in study.specimens],
        "left_out": study.left_out,
    }
    with atomic_file(study.design.output / _NAME) as stream:
        stream.write(json.dumps(content, default=str).encode())


def read_study_file(output: Path) -> StoredStudy:
    if not (path := output / _NAME).is_file():
        advice = "run `dpfm register TEMPLATE FOLDER -o STUDY` first, or again if it is older"
        if (output / "fits" / _NAME).is_file():
            advice = f"an atlas's study is {output / 'fits'}"
        raise DpfmError(f"{output}: is not the folder of a finished study; {advice}")

    def placed(relative: PathLike) -> Path:
        return Path(os.path.normpath(Path(os.path.realpath(output), relative)))

    try:
        content = json.loads(read_bytes(path))
        require_version(content["format_version"], _FORMAT_VERSION, path)
        design = replace(Design(**content["design"], output=output).placed(placed), output=output)
        folder, options = placed(content["folder"]), _with_model(content["options"], placed)
        specimens = [
            Specimen(name, folder / file, problem=problem)
            for name, file, problem in content["specimens"]
        ]
        return StoredStudy(design, folder, options, specimens, dict(content["left_out"]))
    except (ValueError, KeyError, TypeError) as error:
        raise DpfmError(f"{path}: damaged; run the study's command again") from error
