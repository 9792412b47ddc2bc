"""`dpfm serve`."""

import argparse
import gc
import os
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from dpfm_cli.batches import matcher_options
from dpfm_cli.console import report
from dpfm_cli.match import add_matcher_flags

SUMMARY = "match and fit over HTTP, with a page to check and correct results in"
EXAMPLES = """examples:
  dpfm serve --open
  dpfm serve study
  DPFM_TOKEN=secret dpfm serve --host 0.0.0.0 --port 8000

  curl -F source=@scan.ply -F target=@body.obj http://127.0.0.1:8000/v1/match"""
_EXTRA = {"fastapi", "starlette", "uvicorn", "python_multipart"}
_GC_THRESHOLD = 700  # Python's own; the other commands end too soon to need one


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", nargs="?", type=Path, metavar="STUDY", help="a study's output folder, to correct"
    )
    parser.add_argument("--open", action="store_true", help="open the page in a browser")
    parser.add_argument("--port", type=int, help="0 takes any that is free (default: 8000)")
    parser.add_argument("--host", help="any but loopback needs a token (default: 127.0.0.1)")
    parser.add_argument("--token", help="what clients must show (default: $DPFM_TOKEN, if set)")
    parser.add_argument(
        "--allow-host",
        action="append",
        metavar="NAME",
        help="another name that clients call it by, such as a proxy's; may be repeated",
    )
    for flag, kind, meaning in [
        ("--workers", int, "requests at work at once (default: one a core, up to 4)"),
        ("--queue", int, "requests that may wait; any more get 503 (default: 16)"),
        ("--max-upload-mb", float, "a larger request gets 413 (default: 200)"),
        ("--store-mb", float, "memory for uploaded shapes (default: 1000)"),
    ]:
        parser.add_argument(flag, type=kind, metavar="N", help=meaning)
    add_matcher_flags(parser, cache=False)


def run(args: argparse.Namespace) -> int:
    from dataclasses import fields

    from dpfm_core import DpfmError

    try:
        import python_multipart  # noqa: F401 (FastAPI would miss it only later)

        from dpfm_runtime.server.running import Server, ServerSettings
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA:
            raise
        raise DpfmError('this needs a web server: pip install "dpfm-core[serve]"') from error

    args.token = args.token or os.environ.get("DPFM_TOKEN") or None
    given = {each.name: getattr(args, each.name) for each in fields(ServerSettings)}
    settings = ServerSettings(**{name: each for name, each in given.items() if each is not None})
    server = Server(settings, matcher_options(args))
    ending = "?token=TOKEN" if args.token else ""
    report(args, {"url": server.url}, f"open {server.url}{ending} in a browser; Ctrl+C stops it")
    sys.stdout.flush()
    if args.open:
        import webbrowser

        webbrowser.open(server.url + ending.replace("TOKEN", quote(args.token or "", safe="")))
    gc.freeze()
    gc.set_threshold(_GC_THRESHOLD)
    with suppress(KeyboardInterrupt):
        server.run()
    return 0
