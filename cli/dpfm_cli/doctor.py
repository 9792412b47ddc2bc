"""`dpfm doctor`."""

import argparse

from dpfm_cli.console import printable, report, table

SUMMARY = "show which devices work here, and how to mend those that do not"
EXAMPLES = """examples:
  dpfm doctor
  dpfm doctor --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has only the common flags."""


def run(args: argparse.Namespace) -> int:
    from dpfm_runtime.doctor import diagnose

    found = diagnose()
    facts = [(name, version or "not installed") for name, version in found.versions.items()]
    facts += [
        ("GPU", found.gpu or "none"),
        ("built-in models", ", ".join(found.models) or "none"),
        ("cache", found.cache or "off"),
    ]
    states = [(name, f"no: {why}" if why else "yes") for name, why in found.devices.items()]
    states.append(("auto", f"takes {found.auto}" if found.auto else "no"))
    problems = "\n".join(f"problem: {printable(each)}" for each in found.problems)
    parts = [table(["item", "found"], facts), table(["device", "usable"], states), problems]
    devices = {name: {"usable": not why, "cause": why} for name, why in found.devices.items()}
    report(args, vars(found) | {"devices": devices}, "\n\n".join(filter(None, parts)))
    return 0 if found.auto else 1
