"""What the commands that work through many shapes share, and `dpfm match --pairs`."""

import argparse
import logging
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from dpfm_cli.console import printable, progress, report

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from dpfm_runtime.batches.specimens import Specimen
    from dpfm_runtime.batches.workers import Workers

T = TypeVar("T")
U = TypeVar("U")
_log = logging.getLogger("dpfm")


def add_scheduler_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="share many shapes out on this Dask cluster; --jobs is then for each task (default 1)",
    )


def matcher_options(args: argparse.Namespace) -> dict[str, Any]:
    from dpfm_core import DpfmError

    if args.jobs is not None and args.jobs < 1:
        raise DpfmError(f"--jobs must be at least 1, not {args.jobs}")
    return {
        "model": args.model,
        "device": args.device,
        "cache": not args.no_cache,
        "threads": args.jobs,
        "find_subject": args.find_subject,
        "refinements": args.refinements,
        "label": args.label,
    }


@contextmanager
def _executor_at(address: str | None) -> "Iterator[Executor | None]":
    from dpfm_core.errors import DpfmError, first_line

    if address is None:
        yield None
        return
    if not address.strip():  # such as a shell variable that is not set
        raise DpfmError("--scheduler needs an address, such as tcp://HOST:8786")
    try:
        from distributed import Client
    except ImportError as error:
        raise DpfmError(
            "--scheduler needs Dask: install dpfm-core with the [dask] extra"
        ) from error
    # It logs tracebacks on a lost scheduler, which is reported in one line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, set_as_default=False)
    except Exception as error:  # a bad address fails in many ways
        raise DpfmError(f"{address}: cannot reach a Dask scheduler: {first_line(error)}") from error
    with client:
        if not client.nthreads():
            _log.info("%s: has no workers yet; waiting for them", address)
        yield client.get_executor(pure=False)


def run_batch(
    args: argparse.Namespace,
    run: Callable[[Sequence[T], "Workers"], Generator[U, None, None]],
    items: Sequence[T],
    unit: str,
) -> list[U]:
    """On the workers that the flags name, with a progress bar."""
    from tqdm.contrib.logging import logging_redirect_tqdm

    from dpfm_runtime.batches.workers import Workers

    options = matcher_options(args)
    with _executor_at(args.scheduler) as executor:
        running = run(items, Workers(options, executor))
        with closing(running), logging_redirect_tqdm([_log]):
            return list(progress(args, running, len(items), unit))


def report_failures(specimens: "Sequence[Specimen]") -> list[dict[str, str]]:
    """Each on standard error, and as it goes into the JSON."""
    from dpfm_runtime.batches.workers import without_path

    failed = [(each.file, each.problem) for each in specimens if each.problem]
    for file, problem in failed:
        print(printable(f"failed: {file}: {without_path(problem, file)}"), file=sys.stderr)
    return [{"shape": str(file), "cause": problem} for file, problem in failed]


def match_list(args: argparse.Namespace) -> int:
    from dpfm_core.formats import read_pair_list
    from dpfm_runtime.batches import batch
    from dpfm_runtime.batches.workers import without_path

    folder = Path(args.output[0])
    jobs = batch.plan(read_pair_list(args.pairs), folder, args.pairs)
    outcomes = run_batch(
        args,
        partial(batch.run, precise=args.precise, aligned=args.aligned, mirror=args.mirror),
        jobs,
        "pair",
    )
    failures = [each for each in outcomes if each.problem]
    matched = [each for each in outcomes if not each.problem and not each.skipped]
    for each in failures:
        cause = without_path(str(each.problem), each.source, "the source: ")
        cause = without_path(cause, each.target, "the target: ")
        print(printable(f"failed: {each.source} -> {each.target}: {cause}"), file=sys.stderr)
    data = {
        "matched": len(matched),
        "skipped": sum(each.skipped for each in outcomes),
        "device": ", ".join(sorted({each.device for each in outcomes if each.device})) or "none",
        "confidence": {each.output.name: each.confidence for each in matched},
        "failed": [
            {"source": str(each.source), "target": str(each.target), "cause": each.problem}
            for each in failures
        ],
    }
    text = (
        f"matched {len(matched)} on {data['device']}, skipped {data['skipped']} finished "
        f"earlier, failed {len(failures)}; the results are in {printable(folder)}"
    )
    report(args, data, text)
    return 2 if failures else 0
