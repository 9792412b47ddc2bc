"""One template, or several, registered onto every shape in a folder."""

import logging
import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dpfm_core.errors import DpfmError
from dpfm_core.formats.moved import write_side_files
from dpfm_core.storage.files import PathLike
from dpfm_core.storage.names import readable, without_folders
from dpfm_core.storage.output_folder import file_digest, key_of
from dpfm_runtime.batches import older_folders
from dpfm_runtime.batches.registrar import Design, Registrar, Templates
from dpfm_runtime.batches.sequence import Follower, natural_order
from dpfm_runtime.batches.specimens import Specimen, find_specimens
from dpfm_runtime.batches.study_file import StoredStudy, write_study_file
from dpfm_runtime.batches.workers import Workers, without_path
from dpfm_runtime.matcher import Matcher

TABLE, SPREADS, SUMMARY, PAGE = "landmarks.csv", "spread.csv", "summary.csv", "index.html"
RESERVED = [Path(name).stem for name in (TABLE, SPREADS, SUMMARY)]
_REPORTS, _MATERIALS = "/reports", "/materials"  # items that no specimen can be called
_NAMED = 10  # of the files left out for one reason; the page has them all


class Study:
    """What goes into the output folder, and when. The meshes come from the first template."""

    def __init__(self, design: Design) -> None:
        if design.sequence and len(design.templates) > 1:
            raise DpfmError("a sequence takes one template, but there are several")
        if design.ignore and len(design.templates) > 1:
            raise DpfmError("--ignore names the vertices of one template, but there are several")
        self.design, self.templates = design, Templates.read(design)
        self.left_out: dict[str, str] = {}
        self._shapes = Path()  # their folder
        self._options: Mapping[str, Any] = {}  # the matcher's
        self._folder, self._reports = design.folder, [SUMMARY, PAGE]
        self._reports += [TABLE] * bool(design.landmarks) + [SPREADS] * (len(design.templates) > 1)

    @contextmanager
    def opened(self, folder: Path, accounted: Sequence[PathLike] = ()) -> Iterator[list[Specimen]]:
        """The specimens in `folder`, with the output held for them. Run and report inside.

        No warning says that the `accounted` paths are left out.
        """
        design, output, self._shapes = self.design, self.design.output, folder
        if os.path.realpath(output) == os.path.realpath(folder):
            raise DpfmError(f"{output}: holds the shapes; choose another folder for the results")
        inputs: list[PathLike] = [*design.templates, *design.landmarks]
        inputs += [design.ignore] if design.ignore else []
        accounted = [*inputs, *accounted, output, design.hints or output]
        specimens, self.left_out = find_specimens(folder, RESERVED, accounted)
        if design.sequence:
            specimens.sort(key=natural_order)
        self._check_hints(specimens)
        self._name_left_out(folder)
        inputs += [each.file for each in specimens]
        items = {each.name: self.templates.outputs_of(each) for each in specimens}
        items |= {_REPORTS: self._reports, _MATERIALS: []}
        older = older_folders.study_files(output)
        with self._folder.claimed(items, inputs, older.__contains__):
            yield specimens
            self._folder.keep_only(items, inputs, older)
            older_folders.forget_study(output)

    def _check_hints(self, specimens: Sequence[Specimen]) -> None:
        if (folder := self.design.hints) is None:
            return
        check_hints_folder(folder)
        used = {self.design.hints_of(each.name) for each in specimens}
        files = {
            each for each in Path(folder).glob("[!.]*") if each.suffix in (".csv", ".tsv", ".txt")
        }
        if unused := sorted(each.name for each in files - used):
            logging.getLogger("dpfm").warning(
                "%s: no shape takes its hints from %s", folder, ", ".join(unused[:_NAMED])
            )

    def _name_left_out(self, folder: Path) -> None:
        reason_of = self.left_out.__getitem__
        for reason, group in groupby(sorted(self.left_out, key=reason_of), reason_of):
            names = [*group]
            more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
            logging.getLogger("dpfm").warning(
                "%s: left out %s%s: %s", folder, ", ".join(names[:_NAMED]), more, reason
            )

    def run(
        self, specimens: Sequence[Specimen], workers: Workers
    ) -> Generator[Specimen, None, None]:
        """Each specimen in turn, with its record or its problem."""
        if (in_turn := self.design.sequence) and workers.executor is not None:
            raise DpfmError(
                "each frame of a sequence waits for the last, so it cannot be shared out"
            )
        self._options = workers.options
        looks, kind = self._write_materials(), Follower if in_turn else Registrar
        setup: Callable[[Matcher], Registrar] = partial(kind, self.templates, looks)
        if workers.executor is not None:  # each worker reads the templates for itself
            setup = partial(_registrar, self.design.placed(workers.path), looks)
        # A task that is run again finds its own result, which no earlier run made.
        begun = [self._folder.has_begun(each.name) for each in specimens]
        sent = [replace(each, file=workers.path(each.file)) for each in specimens]
        reports_hold = True
        with closing(workers.run(setup, sent, _failed, in_turn=in_turn)) as results:
            for result, given, earlier in zip(results, specimens, begun, strict=True):
                if reports_hold and (result.rewritten or not (result.skipped and earlier)):
                    self._folder.clear(_REPORTS, self._reports)  # in case this run is stopped
                    reports_hold = False
                if result.problem:
                    self._folder.withdraw(given.name, self.templates.outputs_of(given))
                yield replace(result, file=given.file, skipped=result.skipped and earlier)

    def resume(self, stored: StoredStudy) -> None:
        """Be as that study was when it ended."""
        self._shapes, self._options, self.left_out = stored.folder, stored.options, stored.left_out

    def registrar(self, matcher: Matcher) -> Registrar:
        """For single specimens of a study that is no sequence. Hold the output folder."""
        return Registrar(self.templates, self._write_materials(), matcher)

    def remember(self, specimens: Sequence[Specimen]) -> None:
        """Keep what `resume` needs."""
        told = [replace(s, problem=s.problem and self._told(s.problem, s)) for s in specimens]
        write_study_file(StoredStudy(self.design, self._shapes, self._options, told, self.left_out))

    def _told(self, problem: str, specimen: Specimen) -> str:
        return without_folders(readable(without_path(problem, specimen.file)), self.places)

    @cached_property
    def places(self) -> set[Path]:
        """The folders that its messages may name."""
        design, model = self.design, self._options.get("model")
        files = [*design.templates, *design.landmarks, design.ignore, design.hints, model]
        return {self._shapes, design.output, *(Path(each).parent for each in files if each)}

    def _write_materials(self) -> str:
        """The files that all meshes share. Returns a digest of all they take from the template."""
        template, name = self.templates.shapes[0], f"template{self.templates.suffixes[0]}"
        with TemporaryDirectory() as trial:
            content = write_side_files(Path(trial, name), template)
            beside = {path.name: file_digest(path) for path in sorted(Path(trial).iterdir())}
        key, output = key_of(content, beside), self.design.output
        is_inside = os.path.realpath(Path(template.name).parent) == os.path.realpath(output)
        if not is_inside and self._folder.finished(_MATERIALS, key) is None:
            with self._folder.writing(_MATERIALS, [], key, True):
                if beside:
                    write_side_files(output / name, template)
        return key

    def writing_reports(self) -> AbstractContextManager[None]:
        return self._folder.writing(_REPORTS, self._reports)

    def mesh_of(self, specimen: Specimen) -> Path:
        return self.design.output / self.templates.outputs_of(specimen)[0]

    def picture_of(self, specimen: Specimen) -> Path:
        return self.design.output / self.templates.outputs_of(specimen)[-1]


def check_hints_folder(folder: PathLike | None) -> None:
    if folder is not None and not Path(folder).is_dir():
        raise DpfmError(f"{folder}: a study's hints are a folder, with NAME.csv for shape NAME")


def _registrar(design: Design, looks: str, matcher: Matcher) -> Registrar:
    return Registrar(Templates.read(design), looks, matcher)


def _failed(specimen: Specimen, cause: str) -> Specimen:
    return replace(specimen, problem=cause)
