"""Whether time per scan and memory stay flat as more scans are matched to one template.

Each count is one `dpfm` process with an empty cache. The scans are the demo's, each turned and
stretched in its own way, so that none is found in the cache. Exits 1 if either grows by over 10%.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.formats import write_ply
from dpfm_runtime.demo import demo_pair
from workloads import SCRATCH, hardware, markdown, peak_megabytes

_MOST_GROWTH = 1.1
_STRETCH = 0.05
_PROCESS = """
import os, sys
os.environ["DPFM_CACHE_DIR"] = {cache!r}
sys.argv = {arguments!r}
from dpfm_cli.main import program
assert program() == 0
"""


def write_shapes(folder: Path, count: int) -> None:
    scan, body = demo_pair()[:2]
    write_ply(folder / "template.ply", body)
    rng = np.random.default_rng(0)
    names = [f"scans/{number:06}.ply" for number in range(count)]
    for name in names:
        stretched = scan.vertices * rng.uniform(1 - _STRETCH, 1 + _STRETCH, 3)
        write_ply(folder / name, Shape(Rotation.random(rng=rng).apply(stretched), scan.faces))
    (folder / "pairs.tsv").write_text("".join(f"{name}\ttemplate.ply\n" for name in names))


def measure(count: int, study: bool, flags: list[str]) -> tuple[float, float, float]:
    """Seconds per scan from the first result to the last, the process's CPU seconds, peak MB."""
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=SCRATCH) as name:
        folder = Path(name).absolute()
        write_shapes(folder, count)
        if study:
            command = ["register", folder / "template.ply", folder / "scans"]
        else:
            command = ["match", "--pairs", folder / "pairs.tsv"]
        arguments = [*map(str, ["dpfm", *command, "-o", folder / "out", "--quiet", *flags])]
        before = os.times()
        peak = peak_megabytes(_PROCESS.format(cache=str(folder / "cache"), arguments=arguments))
        after = os.times()
        written = [path.stat().st_mtime for path in folder.glob("out/[0-9]*")]
    assert len(written) == count
    cpu = after.children_user + after.children_system
    cpu -= before.children_user + before.children_system
    # Without the start of the process, which would favour the larger count.
    return (max(written) - min(written)) / (count - 1), cpu, peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--study", action="store_true", help="dpfm register, not match --pairs")
    parser.add_argument("--model", default="auto")
    parser.add_argument("--jobs", help="cores to use (default: all)")
    args = parser.parse_args()
    if min(args.counts) < 2:
        parser.error("a count must be at least 2")
    flags = ["--model", args.model, *(["--jobs", args.jobs] if args.jobs else [])]
    rows = [[count, *measure(count, args.study, flags)] for count in sorted(args.counts)]
    print(markdown(["scans", "seconds per scan", "CPU seconds in all", "peak MB"], rows))
    slower, larger = (rows[-1][column] / rows[0][column] for column in (1, 3))
    print(f"time per scan x {slower:.2f}, memory x {larger:.2f}; {hardware()}")
    return int(slower > _MOST_GROWTH or larger > _MOST_GROWTH)


if __name__ == "__main__":
    raise SystemExit(main())
