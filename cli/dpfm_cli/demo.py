"""`dpfm demo`."""

import argparse
from pathlib import Path

from dpfm_cli.console import printable, report

SUMMARY = "match two generated people and two animals, and draw the results"
EXAMPLES = """examples:
  dpfm demo
  dpfm demo -o /tmp/demo"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="dpfm-demo", help="a folder (default: dpfm-demo)")


def run(args: argparse.Namespace) -> int:
    from dpfm_runtime.demo import run_demo

    result = run_demo(Path(args.output))
    scan, body, labels, picture, page, *_, animal_picture, _ = map(printable, result.files)
    text = (
        "Matched a partial scan to a whole body of another build, pose, orientation and unit.\n"
        f"error {result.error:.1f} (mean distance from the truth; 1 is about 1.3 cm), "
        f"overlap IoU {result.overlap_iou:.0f}, confidence {result.confidence:.2f}\n"
        f"Matched a part of an animal to another animal: error {result.animal_error:.1f}\n"
        f"Look at {picture} and {animal_picture}, or open {page} in a browser. Then try:\n"
        f"  dpfm match {scan} {body}\n"
        f"  dpfm transfer {scan} {body} --labels {labels}"
    )
    report(args, vars(result) | {"files": list(map(str, result.files))}, text)
    return 0
