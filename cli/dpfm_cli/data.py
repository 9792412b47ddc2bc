"""`dpfm data`."""

import argparse
import logging

from dpfm_cli.console import add_common_flags, printable, progress, report, table

SUMMARY = "list the public sets, or download one, check it and build its pairs"
EXAMPLES = """examples:
  dpfm data list
  dpfm data get femurs teeth
  dpfm data get validation

DPFM_DATA_DIR is the folder that they go to, and DPFM_DATA_MIRROR another server to ask."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    unset = argparse.SUPPRESS  # or an action's defaults would undo the flags that come before it
    listing = actions.add_parser("list", help="show every set", argument_default=unset)
    getting = actions.add_parser("get", help="download and build sets", argument_default=unset)
    getting.add_argument(
        "names", nargs="+", metavar="NAME", help="a set, or `validation` for `species` to `views`"
    )
    add_common_flags(listing)
    add_common_flags(getting)


def run(args: argparse.Namespace) -> int:
    from dpfm_core.data.public.catalogue import catalogue, expanded

    if args.action == "list":
        _list(args, list(catalogue()))
    else:
        _get(args, list(dict.fromkeys(each for name in args.names for each in expanded(name))))
    return 0


def _facts(name: str) -> dict[str, object]:
    from dpfm_core.data.public.catalogue import catalogue, folder_of, is_here

    entry = catalogue()[name]
    return {
        "name": name,
        **{key: getattr(entry, key) for key in ("use", "about", "credit", "terms")},
        "sources": sorted({f"github.com/{each.repository}" for each in entry.pinned}),
        "state": "here" if is_here(name) else "by hand" if entry.by_hand else "download",
        "folder": str(folder_of(name)),
    }


def _list(args: argparse.Namespace, names: list[str]) -> None:
    from dpfm_core.data.public.sources import data_folder

    sets, columns = list(map(_facts, names)), ["name", "use", "state", "about", "credit"]
    terms = dict.fromkeys(each["terms"] for each in sets)
    lines = [table(columns, [[each[key] for key in columns] for each in sets]), ""]
    for text in terms:
        among = [str(each["name"]) for each in sets if each["terms"] == text]
        whose = f"of {', '.join(among)}" if len(among) < 4 else "unless stated"
        lines.append(f"terms {whose}: {text}")
    report(args, {"sets": sets}, "\n".join([*lines, f"kept in {printable(data_folder())}"]))


def _get(args: argparse.Namespace, names: list[str]) -> None:
    from dpfm_core.data.public.catalogue import built, to_download
    from dpfm_core.data.public.sources import download

    for name in names:
        logging.getLogger("dpfm").info(
            "%(name)s: credit: %(credit)s. Terms: %(terms)s", _facts(name)
        )
        if files := to_download(name):
            for file in progress(args, files, len(files), "file"):
                download(file)
        built(name)
    sets = list(map(_facts, names))
    report(args, {"sets": sets}, "\n".join(printable(f"{s['name']}: {s['folder']}") for s in sets))
