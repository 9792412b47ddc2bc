"""Use an installed dpfm-core as a new user would, on any platform. Fails if a step does."""

import importlib.util
import os
import subprocess
import sysconfig
import tempfile
from pathlib import Path

SCAN, BODY = "dpfm-demo/scan.ply", "dpfm-demo/body.obj"
COMMANDS = [
    ["demo"],
    ["plugins"],
    ["doctor"],
    ["match", SCAN, BODY, "-o", "match.npz", "-o", "match.map", "--no-cache"],
    ["register", SCAN, BODY, "--match", "match.npz", "-o", "fitted.ply"],
]

if importlib.util.find_spec("torch"):
    raise SystemExit("PyTorch is installed, so this would not show that matching needs none")
program = Path(sysconfig.get_path("scripts"), "dpfm")
with tempfile.TemporaryDirectory(suffix=" é") as folder:  # as in many a home folder's name
    environment = os.environ | {"DPFM_CACHE_DIR": str(Path(folder, "cache"))}
    for command in COMMANDS:
        subprocess.run([program, *command, "--quiet"], cwd=folder, env=environment, check=True)
print(f"{program} works")
