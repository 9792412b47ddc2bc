import platform
import subprocess
import sys

import pytest

SCRIPT = """
from pathlib import Path
from dpfm_core.geometry.heap import give_back
def pages(): return int(Path("/proc/self/statm").read_text().split()[1])
blocks = [b"x" * 100_000 for _ in range(1000)]
del blocks[:-1]  # the last keeps the heap from shrinking
full = pages()
give_back(1000)
small = pages()
give_back(1_000_000)
assert pages() < full / 2 < small
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked")
def test_freed_memory_goes_back_for_large_meshes_only():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
