"""`dpfm data`."""

import argparse
import logging

from dpfm_cli.console import printable, progress, report, table

SUMMARY = "list the public sets, or download one, check it and build its pairs"
EXAMPLES = """examples:
  dpfm data list
  dpfm data get femurs teeth
  dpfm data get validation

DPFM_DATA_DIR is the folder that they go to, and DPFM_DATA_MIRROR another server to ask."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=["list", "get"])
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="a set, or `validation` for those from `species` to `views`",
    )


def run(args: argparse.Namespace) -> int:
    from dpfm_core.data.public.catalogue import catalogue, expanded
    from dpfm_core.errors import DpfmError

    names = list(dict.fromkeys(each for name in args.names for each in expanded(name)))
    if args.action == "list":
        _list(args, names or list(catalogue()))
    elif names:
        _get(args, names)
    else:
        raise DpfmError("name a set to get; `dpfm data list` shows them")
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
