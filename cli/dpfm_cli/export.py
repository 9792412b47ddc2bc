"""The `dpfm-export` command."""

import argparse
import sys
from collections.abc import Sequence

from dpfm_cli.console import Parser, add_common_flags, execute, printable, report

_EXAMPLES = """examples:
  dpfm-export runs/mine/model.pt -o mine
  dpfm-export shrec_cuts.pth --config shrec16_cuts -o cuts
  dpfm-export runs/mine/model.pt -o mine --tensorrt --fp16"""


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="dpfm-export",
        description="Turn a checkpoint into an ONNX bundle that matches without PyTorch.",
        epilog=_EXAMPLES,
    )
    parser.add_version()
    parser.add_argument("checkpoint", help="a .pt file from dpfm train, or the authors' .pth")
    parser.add_argument(
        "-o", "--output", help="the bundle's folder, or NAME.zip (default: the checkpoint's name)"
    )
    parser.add_argument(
        "--config",
        help="for the DPFM authors' checkpoints: shrec16_cuts, shrec16_holes, faust, scape or "
        "their YAML file",
    )
    parser.add_argument(
        "--tensorrt", action="store_true", help="also build this GPU's engines, into the cache"
    )
    parser.add_argument(
        "--fp16", action="store_true", help="add half-precision graphs, which TensorRT then uses"
    )
    add_common_flags(parser)
    return execute("dpfm-export", parser.parse_args(argv), _run)


def _run(args: argparse.Namespace) -> int:
    from dpfm_export import export

    result = export(
        args.checkpoint, args.output, config=args.config, tensorrt=args.tensorrt, fp16=args.fp16
    )
    text = f"wrote {printable(result.bundle)}; it agrees with PyTorch to {result.difference:.0e}"
    if result.fp16_difference is not None:
        text += f"\nits half-precision graphs agree to {result.fp16_difference:.0e}"
    if result.tensorrt_difference is not None:
        text += f"\nthe engines are in the cache and agree to {result.tensorrt_difference:.0e}"
    report(args, vars(result) | {"bundle": str(result.bundle)}, text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
