"""`dpfm bench`."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dpfm_cli.console import progress, report, table
from dpfm_cli.eval import add_method_arguments, check_method_arguments, loaded_methods

if TYPE_CHECKING:
    from dpfm_core.plugin.protocols import Dataset
    from dpfm_runtime.reports.saved import Saved
    from dpfm_runtime.reports.tables import Figures

SUMMARY = "compare models, baselines and saved results on several sets, or time them"
EXAMPLES = """examples:
  dpfm bench femurs teeth -m auto -m baseline:cpd -o table.csv -o table.tex
  dpfm bench my-pairs -m mine -r their-maps
  dpfm bench scan.ply body.obj --speed -m mine --device cuda"""
_TIMED_PAIRS = 5
_log = logging.getLogger("dpfm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sets", nargs="+", metavar="SET", help="a dataset's folder, or a name from `dpfm data list`"
    )
    add_method_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="TABLE",
        help=".csv, .md, .tex or .html; repeatable. A rerun reuses the pairs that are done",
    )
    parser.add_argument("--fresh", action="store_true", help="measure every pair again")
    parser.add_argument(
        "--details", action="store_true", help="also show how good the warnings are, and more"
    )
    parser.add_argument(
        "--speed",
        action="store_true",
        help="only time the methods; a set may then be unlabelled, or two or more shape files",
    )


def run(args: argparse.Namespace) -> int:
    from dpfm_runtime.reports import comparison, speed, tables

    check_method_arguments(args)
    for path in args.output:
        tables.check_table_output(path, [*args.sets, *args.model])
    if args.speed:
        columns, rows = speed.SPEED, _timed(args)
    else:
        columns, rows = comparison.USUAL + comparison.DETAILS * args.details, _scored(args)
    heading, *body = tables.cells(columns, rows)
    for path in args.output:
        tables.write_figures(path, columns, rows)
        _log.info("wrote %s", path)
    report(args, {"rows": rows}, table(heading, body))
    return 0


def _datasets(given: list[str], max_pairs: int | None) -> "dict[str, Dataset]":
    """A folder comes before a set of the same name."""
    from dpfm_core.config import Choice
    from dpfm_core.data.datasets import open_dataset
    from dpfm_core.data.public.catalogue import expanded, open_set
    from dpfm_core.errors import DpfmError

    found, options = {}, {} if max_pairs is None else {"max_pairs": max_pairs}
    for each in given:
        if Path(each).is_file():
            raise DpfmError(f"{each}: is a file; give a folder, or with --speed only shape files")
        if Path(each).is_dir():
            found[each] = open_dataset(Choice(name="auto", path=each, **options))
        else:
            found |= {name: open_set(name, **options) for name in expanded(each)}
    return found


def _saved(args: argparse.Namespace, folder: str, name: str, sets: "dict[str, Dataset]") -> "Saved":
    """Pairs of different sets may share their names, so each set has a folder of its own."""
    from dpfm_core.errors import DpfmError
    from dpfm_runtime.reports.saved import Saved

    own = Path(folder, Path(name).resolve().name)
    if sum(Path(each).resolve().name == own.name for each in sets) > 1:
        raise DpfmError(f"{own}: would hold the results of two sets; score them one at a time")
    place = own if len(sets) > 1 or own.is_dir() else folder
    saved = Saved(sets[name], place, args.results_base, args.precise)
    saved.name = folder
    return saved


@contextmanager
def _without_remarks() -> Iterator[None]:
    """The table counts the warnings."""
    level = _log.level
    _log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        _log.setLevel(level)


def _scored(args: argparse.Namespace) -> "list[Figures]":
    from dpfm_core.storage.cache import Cache
    from dpfm_runtime.reports.comparison import compared
    from dpfm_runtime.reports.evaluation import evaluate

    sets = _datasets(args.sets, args.max_pairs)
    pairs = {name: dataset.pairs() for name, dataset in sets.items()}
    saved = {name: [_saved(args, folder, name, sets) for folder in args.results] for name in sets}
    methods, scored = loaded_methods(args, cold=True), {}
    store = Cache(Path(args.output[0]).parent / ".dpfm" / "bench") if args.output else None
    for name, dataset in sets.items():
        with _without_remarks():
            scored[name] = evaluate(
                dataset,
                [*(method(dataset) for method in methods), *saved[name]],
                progress(args, pairs[name], len(pairs[name]), "pair"),
                args.samples,
                keep_going=True,
                store=store,
                fresh=args.fresh,
            )
        for each in scored[name]:
            if causes := list(each.unanswered.values()):
                _log.warning("%s: no answer on %d pairs, such as %s", name, len(causes), causes[0])
    if reused := sum(len(each.reused) for row in scored.values() for each in row):
        _log.info("reused %d results of an earlier run; --fresh measures them again", reused)
    return compared(scored)


def _timed(args: argparse.Namespace) -> "list[Figures]":
    from dpfm_core.errors import DpfmError
    from dpfm_runtime.reports.speed import LooseFiles, timings

    if args.results:
        raise DpfmError("--speed times models and baselines, and not saved results")
    sets: dict[str, Dataset]
    if len(args.sets) > 1 and Path(args.sets[0]).is_file():
        sets = {args.sets[-1]: LooseFiles(args.sets)}
    else:
        sets = _datasets(args.sets, _TIMED_PAIRS if args.max_pairs is None else args.max_pairs)
    methods, rows = loaded_methods(args, cold=True), []
    with _without_remarks():
        for name, dataset in sets.items():
            for method in methods:
                pairs = progress(args, dataset.pairs(), len(dataset.pairs()), "pair")
                rows.append(timings(name, dataset, method(dataset), pairs, args.precise))
    return rows
