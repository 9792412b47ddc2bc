"""The built-in bundle in onnxruntime-web, with no Python in the process."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dpfm_core.formats import read_shape, write_off
from dpfm_runtime import models
from dpfm_runtime.demo import demo_pair

EXAMPLE = Path(__file__).parents[3] / "examples/node"


@pytest.mark.skipif(
    not (shutil.which("node") and (EXAMPLE / "node_modules").is_dir()),
    reason="needs Node, and `npm install` in examples/node",
)
def test_node_gives_the_match_that_numpy_gives(tmp_path):
    files = [tmp_path / "source.off", tmp_path / "target.off"]
    for file, shape in zip(files, demo_pair(), strict=False):
        write_off(file, shape)
        subprocess.run(
            [sys.executable, EXAMPLE / "write_shape.py", file, f"{file}.json"], check=True
        )
    command = ["node", EXAMPLE / "match.js", models.locate("human"), *(f"{f}.json" for f in files)]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    pipeline = models.pipeline("human")
    pair = tuple(pipeline.prepare(read_shape(file)) for file in files)
    wanted = pipeline.judge(pair, pipeline.refine(pair, pipeline.from_head(pair)))
    assert (found["map"] == wanted.map).mean() > 0.99
    np.testing.assert_allclose(found["target_overlap"], wanted.target_overlap, atol=1e-3)
    assert found["confidence"] == [pytest.approx(wanted.verdict.confidence, abs=0.01)]
