"""The `dpfm` command.

Each subcommand is a module with SUMMARY, EXAMPLES, `add_arguments(parser)` and `run(args)`. Its
heavy imports stay inside `run`, so that help is instant.
"""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from dpfm_cli.console import Parser, add_common_flags, execute

_COMMANDS = [
    "demo",
    "match",
    "register",
    "atlas",
    "transfer",
    "serve",
    "eval",
    "bench",
    "data",
    "adapt",
    "train",
    "make-pairs",
    "plugins",
    "doctor",
]
_EXAMPLES = """examples:
  dpfm demo
  dpfm match scan.ply body.obj -o match.npz -o match.html
  dpfm COMMAND --help"""


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="dpfm",
        description="Find which point is which on two 3D shapes, whole or partial, in any pose.",
        epilog=_EXAMPLES,
    )
    parser.add_version()
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"dpfm_cli.{name.replace('-', '_')}")
        command = commands.add_parser(
            name, help=module.SUMMARY, description=module.SUMMARY, epilog=module.EXAMPLES
        )
        module.add_arguments(command)
        add_common_flags(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    return execute("dpfm", args, args.run)


def program() -> int:
    """`main` as a process of its own, where collecting garbage among the imports is time lost."""
    gc.set_threshold(100_000)
    # Or pydantic would read every installed package's metadata, for plugins that observe it.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    code = main()
    gc.freeze()
    return code


if __name__ == "__main__":
    sys.exit(program())
