"""What every command shares: the common flags, printing, and turning errors into exit codes."""

import argparse
import io
import json
import logging
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version  # slow to import, so only when asked

        print(f"dpfm-core {version('dpfm-core')}")
        parser.exit()


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a new flag must never make an old command line ambiguous.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )

    def add_version(self) -> None:
        self.add_argument("--version", action=_Version, nargs=0, help="print the version")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def add_common_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_subject_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-find-subject",
        dest="find_subject",
        action="store_false",
        help="do not set aside strays, floors, walls and clutter, nor merge a double wall",
    )


def add_label_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--label", help="what to take from a volume: a value, or a segment's name")


def printable(text: object) -> str:
    """Users' text with control characters shown as escapes, so it cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def report(args: argparse.Namespace, data: object, text: str) -> None:
    """The command's result on standard output: `data` with --json, else `text` unless --quiet."""
    if args.json:
        print(json.dumps(data, indent=2, allow_nan=False))
    elif not args.quiet:
        print(text)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[printable(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in cells
    )


def progress(args: argparse.Namespace, items: Iterable[T], total: int, unit: str) -> Iterable[T]:
    from dpfm_core.training.progress import Bar

    return Bar(items, total=total, unit=unit, disable=args.quiet)


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + printable(record.getMessage())


class _EachWarningOnce(logging.Filter):
    """A study would say the same of its template for every specimen."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new


def execute(
    program: str, args: argparse.Namespace, run: Callable[[argparse.Namespace], int]
) -> int:
    """Run a command with the `dpfm` logger on standard error and no traceback for a mistake."""
    from dpfm_core.errors import DpfmError

    if isinstance(sys.stdout, io.TextIOWrapper):  # redirected on Windows, it has a small code page
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines())
    log = logging.getLogger("dpfm")
    log.addHandler(handler)
    log.addFilter(once := _EachWarningOnce())  # a progress bar swaps the handler for its own
    level = log.level
    log.setLevel(logging.WARNING if args.quiet else logging.INFO)
    try:
        return run(args)
    except DpfmError as error:
        problem = str(error)
    except ModuleNotFoundError as error:
        if error.name not in {"torch", "lightning", "onnx", "onnxscript", "tensorboard"}:
            raise
        problem = f"this needs {error.name}: install dpfm-core with the [train] extra"
    except MemoryError:
        problem = "out of memory; a model with a working resolution needs far less"
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        log.removeHandler(handler)
        log.removeFilter(once)
        log.setLevel(level)
    print(f"{program}: error: {printable(problem)}", file=sys.stderr)
    return 2
