"""The public calls that fill a folder with results. What they need is imported when they run."""

import os
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpfm_core.errors import DpfmError
from dpfm_core.storage.files import PathLike
from dpfm_runtime.sides import Mirror, check_mirror

if TYPE_CHECKING:
    from dpfm_core.fitting.schedules import Stiffness
    from dpfm_runtime.batches.specimens import Specimen
    from dpfm_runtime.batches.study import Study
    from dpfm_runtime.batches.workers import Outcome


def match_pairs(
    pairs: PathLike | Iterable[tuple[PathLike, PathLike]],
    output: PathLike,
    *,
    precise: bool = False,
    aligned: bool = False,
    mirror: Mirror = "auto",
    executor: Executor | None = None,
    **options: Any,
) -> "list[Outcome]":
    """`dpfm match --pairs`, given pairs of paths or a file of them. `options` go to `Matcher`."""
    from dpfm_core.formats import read_pair_list
    from dpfm_runtime.batches import batch
    from dpfm_runtime.batches.workers import Workers

    check_mirror(mirror)
    if isinstance(pairs, str | os.PathLike):
        jobs = batch.plan(read_pair_list(pairs), Path(output), pairs)
    else:
        try:
            paths = [(Path(source), Path(target)) for source, target in pairs]
        except (TypeError, ValueError) as error:
            raise DpfmError("pairs: each must be a source's and a target's path") from error
        jobs = batch.plan(paths, Path(output), "pairs")
    return list(batch.run(jobs, Workers(options, executor), precise, aligned, mirror))


def register_folder(
    templates: PathLike | Iterable[PathLike],
    folder: PathLike,
    output: PathLike,
    *,
    landmarks: PathLike | Iterable[PathLike] = (),
    stiffness: "Stiffness" = "medium",
    base: int = 0,
    aligned: bool = False,
    ignore: PathLike | None = None,
    mirror: Mirror = "auto",
    hints: PathLike | None = None,
    sequence: bool = False,
    executor: Executor | None = None,
    **options: Any,
) -> "list[Outcome]":
    """`dpfm register TEMPLATE FOLDER`. `options` go to `Matcher`."""
    from dpfm_runtime.batches.registrar import Design
    from dpfm_runtime.batches.study import Study
    from dpfm_runtime.batches.workers import Workers
    from dpfm_runtime.reports.study import write_study

    check_mirror(mirror)
    if not (files := _paths(templates)):
        raise DpfmError("a study needs at least one template")
    design = Design(files, _paths(landmarks), Path(output), stiffness, base, aligned, ignore)
    study = Study(
        replace(design, label=options.get("label"), mirror=mirror, hints=hints, sequence=sequence)
    )
    with study.opened(Path(folder)) as found:
        specimens = list(study.run(found, Workers(options, executor)))
        write_study(study, specimens)
    return _outcomes(files[0], study, specimens)


def build_atlas(
    folder: PathLike,
    output: PathLike,
    *,
    template: PathLike | None = None,
    landmarks: PathLike | None = None,
    groups: PathLike | None = None,
    with_size: bool = False,
    base: int = 0,
    aligned: bool = False,
    mirror: Mirror = "auto",
    hints: PathLike | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> "list[Outcome]":
    """`dpfm atlas`. `options` go to `Matcher`."""
    from dpfm_runtime.batches.atlas import AtlasDesign, build
    from dpfm_runtime.batches.workers import Workers

    check_mirror(mirror)
    workers, reading = Workers(options, executor), options.keys() & {"label", "find_subject"}
    asked = Path(folder), Path(output), template, landmarks, groups, with_size, base
    design = AtlasDesign(*asked, aligned, mirror, hints, **{key: options[key] for key in reading})
    built = build(design, lambda work, items: list(work(items, workers)))
    return _outcomes(built.start, built.study, built.specimens)


def _outcomes(template: Path, study: "Study", specimens: "list[Specimen]") -> "list[Outcome]":
    from dpfm_runtime.batches.workers import Outcome

    return [
        Outcome(
            template,
            each.file,
            study.mesh_of(each),
            each.record.confidence if each.record else None,
            each.skipped,
            each.problem,
        )
        for each in specimens
    ]


def _paths(given: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | os.PathLike) else [*map(Path, given)]
