"""What `dpfm_core.toolkit` and `dpfm_core.nn` promise, and that our own plugins need no more."""

import argparse
import ast
import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import dpfm_core
import dpfm_export
import dpfm_runtime
from dpfm_core import DpfmError, nn, toolkit
from dpfm_core.data.examples import blob, sphere
from dpfm_core.formats import write_obj
from dpfm_runtime import Matcher

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/toolkit.md").read_text("utf-8")
# A name may be added here, but never taken away.
PROMISED = {
    toolkit: """AnchoredShape Arap DESCRIPTOR_COUNT Landmarks Mesh Pulls RiggedMesh Similarity
        cell_edges decimated distances_from edge_graph farthest_points fit_similarity geodesic_holes
        interpolate nearest plane_cut read_indices read_rig read_shape read_table
        relative_scale rings shape_name split_long_edges submesh truth_from_map working_surface""",
    nn: """CrossAttention DiffusionNet HeadInput Network TensorMatch TensorShape relative_scale
        solve_fmap""",
}

# These only stay importable.
UNADVERTISED = {"Arap", "Pulls", "TensorMatch", "TensorShape", "cell_edges", "rings"}


def imports(path):
    """(module, name) for every import, those under TYPE_CHECKING and in functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module or "", each.name) for each in node.names)
        elif isinstance(node, ast.Import):
            yield from ((each.name, None) for each in node.names)


@pytest.mark.parametrize("module", PROMISED, ids=lambda module: module.__name__)
def test_the_names_are_those_promised_with_the_arguments_documented(module):
    assert module.__all__ == PROMISED[module].split()
    for name in set(module.__all__) - UNADVERTISED:
        assert re.search(rf"^\| `{name}\b", PAGE, re.MULTILINE), name
        thing = getattr(module, name)
        for arguments in re.findall(rf"^\| `{name}(\(.*?\))` \|", PAGE, re.MULTILINE):
            documented = inspect.signature(eval(f"lambda {arguments[1:-1]}: 0")).parameters
            actual = list(inspect.signature(thing).parameters.values())
            for said, real in zip(documented.values(), actual[: len(documented)], strict=True):
                assert (said.name, said.kind, said.default) == (real.name, real.kind, real.default)


def test_type_checkers_see_the_same_toolkit():
    found = [each for each in imports(Path(toolkit.__file__)) if each[0].startswith("dpfm_")]
    assert sorted(name for _, name in found) == toolkit.__all__
    for module, name in found:
        assert getattr(toolkit, name) is getattr(sys.modules[module], name)


def test_plugins_and_examples_import_only_public_names():
    modules = dpfm_core, toolkit, nn, dpfm_export, dpfm_runtime
    public = {(each.__name__, name) for each in modules for name in [None, *each.__all__]}
    public |= {("dpfm_core", "toolkit"), ("dpfm_core", "nn")}
    files = [*(ROOT / "plugins").rglob("*.py"), *(ROOT / "examples").rglob("*.py")]
    used = {
        (module, name): file
        for file in files
        for module, name in imports(file)
        if re.match("dpfm_(core|export|runtime|cli)", module)
    }
    assert ("dpfm_core.toolkit", "nearest") in used
    assert {key: file for key, file in used.items() if key not in public} == {}


def test_the_toolkit_loads_nothing_until_asked_and_never_torch():
    script = """import sys, dpfm_core
before = set(sys.modules)
import dpfm_core.toolkit
assert set(sys.modules) - before == {"dpfm_core.toolkit"}
from dpfm_core.toolkit import *
assert "torch" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_working_surface_has_a_spheres_spectrum_and_leads_back_to_the_vertices():
    ball = sphere(2000)
    made = toolkit.working_surface((ball.vertices, ball.faces), resolution=300, eigenpairs=9)
    np.testing.assert_allclose(made.surface.evals[1:] / (4 * np.pi), [2] * 3 + [6] * 5, rtol=0.1)
    directions = made.surface.xyz / np.linalg.norm(made.surface.xyz, axis=1, keepdims=True)
    assert np.linalg.norm(directions[made.point_of] - ball.vertices, axis=1).max() < 0.25
    assert np.linalg.norm(directions - ball.vertices[made.vertex_of], axis=1).max() < 0.1
    with pytest.raises(DpfmError, match="resolutoin: unknown setting"):
        toolkit.working_surface(ball, resolutoin=300)


def test_the_documented_loop_trains_a_network_that_matches(tmp_path, monkeypatch):
    import torch

    monkeypatch.chdir(tmp_path)
    poses = blob(500), blob(500, 0.2)
    for number, pose in enumerate(poses):
        write_obj(f"pose{number}.obj", pose)
    torch.manual_seed(0)
    (script,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(script, trained := {})
    assert (trained["similarity"].argmax(dim=1) == trained["matches"]).float().mean() > 0.8

    found = Matcher("mine.pt", cache=False).match(*poses).map
    assert np.linalg.norm(poses[1].vertices[found] - poses[1].vertices, axis=1).mean() < 0.25
    again = nn.Network(overrides={"init": "mine.pt"}).state_dict()
    assert all(value.equal(again[name]) for name, value in trained["network"].state_dict().items())


@pytest.mark.parametrize(
    ("call", "command"),
    [("match_pairs", "match"), ("register_folder", "register"), ("build_atlas", "atlas")],
)
def test_a_call_that_fills_a_folder_has_its_commands_options(call, command):
    parser = argparse.ArgumentParser()
    import_module(f"dpfm_cli.{command}").add_arguments(parser)
    flags = {each.dest for each in parser._actions if each.option_strings}
    renamed = {"help", "jobs", "no_cache", "scheduler"}
    of_one_pair = {"match", "hints"} if command == "match" else {"match"}
    calls = getattr(dpfm_runtime, call), dpfm_runtime.Matcher
    taken = {name for each in calls for name in inspect.signature(each).parameters}
    assert flags - renamed - of_one_pair <= taken
