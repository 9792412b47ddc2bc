"""`dpfm match`."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from dpfm_cli.batches import add_scheduler_flag, match_list, matcher_options
from dpfm_cli.console import add_label_flag, add_subject_flag, printable, report

if TYPE_CHECKING:
    from dpfm_runtime import Matcher

SUMMARY = "match two shapes, or a list of pairs"
EXAMPLES = """examples:
  dpfm match scan.ply body.obj
  dpfm match scan.ply body.obj -o match.npz -o match.png
  dpfm match part.off cat.off -m runs/cats/model.pt -o part.map
  dpfm match scan.ply body.obj --precise --hints hints.csv
  dpfm match --pairs pairs.tsv -o results"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", help="a mesh or point cloud, in any usual format")
    parser.add_argument("target", nargs="?", help="each source vertex gets a vertex of this shape")
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="OUT",
        help=".npz, .map, .ply, .png or .html; may be repeated (default: SOURCE_TARGET.npz and "
        ".html); with --pairs, a folder",
    )
    parser.add_argument(
        "--pairs", metavar="FILE", help="two paths on each line, parted by a tab or comma"
    )
    add_precise_flag(parser)
    add_hints_flag(parser)
    add_pose_flags(parser)
    add_matcher_flags(parser)
    add_scheduler_flag(parser)


def add_precise_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--precise", action="store_true", help="take the map from a registration: slower, and finer"
    )


def add_hints_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--hints",
        metavar="FILE",
        help="known pairs: a source and a target vertex on each line; for a study, a folder with "
        "NAME.csv for shape NAME",
    )


def add_pose_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--aligned", action="store_true", help="the shapes are in one frame already: keep to it"
    )
    parser.add_argument(
        "--mirror",
        default="auto",
        choices=["auto", "never", "always"],
        help="match the source's mirror image, as for a left and a right bone (default: auto, "
        "which does when that is clearly better)",
    )


def add_refinements_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--refinements",
        metavar="LIST",
        help="in place of the model's own: consistency,bend or '{name: zoomout, step: 5}' or none",
    )


def add_matcher_flags(parser: argparse.ArgumentParser, cache: bool = True) -> None:
    parser.add_argument(
        "-m", "--model", help="a built-in name, bundle or checkpoint (default: auto)"
    )
    parser.add_argument("-j", "--jobs", type=int, help="cores to use (default: all)")
    parser.add_argument(
        "--device",
        default="auto",
        choices=["auto", "cpu", "cuda", "tensorrt"],
        help="where the network runs (default: auto)",
    )
    if cache:
        parser.add_argument("--no-cache", action="store_true", help="do not keep operators on disk")
    else:
        parser.set_defaults(no_cache=True)
    add_label_flag(parser)
    add_subject_flag(parser)
    add_refinements_flag(parser)


def run(args: argparse.Namespace) -> int:
    from dpfm_core import DpfmError

    if args.pairs is None and args.target is not None:
        if args.scheduler is not None:
            raise DpfmError("--scheduler shares out a list of pairs, so it needs --pairs")
        return _match_one(args)
    if args.pairs is None or args.source is not None:
        raise DpfmError("give either SOURCE and TARGET, or --pairs FILE")
    if len(args.output) != 1:
        raise DpfmError("--pairs needs one output folder: add -o DIR")
    if args.hints:
        raise DpfmError("--hints belong to one pair, so they cannot go with --pairs")
    return match_list(args)


def matcher_from(args: argparse.Namespace) -> "Matcher":
    from dpfm_runtime import Matcher

    return Matcher(**matcher_options(args))


def _match_one(args: argparse.Namespace) -> int:
    from dpfm_runtime.results.match import check_output
    from dpfm_runtime.results.summary import match_summary

    stem = f"{Path(args.source).stem}_{Path(args.target).stem}"
    outputs = args.output or unused_names(stem, [".npz", ".html"])
    for output in outputs:
        check_output(output, filter(None, [args.source, args.target, args.hints, args.model]))
    matcher = matcher_from(args)
    match = matcher.match(
        args.source,
        args.target,
        hints=args.hints,
        precise=args.precise,
        aligned=args.aligned,
        mirror=args.mirror,
    )
    for output in outputs:
        match.save(output)
    data = match_summary(match) | {"device": matcher.device, "outputs": outputs}
    source, target = data["source_overlap"], data["target_overlap"]
    text = (
        f"confidence {match.confidence:.2f}; {source:.0%} of the source's vertices and "
        f"{target:.0%} of the target's are in the overlap; ran on {matcher.device}\n"
        f"wrote {printable(', '.join(outputs))}"
    )
    report(args, data, text)
    return 0


def unused_names(stem: str, suffixes: list[str]) -> list[str]:
    """The user named no output, so nothing of theirs may be replaced."""
    from dpfm_core.storage.names import numbered

    number = 1
    while True:
        names = [numbered(stem + suffix, number) for suffix in suffixes]
        if not any(map(os.path.lexists, names)):
            return names
        number += 1
