from __future__ import annotations

import json
import re
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pytest
from pydantic import Field

from dpfm_cli.main import main
from dpfm_core import DpfmError, hookimpl, register
from dpfm_core.config import Choice
from dpfm_core.plugin.registry import HOOKS, registry

if TYPE_CHECKING:
    from torch import Tensor

pytestmark = pytest.mark.usefixtures("fresh_registry")

MANUAL = (Path(__file__).parents[2] / "docs/plugins.md").read_text("utf-8")
PACKAGE = '''
from dpfm_core import hookimpl

class Flat:
    """The same everywhere."""
    def __init__(self, level: float = 1.5):
        self.level = level

@hookimpl
def dpfm_masks():
    return {"flat": Flat}
'''


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts the distribution `acme` on sys.path."""

    def write(source):
        (tmp_path / "acme.py").write_text(source)
        (info := tmp_path / "acme-1.dist-info").mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[dpfm]\nmain = acme\n")
        monkeypatch.syspath_prepend(tmp_path)

    yield write
    sys.modules.pop("acme", None)


@dataclass
class Options:
    size: Annotated[int, Field(ge=1)]
    start: Tensor | None = None  # cannot be resolved at run time


def create(kind, name, **options):
    return registry.create(kind, Choice(name=name, **options))


def test_an_entry_point_is_found_and_listed(install, capsys):
    install(PACKAGE)
    assert create("mask", "flat", level=2).level == 2
    assert main(["plugins"]) == 0
    assert "mask:flat (acme)\n    The same everywhere.\n    level=1.5\n" in capsys.readouterr().out
    assert main(["plugins", "--json"]) == 0
    assert {
        "kind": "mask",
        "name": "flat",
        "origin": "acme",
        "summary": "The same everywhere.",
        "options": {"level": {"required": False, "default": 1.5}},
    } in json.loads(capsys.readouterr().out)["plugins"]


def test_the_runtime_imports_another_package_only_for_that_package_s_plugin(install):
    install(PACKAGE)
    registry.create("mask", Choice(name="resolvent"), installed=False)
    assert "acme" not in sys.modules
    assert registry.create("mask", Choice(name="flat"), installed=False).level == 1.5


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import absent_module", "absent_module"),
        ("def (", "invalid syntax"),
        ("raise SystemExit('no licence')", "no licence"),
        (PACKAGE.replace("@hookimpl", ""), "no function marked @hookimpl"),
        (PACKAGE.replace("dpfm_masks", "dpfm_mask"), "unknown hook 'dpfm_mask'"),
        (PACKAGE.replace('{"flat": Flat}', "[Flat]"), "dict of names to classes"),
        (PACKAGE.replace('{"flat": Flat}', "1 / 0"), "division by zero"),
    ],
)
def test_a_broken_package_is_named_and_the_rest_work(install, capsys, source, cause):
    install(source)
    assert create("mask", "resolvent").gamma == 0.5
    with pytest.raises(DpfmError, match=f"unknown mask 'flat'.*acme.*{cause}"):
        create("mask", "flat")
    assert main(["plugins"]) == 2
    out, err = capsys.readouterr()
    assert "mask:resolvent" in out
    assert err.count("\n") == 1 and "acme" in err and cause in err


def test_a_clash_names_both_origins(install, capsys):
    install(PACKAGE.replace('"flat"', '"resolvent"'))
    with pytest.raises(DpfmError, match=r"both (acme and dpfm-core|dpfm-core and acme)") as caught:
        create("mask", "resolvent")
    assert create("mask", "slanted").sigma == 0.03
    assert main(["plugins", "--json"]) == 2
    assert json.loads(capsys.readouterr().out)["problems"] == [str(caught.value)]


@pytest.mark.parametrize("loaded_first", [False, True])
def test_an_installed_package_may_be_registered_too(install, loaded_first):
    install(PACKAGE)
    if loaded_first:
        registry.entries("mask")
    register(import_module("acme"))
    assert registry.problems() == []
    assert create("mask", "flat").level == 1.5


def test_running_a_notebook_cell_again_replaces_its_plugin():
    for size in (1, 2):

        class Mine:
            @hookimpl
            def dpfm_masks(self, size=size):
                return {"mine": partial(Options, size=size)}

        register(Mine)
        assert create("mask", "mine").size == size


def test_the_manual_s_script_registers_a_mask():
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], {"__name__": "notebook"})
    found = create("mask", "gap", power="2")(np.array([0.0, 2.0]), np.array([0.0, 4.0]))
    np.testing.assert_allclose(found, [[0, 1], [0.25, 0.25]])


def test_registering_something_without_hooks_is_refused():
    with pytest.raises(DpfmError, match="no function marked @hookimpl"):
        register(object())


def test_an_instance_in_place_of_a_class_is_explained(provide):
    provide("mask", create("mask", "resolvent"))
    with pytest.raises(DpfmError, match="'mine' is an instance; give its class"):
        create("mask", "mine")


@pytest.mark.parametrize(
    ("kind", "name", "options", "message"),
    [
        ("masks", "x", {}, "unknown kind of plugin 'masks'; choose from: extractor, local"),
        ("mask", "x", {}, "choose from: laplacian, .*resolvent, slanted"),
        ("mask", "resolvent", {"gama": 1}, "no option 'gama'; its options: gamma"),
        ("mask", "resolvent", {"gamma": "big"}, "option gamma: .*valid number"),
        ("mask", "resolvent", {"gamma": -1}, "option gamma: .*greater than 0"),
        ("mask", "resolvent", {"gamma": float("inf")}, "option gamma: must be finite"),
        ("mask", "mine", {}, "needs the option 'size'"),
        ("mask", "mine", {"size": 0}, "option size: .*greater than or equal to 1"),
        ("extractor", "diffusionnet", {"input": "hks"}, "'xyz', 'descriptors' or 'both'"),
        ("extractor", "sparse_unet", {"widths": [8, 8, 8, 0]}, "option widths: 3: "),
    ],
)
def test_bad_names_and_options_are_explained(provide, kind, name, options, message):
    provide("mask", Options)
    with pytest.raises(DpfmError, match=message):
        create(kind, name, **options)


def test_options_take_their_annotated_types():
    assert create("dataset", "maps", path="here").path == Path("here")
    assert create("extractor", "sparse_unet", widths=[8, 8, 8, 8]).widths == (8, 8, 8, 8)


def test_listing_shows_required_options_and_escapes_control_characters(provide, capsys):
    provide("mask", type("Loud", (Options,), {"__doc__": "red \x1b[31m"}))
    assert main(["plugins"]) == 0
    assert "    red \\x1b[31m\n    size=(required)  start=null\n" in capsys.readouterr().out


def test_listing_needs_no_torch():
    script = "import sys; sys.modules['torch'] = None; from dpfm_cli.main import main; "
    command = [sys.executable, "-c", script + "sys.exit(main(['plugins', '--json']))"]
    listed = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert {plugin["kind"] for plugin in listed["plugins"]} == set(HOOKS)


def test_the_manual_has_every_built_in_network_plugin_and_option():
    lines = MANUAL.splitlines()
    for kind in ("extractor", "mask", "loss", "refinement"):
        for entry in registry.entries(kind, installed=False):
            rows = "".join(line for line in lines if line.startswith(f"| `{entry.name}` |"))
            assert rows and all(f"`{option}" in rows for option in entry.parameters), entry.name
