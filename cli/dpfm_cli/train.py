"""`dpfm train`."""

import argparse
from pathlib import Path

from dpfm_cli.console import printable, report

SUMMARY = "train a model, or resume or fine-tune one"
EXAMPLES = """examples:
  dpfm train my_shapes -o runs/mine
  dpfm train my_scans --config finetune --set init=human
  dpfm train shrec16/train/cuts --config shrec16_cuts --set validation.data=shrec16/val/cuts
  dpfm train --config human --set max_minutes=60

Run the same command again to resume."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="?", help="a folder of shapes; its layout is recognised")
    parser.add_argument("-c", "--config", default="default", help="a preset or a YAML file")
    parser.add_argument("-o", "--output", help="the run's folder (default: runs/CONFIG)")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a setting, such as model.fmap.mask=slanted; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    from dpfm_core import DpfmError, train
    from dpfm_core.formats.tables.yaml_file import parse_yaml

    overrides = {}
    for setting in args.set:
        key, equals, value = setting.partition("=")
        if not (key and equals):
            raise DpfmError(f"--set {setting}: write it as KEY=VALUE")
        is_pattern = value.startswith("*")  # YAML would take it for an alias
        overrides[key] = value if is_pattern else parse_yaml(f"v: {value}", f"--set {setting}")["v"]
    output = args.output or Path("runs") / Path(args.config).stem
    result = train(args.data, output, config=args.config, overrides=overrides, quiet=args.quiet)
    if not result.main_process:
        return 0
    figures = "".join(f", {name} {value:.2f}" for name, value in result.validation.items())
    state = "finished" if result.finished else "paused"
    text = (
        f"{state} at step {result.step}; the best model is {printable(result.checkpoint)}, "
        f"from step {result.best_step}{figures}"
    )
    data = {name: getattr(result, name) for name in ("step", "best_step", "finished", "validation")}
    data["checkpoint"] = str(result.checkpoint)
    report(args, data, text)
    return 0
