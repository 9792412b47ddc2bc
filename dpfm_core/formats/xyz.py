"""XYZ point clouds: a table with a point a row."""

import numpy as np

from dpfm_core.formats.mesh import RawMesh, as_colours
from dpfm_core.formats.tables import table_rows


def _named(table: np.ndarray, names: list[str], *keys: str) -> np.ndarray | None:
    if len(names) != table.shape[1] or not set(keys) <= set(names):
        return None
    return table[:, [names.index(key) for key in keys]]


def _colours(table: np.ndarray, names: list[str]) -> np.ndarray | None:
    for keys in (("r", "g", "b"), ("red", "green", "blue")):
        if (found := _named(table, names, *keys)) is not None:
            return found
    # Unnamed columns may as well be normals, which never pass 1.
    extra = table[:, 3:]
    if (
        not names
        and extra.shape[1] == 3
        and extra.max() > 1
        and (extra == extra.astype("u1")).all()
    ):
        return extra
    return None


def read_xyz(data: bytes, name: str, attributes: bool) -> RawMesh:
    names, rows = table_rows(data, name)
    if len(rows) > 1 and rows.widths[0] == 1:  # some programs put the number of points first
        stated = rows.values[:1]
        rows.refuse(stated != len(rows) - 1, f"claims {stated[0]:g} points, not {len(rows) - 1}")
        rows = rows[1:]
    rows.refuse(rows.widths < 3, "a point needs 3 coordinates, not {width}")
    table = rows.table()
    points = _named(table, names, "x", "y", "z")
    mesh = RawMesh(table[:, :3] if points is None else points)
    if attributes and (colours := _colours(table, names)) is not None:
        mesh.attributes["colours"] = as_colours(colours)
    return mesh
