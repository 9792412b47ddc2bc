"""What shows only when a command runs as a process of its own."""

import os
import subprocess
import sys

from dpfm_core.data.examples import blob
from dpfm_core.formats import write_off

SCRIPT = """
import sys
from dpfm_cli.main import program
sys.argv[1:] = ["match", "part.off", "whole.off", "-o", "\\u5934.npz", "--no-cache"]
assert program() == 0
print(*sys.modules)
"""


def test_a_match_of_clean_meshes_imports_little_and_prints_any_name(tmp_path):
    write_off(tmp_path / "part.off", blob(1500, cut=True))
    write_off(tmp_path / "whole.off", blob(1500))
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", SCRIPT],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert rb"wrote \u5934.npz" in done.stdout
    unneeded = b"scipy PIL yaml platformdirs dpfm_core.formats.clouds.pcd"
    assert not set(unneeded.split()) & set(done.stdout.split())
