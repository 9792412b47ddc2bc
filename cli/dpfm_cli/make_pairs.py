"""`dpfm make-pairs`, and the flags that select from a dataset."""

import argparse
from typing import TYPE_CHECKING

from dpfm_cli.console import printable, progress, report

if TYPE_CHECKING:
    from dpfm_core.plugin.protocols import Dataset

SUMMARY = "make a dataset of cuts, holes or part-to-part pairs from shapes in correspondence"
EXAMPLES = """examples:
  dpfm make-pairs bodies -o cuts --kind cuts --count 200
  dpfm make-pairs faust -o holes --kind holes --include 'tr_reg_0[89]?' --rotate-and-scale
  dpfm make-pairs shrec16/cuts -o cp2p --kind cp2p --count 300"""


def add_dataset_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", metavar="DATASET", help="a folder of shapes with ground truth")
    group = parser.add_argument_group("dataset")
    group.add_argument(
        "--layout", default="auto", metavar="NAME", help="dataset plugin (default: recognise it)"
    )
    for flag, rule in (("include", "both"), ("exclude", "neither"), ("involving", "either")):
        group.add_argument(
            f"--{flag}",
            action="append",
            metavar="PATTERN",
            help=f"only pairs with {rule} of the shape names matching; repeatable",
        )
    group.add_argument(
        "--index-base", type=int, choices=[0, 1], help="first vertex in maps/ (default: 0)"
    )


def dataset_from(args: argparse.Namespace) -> "Dataset":
    from dpfm_core.config import Choice
    from dpfm_core.data.datasets import open_dataset

    names = ("include", "exclude", "involving", "index_base", "max_pairs")
    options = {name: value for name in names if (value := getattr(args, name, None)) is not None}
    choice = Choice.model_validate({"name": args.layout, "path": args.dataset, **options})
    return open_dataset(choice)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="a new folder")
    parser.add_argument(
        "--kind",
        choices=["cuts", "holes", "part-to-part", "whole", "cp2p"],
        default="cuts",
        help="cuts (default) and holes are part-to-full; cp2p pairs existing parts of one shape",
    )
    parser.add_argument("--count", type=int, default=100, help="how many pairs (default: 100)")
    parser.add_argument("--seed", type=int, default=0, help="for every random choice (default: 0)")
    parser.add_argument(
        "--rotate-and-scale",
        action="store_true",
        help="give every shape a random orientation and a scale between 0.1 and 10",
    )


def run(args: argparse.Namespace) -> int:
    from dpfm_core.data.make_pairs import make_pairs, write_pairs

    made = make_pairs(
        dataset_from(args),
        args.kind,
        count=args.count,
        seed=args.seed,
        rotate_and_scale=args.rotate_and_scale,
    )
    pairs, shapes = write_pairs(progress(args, made, args.count, "pair"), args.output)
    text = f"wrote {pairs} pairs of {shapes} shapes to {printable(args.output)}"
    report(args, {"output": args.output, "pairs": pairs, "shapes": shapes}, text)
    return 0
