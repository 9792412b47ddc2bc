"""A table that puts specimens into two groups."""

import logging
from collections.abc import Mapping, Sequence

from dpfm_core.errors import DpfmError
from dpfm_core.formats.parsing.text import quoted, read_text
from dpfm_core.formats.tables.sheets import as_typed, heading_words, parse_sheet
from dpfm_core.storage.files import PathLike
from dpfm_core.storage.names import comparable

_SPECIMEN = ("specimen", "name", "file", "filename", "file name", "shape", "id")
_NONE = ("", "na", "n/a", "nan")
_NAMED = 5


def _columns(cells: Sequence[str]) -> dict[str, int]:
    words = [*map(heading_words, cells)]
    own = next((words.index(each) for each in _SPECIMEN if each in words), None)
    if "group" in words:
        return {"specimen": own or 0, "group": words.index("group")}
    others = [at for at, word in enumerate(words) if word and at != own]
    return {"specimen": own, "group": others[0]} if own is not None and len(others) == 1 else {}


def read_groups(path: PathLike, files: Mapping[str, str]) -> dict[str, list[str]]:
    """Each group's specimens. A row may give a key of `files`, or its file name there."""
    sheet = parse_sheet(read_text(path), path, _columns, spaced=True)
    known = {comparable(key): name for name, file in files.items() for key in (file, name)}
    group_of: dict[str, str] = {}
    strangers = []
    for at, row in enumerate(sheet.rows):
        if sheet.columns:
            row = [[*row, *[""] * len(sheet.heading)][column] for column in sheet.columns.values()]
        elif len(row := row[0].rsplit(maxsplit=1) if len(row) == 1 else row) > 2:
            raise sheet.refusal(at, "has over two columns; head two of them specimen and group")
        label, group = (as_typed(cell.strip()) for cell in [*row, "", ""][:2])
        group = " ".join(group.split())  # a pasted space may be of another kind
        if (name := known.get(comparable(label))) is None:
            strangers += [label] * (at > 0 or bool(sheet.columns))  # or it is a heading
        elif group.lower() not in _NONE and group_of.setdefault(name, group) != group:
            raise sheet.refusal(at, f"puts {quoted(label)} into a second group")
    groups: dict[str, list[str]] = {}
    for name, group in group_of.items():
        groups.setdefault(group, []).append(name)
    if len(groups) != 2:
        listed = "".join(f", {quoted(each)}" for each in [*groups][:_NAMED])
        raise DpfmError(
            f"{path}: must put the specimens into two groups, but has {len(groups)}{listed}; each "
            f"row is a specimen, such as {quoted(next(iter(files)))}, and its group"
        )
    lost = [name for name in files if name not in group_of]
    for names, cause in (strangers, "no specimen is called"), (lost, "gives no group to"):
        if names:
            listed = ", ".join(map(quoted, names[:_NAMED])) + " and more" * (len(names) > _NAMED)
            logging.getLogger("dpfm").warning("%s: %s %s", path, cause, listed)
    return groups
