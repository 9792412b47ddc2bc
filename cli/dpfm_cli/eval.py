"""`dpfm eval`."""

import argparse
import logging
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from dpfm_cli.console import add_subject_flag, progress, report, table
from dpfm_cli.make_pairs import add_dataset_arguments, dataset_from
from dpfm_cli.match import add_precise_flag, add_refinements_flag

if TYPE_CHECKING:
    from dpfm_core.plugin.protocols import Dataset
    from dpfm_runtime.reports.evaluation import Evaluation
    from dpfm_runtime.reports.methods import Model, Peer

SUMMARY = "score models, or results saved by any tool, against a dataset's ground truth"
EXAMPLES = """examples:
  dpfm eval pfarm
  dpfm eval shrec16/cuts -m model.pt -m other.pt --report report.html
  dpfm eval shrec16/cuts -r their-maps --results-base 1 --json"""


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-m",
        "--model",
        action="append",
        default=[],
        help="a built-in name, bundle, checkpoint or baseline:NAME; repeatable (default: auto)",
    )
    parser.add_argument(
        "-r",
        "--results",
        action="append",
        default=[],
        metavar="DIR",
        help="a folder of SOURCE_TARGET.npz, .map, .txt or .vts; repeatable",
    )
    parser.add_argument(
        "--results-base",
        type=int,
        choices=[0, 1],
        help="first vertex in text results: 0 for .map unless given, required for .txt and .vts",
    )
    parser.add_argument("--device", default="auto", help="where models run, as in `dpfm match`")
    add_precise_flag(parser)
    add_refinements_flag(parser)
    add_subject_flag(parser)
    parser.add_argument("--max-pairs", type=int, metavar="N", help="score N evenly spread pairs")
    parser.add_argument(
        "--samples",
        type=int,
        default=1000,
        metavar="N",
        help="measure the error on about N vertices of each pair; 0 for all (default: 1000)",
    )


def check_method_arguments(args: argparse.Namespace) -> None:
    from dpfm_core.errors import DpfmError

    if args.samples < 0:
        raise DpfmError("--samples must be 0 or more")
    if args.refinements is not None and args.results and not args.model:
        raise DpfmError("--refinements apply to models, and saved results are finished; add -m")


def loaded_methods(
    args: argparse.Namespace, **more: Any
) -> "list[Callable[[Dataset], Model | Peer]]":
    from dpfm_runtime.reports.methods import load_method

    options = {name: getattr(args, name) for name in ("device", "refinements", "find_subject")}
    names = args.model or ([] if args.results else [None])
    return [load_method(name, args.precise, **options, **more) for name in names]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser)
    add_method_arguments(parser)
    parser.add_argument("--per-pair", action="store_true", help="also print a row for each pair")
    parser.add_argument(
        "--report", metavar="PATH", help="write plots to this .html file, or to PATH/report.html"
    )


def run(args: argparse.Namespace) -> int:
    check_method_arguments(args)
    if not args.report:
        _score(args)
        return 0
    from dpfm_runtime.reports.page import claimed_report

    with claimed_report(args.report, args.model) as write:
        page = write(args.dataset, *_score(args))
    logging.getLogger("dpfm").info("wrote %s", page)
    return 0


def _score(args: argparse.Namespace) -> "tuple[Dataset, Sequence[Evaluation]]":
    from dpfm_core.data.datasets import check_dataset
    from dpfm_core.errors import DpfmError
    from dpfm_runtime.reports import evaluation
    from dpfm_runtime.reports.saved import Saved

    dataset = dataset_from(args)
    pairs = dataset.pairs()
    saved = [Saved(dataset, folder, args.results_base, args.precise) for folder in args.results]
    models = [method(dataset) for method in loaded_methods(args)]
    if not check_dataset(dataset, progress(args, pairs, len(pairs), "check")):
        raise DpfmError(f"{args.dataset}: some pairs have no ground truth to score against")
    scored = evaluation.evaluate(
        dataset, [*models, *saved], progress(args, pairs, len(pairs), "pair"), args.samples
    )
    tables = [evaluation.pair_table(scored)] if args.per_pair else []
    text = "\n\n".join(table(*each) for each in [*tables, evaluation.overall_table(scored)])
    report(args, {"dataset": args.dataset, **evaluation.as_json(scored)}, text)
    return dataset, scored
