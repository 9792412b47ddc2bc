"""Where the public data is, and the helpers that the benchmark scripts share."""

import os
import platform
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from dpfm_runtime.threads import core_count

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("DPFM_SHARED", ROOT.parent / "shared")) / "data"
SCRATCH = Path(os.environ.get("DPFM_SCRATCH", ROOT / "runs" / "benchmarks"))
_PEAK = "print(next(l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l))"


def unpacked(name: str) -> Path:
    if not (SCRATCH / name).exists():
        with tarfile.open(DATA / f"{name}.tar.xz") as archive:
            archive.extractall(SCRATCH / "unpacking", filter="data")
        (SCRATCH / "unpacking" / name).rename(SCRATCH / name)
    return SCRATCH / name


def validation_set(name: str) -> Path:
    """Made from the `wild` archive by the tool that comes with it."""
    if not (SCRATCH / "sets" / name).exists():
        tool = DATA.parent / "tools/sets.py"
        subprocess.run([sys.executable, tool, unpacked("wild"), SCRATCH / "sets", name], check=True)
    return SCRATCH / "sets" / name


def peak_megabytes(script: str) -> float:
    """Run Python in a new process and return its peak resident memory; NaN outside Linux."""
    ending = _PEAK if sys.platform == "linux" else "print('nan')"
    done = subprocess.run(
        [sys.executable, "-c", f"{script}\n{ending}"], capture_output=True, check=True
    )
    return float(done.stdout.split()[-1]) * 1024 / 1e6


def markdown(header: list[str], rows: list[list[object]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return (
                f"{value:,.0f}"
                if value >= 100
                else np.format_float_positional(value, 3, fractional=False, trim="-")
            )
        return "" if value is None else str(value).replace("|", "\\|")

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines) + "\n"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    software = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {core_count()} cores, {software}"
