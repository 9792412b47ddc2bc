"""`dpfm atlas`."""

import argparse
import logging
from pathlib import Path

from dpfm_cli.batches import add_scheduler_flag, report_failures, run_batch
from dpfm_cli.console import printable, report
from dpfm_cli.match import add_matcher_flags

SUMMARY = "find the mean of a folder of shapes, and how they vary"
EXAMPLES = """examples:
  dpfm atlas femurs -o atlas
  dpfm atlas skulls -o atlas --template a.ply --landmarks a.mrk.json --groups strains.csv
  dpfm register atlas/atlas.npz fragment.ply -o whole.ply"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="shapes of one kind, in one unit")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="a folder")
    parser.add_argument(
        "--template", metavar="FILE", help="the mesh to start from (default: the most typical)"
    )
    parser.add_argument(
        "--landmarks", metavar="FILE", help="on the template; without one, on DIR/mean.ply"
    )
    parser.add_argument(
        "--base",
        type=int,
        choices=[0, 1],
        default=0,
        help="the number of the first vertex in landmark files (default: 0)",
    )
    parser.add_argument(
        "--groups", metavar="FILE", help="a specimen and its group on each line; two groups"
    )
    parser.add_argument("--with-size", action="store_true", help="keep size in the modes")
    parser.add_argument(
        "--hints", metavar="FOLDER", help="with NAME.csv for shape NAME: known pairs of vertices"
    )
    parser.add_argument(
        "--aligned", action="store_true", help="the shapes are in one frame already: keep to it"
    )
    parser.add_argument(
        "--mirror",
        default="auto",
        choices=["auto", "never"],
        help="never, if all shapes are of one side (default: auto)",
    )
    add_matcher_flags(parser)
    add_scheduler_flag(parser)


def run(args: argparse.Namespace) -> int:
    from dpfm_runtime.batches.atlas import AtlasDesign, build
    from dpfm_runtime.batches.study import PAGE
    from dpfm_runtime.reports.atlas import ATLAS

    output = Path(args.output)
    names = "template", "landmarks", "groups", "with_size", "base", "label", "find_subject"
    asked = {name: getattr(args, name) for name in (*names, "aligned", "mirror", "hints")}
    design = AtlasDesign(Path(args.folder), output, **asked)
    built = build(design, lambda work, items: run_batch(args, work, items, "shape"))
    failed = report_failures(built.specimens)
    fitted = [each for each in built.specimens if each.record]
    excluded = {s.name: built.excluded[s.name] for s in fitted if s.name in built.excluded}
    for name, reason in excluded.items():
        logging.getLogger("dpfm").warning("%s is not in the atlas: %s", name, reason)
    mirrored = [each.name for each in fitted if each.record and each.record.mirrored]
    data = {
        "used": len(fitted) - len(excluded),
        "skipped": sum(each.skipped for each in fitted),
        "excluded": excluded,
        "mirrored": mirrored,
        "failed": failed,
        "left_out": built.study.left_out,
        "template": str(built.start),
        "atlas": str(output / ATLAS),
        "page": str(output / PAGE),
    }
    text = (
        f"an atlas of {data['used']} shapes; {len(mirrored)} mirrored, {len(excluded)} excluded, "
        f"{len(failed)} failed; open {printable(output / PAGE)}"
    )
    report(args, data, text)
    return 2 if failed else 0
