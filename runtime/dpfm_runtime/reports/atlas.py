"""The files of an atlas's folder."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from dpfm_core.atlas.model import Atlas
from dpfm_core.atlas.modes import Quality, inner_products, principal_modes, quality
from dpfm_core.errors import DpfmError
from dpfm_core.fitting.warp import Warp
from dpfm_core.formats.landmarks import write_landmarks, write_specimens
from dpfm_core.formats.mesh import RawMesh
from dpfm_core.formats.shapes import write_mesh
from dpfm_core.formats.space import space_note
from dpfm_core.formats.tables.sheets import key_cell, write_lines
from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_core.storage.names import fitting_stem, without_folders
from dpfm_core.storage.output_folder import OutputFolder
from dpfm_runtime.batches.sample import REFLECTION, Sample
from dpfm_runtime.batches.specimens import Specimen
from dpfm_runtime.batches.study import PAGE, Study
from dpfm_runtime.reports.atlas_page import Contrast, atlas_page

ATLAS, MEAN, FITS = "atlas.npz", "mean.ply", "fits"
_SCORES, _MODES, _TPS, _DIFFERENCE = "scores.csv", "modes.csv", "landmarks.tps", "difference.ply"
_DRAWN_MODES, _DEVIATIONS = 5, {"minus": -2, "plus": 2}
_ITEM = "atlas"  # all files of a folder are written again together


class AtlasFolder:
    """`suffix` is that of the mean's landmarks, if there are any."""

    def __init__(
        self, output: Path, specimens: Sequence[Specimen], suffix: str | None, has_groups: bool
    ) -> None:
        self._output, self._marks = output, suffix and f"mean{suffix}"
        names = [ATLAS, MEAN, _SCORES, _MODES, PAGE, *[_DIFFERENCE] * has_groups]
        self._names = {
            "": names + ([_TPS, self._marks] if self._marks else []),
            "aligned": [*map(_mesh_name, specimens)],
            "modes": [name for name, *_ in _mode_files(_DRAWN_MODES)],
        }

    @staticmethod
    def private_name(name: str) -> str:
        return f".dpfm/rounds/{name}"

    def _folder(self, name: str) -> OutputFolder:
        return OutputFolder(self._output / name, "atlas")

    @contextmanager
    def claimed(self, inputs: Sequence[PathLike]) -> Iterator[None]:
        with ExitStack() as stack:
            for folder, names in self._names.items():
                stack.enter_context(self._folder(folder).claimed({_ITEM: names}, inputs))
            yield

    def write(
        self,
        study: Study,
        specimens: Sequence[Specimen],
        sample: Sample,
        groups: Mapping[str, Sequence[str]],
        with_size: bool,
    ) -> None:
        template, output = study.templates.shapes[0], self._output
        products = inner_products(sample.shapes, sample.mean, sample.shares)
        modes = principal_modes(sample.shapes, sample.mean, products)
        measures, names = quality(products, modes), np.array([each.name for each in sample.used])
        atlas = Atlas(
            *(sample.mean, template.faces, modes.directions, modes.variances, names, modes.scores),
            *(sample.sizes, with_size, float(measures.generalisation[-1])),
        )
        contrast = _contrast(sample, names, groups, template.faces) if groups else None
        mesh = replace(RawMesh.of_triangles(sample.mean, atlas.faces), note=space_note(template))

        def save(name: str, vertices: np.ndarray, **values: np.ndarray) -> None:
            write_mesh(output / name, replace(mesh, vertices=vertices, attributes=values))

        with self._folder("aligned").writing(_ITEM, [*map(_mesh_name, sample.used)]):
            for each, points in zip(sample.used, sample.shapes, strict=True):
                save(f"aligned/{_mesh_name(each)}", points.astype(float))
        drawn = _mode_files(min(_DRAWN_MODES, len(atlas.variances)))
        with self._folder("modes").writing(_ITEM, [name for name, *_ in drawn]):
            for name, at, deviations in drawn:
                step = deviations * np.sqrt(atlas.variances[at])
                save(f"modes/{name}", sample.mean + step * atlas.modes[at])
        with self._folder("").writing(_ITEM, self._names[""]):
            atlas.save(output / ATLAS)
            save(MEAN, sample.mean)
            write_lines(output / _SCORES, _scores(specimens, sample, atlas, groups), ",")
            write_lines(output / _MODES, _modes(atlas, measures), ",")
            if contrast is not None:
                distance = length(contrast.second - contrast.first)
                save(_DIFFERENCE, sample.mean, outward=contrast.outward, distance=distance)
            if self._marks:
                _write_landmarks(study, sample, output / self._marks, output / _TPS)
            excluded = {k: without_folders(why, study.places) for k, why in sample.excluded.items()}
            page = atlas_page(atlas, measures, specimens, excluded, contrast)
            with atomic_file(output / PAGE) as stream:
                stream.write(page.encode(errors="replace"))


def _mesh_name(specimen: Specimen) -> str:
    return fitting_stem(specimen.name, ".ply") + ".ply"


def _mode_files(count: int) -> list[tuple[str, int, int]]:
    steps = _DEVIATIONS.items()
    return [(f"mode{at + 1}_{word}.ply", at, step) for at in range(count) for word, step in steps]


def _contrast(
    sample: Sample, names: np.ndarray, groups: Mapping[str, Sequence[str]], faces: np.ndarray
) -> Contrast:
    members = {group: np.isin(names, listed) for group, listed in groups.items()}
    for group, rows in members.items():
        if not rows.any():
            raise DpfmError(f"the group {group!r} has no whole shape that fits well")
    first, second = (
        sample.shapes.mean(axis=0, dtype=float, where=rows[:, None, None])
        for rows in members.values()
    )
    mesh = Mesh(sample.mean - sample.shares @ sample.mean, faces)
    normals = mesh.normals * (np.sign(mesh.cone_volumes.sum()) or 1)
    return Contrast(members, first, second, dot(second - first, normals))


def _scores(
    specimens: Sequence[Specimen], sample: Sample, atlas: Atlas, groups: Mapping[str, Sequence[str]]
) -> Iterator[list[str]]:
    """Every specimen has a row, and one that is not in the atlas has no figures."""
    headings = ["centroid_size", *(f"mode{at + 1}" for at in range(len(atlas.variances)))]
    yield ["specimen", *["group"] * bool(groups), "mirrored", "excluded", *headings]
    figures = dict(zip(atlas.names, np.column_stack([atlas.sizes, atlas.scores]), strict=True))
    group_of = {name: key_cell(group) for group, names in groups.items() for name in names}
    for each in specimens:
        row = [key_cell(each.name), *[group_of.get(each.name, "")] * bool(groups)]
        row.append("" if each.record is None else str(int(each.record.mirrored)))
        if each.name in figures:
            yield [*row, "", *(f"{value:.7g}" for value in figures[each.name])]
        else:
            yield [*row, key_cell(sample.excluded[each.name]), *[""] * len(headings)]


def _modes(atlas: Atlas, measures: Quality) -> Iterator[list[str]]:
    yield ["mode", "variance", *Quality._fields]
    rows = np.column_stack([atlas.variances, *(each[1:] for each in measures)])
    for number, row in enumerate(rows, 1):
        yield [str(number), *(f"{value:.7g}" for value in row)]


def _write_landmarks(study: Study, sample: Sample, on_mean: Path, table: Path) -> None:
    template, marks, sets = study.templates.shapes[0], study.templates.landmarks[0], []
    carried = marks.moved(Warp(template, sample.mean)(marks.points))
    mean = replace(template, vertices=sample.mean)
    write_landmarks(on_mean, replace(carried, specimen="mean"), mean, study.design.base)
    for each in sample.used:
        assert each.record is not None
        points = np.array([point or [np.nan] * 3 for point in each.record.points])
        points = points * (REFLECTION if each.record.mirrored else 1)
        sets.append(replace(marks.moved(points), specimen=each.name))
    write_specimens(table, sets)
