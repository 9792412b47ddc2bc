"""`dpfm adapt`."""

import argparse
import math
from pathlib import Path

from dpfm_cli.console import printable, report

SUMMARY = "improve the general model on your own unlabelled shapes"
EXAMPLES = """examples:
  dpfm adapt my_bones -o bones
  dpfm match fragment.ply femur.ply -m bones

Writes the bundle MODEL and the checkpoint MODEL.pt. Needs the [train] extra."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="two or more shapes, whole or partial")
    parser.add_argument("-o", "--output", metavar="MODEL", required=True, help="the new model")
    parser.add_argument(
        "-m", "--model", default="general", help="a built-in name or checkpoint to start from"
    )
    parser.add_argument(
        "--minutes", type=float, default=10, help="about how long to take (default: 10)"
    )


def run(args: argparse.Namespace) -> int:
    from dpfm_core import DpfmError
    from dpfm_core.storage.files import check_writable, exclusive
    from dpfm_core.training.adapt import adapt, may_replace
    from dpfm_core.training.api import checkpoint_of
    from dpfm_export import export
    from dpfm_export.bundling import check_replaceable

    if not 0 < args.minutes < math.inf:
        raise DpfmError(f"--minutes must be above 0, not {args.minutes:g}")
    bundle = Path(str(Path(args.output)).removesuffix(".pt"))
    checkpoint = Path(f"{bundle}.pt")
    check_replaceable(bundle, checkpoint)
    check_writable(checkpoint, [checkpoint_of(args.model)])
    with exclusive(checkpoint):
        if checkpoint != Path(args.output) and not may_replace(checkpoint, bundle):
            raise DpfmError(
                f"{checkpoint}: is not from an earlier `dpfm adapt`; choose another name, or "
                f"replace it with -o {checkpoint}"
            )
        result = adapt(
            args.folder, checkpoint, start=args.model, minutes=args.minutes, quiet=args.quiet
        )
        export(checkpoint, bundle)
    before, after = ("none" if e is None else f"{e:.2f}" for e in (result.before, result.after))
    verdict = "" if result.improved else "; that is no better, so the starting weights are kept"
    lines = [
        f"trained for {result.steps} steps on {result.shapes} shapes",
        f"round-trip error {before} before and {after} after{verdict}",
        f"wrote {checkpoint} and {bundle}; match with -m {bundle}",
    ]
    data = vars(result) | {"checkpoint": str(checkpoint), "bundle": str(bundle)}
    report(args, data, "\n".join(map(printable, lines)))
    return 0
