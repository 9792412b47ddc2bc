"""`dpfm plugins`."""

import argparse
import json
import sys
from typing import Any

from dpfm_cli.console import printable, report

SUMMARY = "list the installed plugins with their options, or check one"
EXAMPLES = """examples:
  dpfm plugins
  dpfm plugins --check mask:resolvent loss:nce
  dpfm plugins --check dataset:maps --set path=my_shapes"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="extend",
        nargs="+",
        default=[],
        metavar="KIND:NAME",
        help="test shapes, values, gradients and export; needs the [train] extra",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="OPTION=VALUE",
        help="an option of the one plugin being checked; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    from dpfm_core import DpfmError

    if args.set and len(args.check) != 1:
        raise DpfmError("--set needs --check with exactly one plugin")
    problems = _check(args) if args.check else _list(args)
    for problem in problems:
        print(f"dpfm: error: {printable(problem)}", file=sys.stderr)
    return 2 if problems else 0


def _list(args: argparse.Namespace) -> list[str]:
    from dpfm_core.plugin.registry import HOOKS, registry

    plugins = [entry.description() for kind in HOOKS for entry in registry.entries(kind)]
    problems = registry.problems()
    lines = []
    for plugin in plugins:
        lines.append("{kind}:{name} ({origin})".format(**plugin))
        options = "  ".join(_option(*each) for each in plugin["options"].items())
        lines += [f"    {text}" for text in (plugin["summary"], options) if text]
    report(args, {"plugins": plugins, "problems": problems}, "\n".join(map(printable, lines)))
    return problems


def _option(name: str, option: dict[str, Any]) -> str:
    default = "(required)" if option["required"] else _value(option["default"])
    others = [text for each in option.get("choices", []) if (text := _value(each)) != default]
    return f"{name}={default}" + (f" (or {', '.join(others)})" if others else "")


def _value(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _check(args: argparse.Namespace) -> list[str]:
    from dpfm_core import DpfmError
    from dpfm_core.formats.tables.yaml_file import parse_yaml
    from dpfm_export import check_plugin

    options = {}
    for key, equals, value in (setting.partition("=") for setting in args.set):
        if not (key and equals):
            raise DpfmError(f"--set {key}{equals}{value}: write it as OPTION=VALUE")
        options[key] = parse_yaml(f"value: {value}", f"--set {key}={value}")["value"]
    if malformed := [each for each in args.check if ":" not in each]:
        raise DpfmError(f"--check {malformed[0]}: write it as KIND:NAME, such as mask:resolvent")
    passed, problems = {}, []
    for plugin in args.check:
        kind, _, name = plugin.partition(":")
        try:
            passed[plugin] = check_plugin(kind, name, **options)
        except DpfmError as error:
            problems.append(str(error))
    if passed or args.json:
        lines = (f"{printable(each)} passes: {', '.join(done)}" for each, done in passed.items())
        report(args, {"passed": passed, "problems": problems}, "\n".join(lines))
    return problems
