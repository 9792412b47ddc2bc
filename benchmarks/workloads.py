"""Where the public data is, and the helpers that the benchmark scripts share."""

import os
import platform
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from dpfm_core.data.public.catalogue import catalogue, open_set
from dpfm_core.data.public.sources import data_folder
from dpfm_core.plugin.protocols import Dataset
from dpfm_runtime.threads import core_count

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("DPFM_SHARED", ROOT.parent / "shared")) / "data"
SCRATCH = Path(os.environ.get("DPFM_SCRATCH", ROOT / "runs" / "benchmarks"))
if DATA.is_dir():
    os.environ.setdefault("DPFM_DATA_DIR", str(SCRATCH))
_PEAK = "print(next(l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l))"


def unpacked(name: str) -> Path:
    """A folder of `dpfm data`, which the archives in DATA can stand in for."""
    if not (folder := data_folder() / name).exists():
        if not (archives := sorted(DATA.glob(f"{name}*.tar.xz"))):
            sys.exit(f"{folder}: no such folder; `dpfm data list` says how to get it")
        for file in archives:
            with tarfile.open(file) as archive:
                archive.extractall(folder.with_name("unpacking"), filter="data")
        (folder.with_name("unpacking") / name).rename(folder)
    return folder


def public_set(name: str) -> Dataset:
    entry = catalogue()[name]
    unpacked((entry.place or entry.files[0]).partition("/")[0])
    return open_set(name)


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
