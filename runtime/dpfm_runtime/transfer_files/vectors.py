"""`dpfm transfer --vectors`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.moved import whole_mesh, write_moved
from dpfm_core.formats.shapes import is_shape_name
from dpfm_core.geometry.shape import Shape
from dpfm_core.rigging.filling import Footing, carried_offsets
from dpfm_core.rigging.overlay import Overlay
from dpfm_core.rigging.retarget import turned_offsets
from dpfm_core.rigging.rig import Morph, RiggedMesh, as_one_skin
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_runtime.transfer_files.fitting import write_receiver
from dpfm_runtime.transfer_files.reading import VertexData, read_vertex_data
from dpfm_runtime.transfer_files.writing import write_vertex_data

_AXES = ("dx", "dy", "dz")
_MANY = (".csv", ".txt", ".npy", ".glb")  # outputs with room for several vectors a vertex


class VectorTransfer:
    """Made before the match, so that bad input is refused at once."""

    def __init__(
        self, giver: Shape, receiver: Shape, path: PathLike, paths: Sequence[PathLike]
    ) -> None:
        table = np.ma.filled(read_vertex_data(path, "vectors").values, np.nan)
        table = table - giver.vertices if is_shape_name(path) else table
        self._vectors = np.split(np.nan_to_num(table), table.shape[1] // 3, axis=1)
        self._giver, self._receiver, self._name = giver, receiver, Path(path).stem
        for each in paths:
            if len(self._vectors) > 1 and Path(each).suffix.lower() not in _MANY:
                cause = f"has room for one vector a vertex; write {', '.join(_MANY)}"
                raise DpfmError(f"{each}: {cause}")

    def write(self, overlay: Overlay, paths: Sequence[PathLike]) -> np.ndarray:
        """Returns which of the receiver's vertices (n,) did not have to be filled in."""
        turned = turned_offsets(self._vectors, self._giver, overlay.moved, overlay.mirrored)
        vectors = carried_offsets(turned, footing := Footing.of(overlay))
        endings = [f"_{at}" for at in range(len(vectors))] if len(vectors) > 1 else [""]
        columns, receiver = [axis + end for end in endings for axis in _AXES], self._receiver
        table = np.hstack(vectors)
        for path in paths:
            if (suffix := Path(path).suffix.lower()) == ".npy":
                with atomic_file(path) as stream:
                    np.save(stream, table)
            elif suffix in (".csv", ".txt"):
                data = VertexData("values", columns, np.ma.array(table))
                write_vertex_data(path, data, receiver, footing.is_sure)
            elif suffix == ".glb":
                self._write_morphs(path, [self._name + end for end in endings], vectors)
            else:
                marks = dict(zip(columns, table.T, strict=True), in_overlap=footing.is_sure)
                write_moved(path, receiver, receiver.vertices + table, marks, onto=receiver)
        return footing.is_sure

    def _write_morphs(self, path: PathLike, names: list[str], vectors: list[np.ndarray]) -> None:
        """Beside the receiver's own, except that they replace any of the same name."""
        mesh = whole_mesh(self._receiver)
        own = as_one_skin(mesh.rig()) if mesh.rig else RiggedMesh.bare(self._receiver)
        morphs = {each.name: each for each in [*own.morphs, *map(Morph, names, vectors)]}
        rig = replace(own, morphs=[*morphs.values()])
        write_receiver(path, replace(mesh, rig=lambda: rig), self._receiver)
