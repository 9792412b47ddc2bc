"""Runs the shell blocks of the tutorial in docs/plugins.md, in a copy of the folders they use."""

import json
import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
# Keeps the example out of the environment that runs the tests, and pip off the network.
PIP = 'pip() { python -m pip "$@" --no-index --no-deps --no-build-isolation --target site; }\n'

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="the tutorial is written for bash")


def blocks():
    tutorial = (
        (ROOT / "docs/plugins.md").read_text("utf-8").split("\n## Tutorial\n")[1].split("\n## ")[0]
    )
    return re.findall(r"```sh\n(.*?)```", tutorial, re.DOTALL)


def run(script, folder):
    environment = os.environ | {
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
        "PYTHONPATH": str(folder / "site"),
        "PYTEST_ADDOPTS": "--benchmark-disable -v",  # run each benchmark once, untimed
    }
    command = ["bash", "-ec", PIP + script]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, script + done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    leftovers = shutil.ignore_patterns("build", "*.egg-info", "__pycache__", "models")
    for name in ("examples", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name, ignore=leftovers)
    shutil.copy(ROOT / "pyproject.toml", folder)
    assert "mask:band (dpfm-example)" in run(blocks()[0], folder)
    return folder


def test_the_tutorial_checks_trains_exports_and_matches(installed):
    assert run("".join(blocks()[1:-1]), installed).count(" passes: ") == 3
    manifest = json.loads((installed / "runs/bundle/manifest.json").read_text())
    assert manifest["extractor"] == "onnx"
    assert manifest["config"]["extractor"]["name"] == "smooth_mlp"
    assert manifest["config"]["fmap"]["mask"] == {"name": "band", "width": 0.25}

    # The poses share their vertex order, so the true map is the identity.
    found = np.load(installed / "runs/match.npz")["map"]
    vertices = np.loadtxt(
        installed / "runs/poses/pose1.obj", usecols=(1, 2, 3), max_rows=len(found)
    )
    error, chance = (
        np.linalg.norm(vertices[each] - vertices, axis=1).mean() for each in (found, found[::-1])
    )
    assert error < 0.4 * chance


def test_the_tutorial_benchmarks_the_example(installed):
    output = run(blocks()[-1], installed)
    assert "band" in output and "smooth_mlp" in output
