"""Print the speed tables of docs/benchmarks.md. Run it with nothing else running."""

import argparse
import json
import subprocess
import sys
import tempfile
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from workloads import DATA, hardware, markdown

IN_WORDS = {
    "cold": "from arrays to the map",
    "both_prepared": "with both shapes prepared",
    "registration": "a registration after the match",
    "many_against_a_template": "sixteen scans against a prepared template",
    "dpfm_match_process": "a `dpfm match` process",
    "dpfm_help_process": "a `dpfm --help` process",
    "paper_training_step": "a training step (paper)",
}


def _row(result: dict[str, Any]) -> dict[str, object]:
    info, times = result["extra_info"], result["stats"]["data"]
    median = float(np.median(times))
    test, _, case = result["name"].removeprefix("test_").removesuffix("]").partition("[")
    name = IN_WORDS.get(test, test.replace("_", " ")) + (f" ({case})" if case else "")
    return {
        "": case if test == "stage" else name,
        "median ms": 1000 * median,
        "95th percentile ms": 1000 * float(np.percentile(times, 95)),
        "yardsticks": median / info["yardstick"] if "yardstick" in info else None,
        "share in the graph": info.get("graph_share"),
        "times a loop on one core": info.get("speed_up"),
        "GFLOP/s": info["gigaflops"] / median if "gigaflops" in info else None,
        "process peak MB": info.get("peak_mb"),
        "array peak MB": round(info["array_mb"], 1) if "array_mb" in info else None,
    }


def speed(selection: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "speed.json"
        command = ["pytest", str(Path(__file__).parent), "-q", f"--benchmark-json={path}"]
        subprocess.run([sys.executable, "-m", *command, *selection], stdout=sys.stderr, check=True)
        results = json.loads(path.read_text())["benchmarks"]
    print("The pair:", "SHREC'16's cat" if (DATA / "cat").is_dir() else "generated shapes")
    for seconds in {each["extra_info"].get("yardstick") for each in results} - {None}:
        print(f"One yardstick: {seconds:.2f} s")
    for group, members in groupby(results, lambda each: each["group"]):
        rows = list(map(_row, members))
        header = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        print(
            f"\n### {group}\n\n" + markdown(header, [[row[key] for key in header] for row in rows])
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to pytest.")
    selection = parser.parse_known_args()[1]
    print(hardware())
    speed(selection)


if __name__ == "__main__":
    main()
