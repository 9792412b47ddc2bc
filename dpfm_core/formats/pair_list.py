"""Lists of shapes to match: a tab-separated pair of paths a line."""

import os
import unicodedata
from pathlib import Path

from dpfm_core.errors import DpfmError
from dpfm_core.formats.text import quoted, read_text
from dpfm_core.storage.files import PathLike

MAX_LIST_BYTES = 2**28


def _unquoted(cell: str) -> str:
    if len(cell) >= 2 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"').strip()
    return cell


def _located(cell: str, folder: Path) -> Path:
    # Lists travel between systems: Windows writes backslashes, and macOS splits accents off.
    slashed = os.path.expanduser(cell.replace("\\", "/"))  # noqa: PTH111 (Path's can raise)
    for spelling in (cell, slashed, *(unicodedata.normalize(f, slashed) for f in ("NFC", "NFD"))):
        for candidate in (Path(spelling), folder / spelling):
            if os.path.exists(candidate):  # noqa: PTH110 (Path's can raise)
                return candidate
    return Path(cell)


def read_pair_list(path: PathLike) -> list[tuple[Path, Path]]:
    """Relative paths are looked for in the working directory, then in the list's folder.

    A path found in neither is returned as written, so that a batch can go on past it.
    """
    pairs: list[tuple[Path, Path]] = []
    folder = Path(path).parent
    for number, line in enumerate(read_text(path, MAX_LIST_BYTES).split("\n"), 1):
        cells = [cell for part in line.split("\t") if (cell := _unquoted(part.strip()))]
        if not cells or line.lstrip().startswith("#"):
            continue
        if len(cells) != 2:
            raise DpfmError(
                f"{path}: line {number}: expected two paths with a tab between them, "
                f"found {len(cells)} in {quoted(line)}"
            )
        heading = [] if pairs else [cell.lower() for cell in cells]
        if heading == ["target", "source"]:
            raise DpfmError(f"{path}: line {number}: the source column must come first")
        if heading != ["source", "target"]:
            pairs.append((_located(cells[0], folder), _located(cells[1], folder)))
    if not pairs:
        raise DpfmError(f"{path}: is empty: it lists no pairs")
    return pairs
