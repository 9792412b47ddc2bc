"""Runs the examples in the README and docs/. The plugin tutorial has its own test."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from contextlib import chdir
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import dpfm_core
import dpfm_export
import dpfm_runtime
from dpfm_cli.main import main
from dpfm_core.data.examples import blob
from dpfm_core.formats import write_off
from dpfm_core.training.config import merged, presets, read_settings, train_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
IN_THE_DEMO = "in `dpfm-demo/`, which"  # where a page says that its examples run


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def shell(script):
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    done = subprocess.run(
        ["bash", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, script + done.stderr


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "dpfm-demo"
    assert main(["demo", "-o", str(folder), "--quiet"]) == 0
    return folder


@pytest.fixture
def workplace(demo, tmp_path, monkeypatch):
    """What a reader has after `dpfm demo`, and nothing else."""
    if not shutil.which("bash"):
        pytest.skip("the examples are written for bash")
    shutil.copytree(demo, tmp_path / "dpfm-demo")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/matching.md",
        "docs/pictures.md",
        "docs/registration.md",
        "docs/transfer.md",
        *(
            f"docs/guides/{name}.md"
            for name in ("match", "fit", "labels", "study", "hints", "rigs")
        ),
    ],
)
def test_matching_examples_run(workplace, page):
    if IN_THE_DEMO in " ".join((ROOT / page).read_text("utf-8").split()):
        os.chdir("dpfm-demo")
    before = set(Path().rglob("*"))
    scripts = [each for each in blocks(page, "sh") if not re.search("pip |npm |scripts/test", each)]
    shell("".join(scripts))
    for script in blocks(page, "python"):
        subprocess.run([sys.executable, "-c", script], check=True)
    assert scripts
    assert set(Path().rglob("*")) > before


def test_the_notebook_runs_and_its_matches_show_themselves(tmp_path):
    notebook = nbformat.read(ROOT / "examples/first_match.ipynb", 4)
    with chdir(tmp_path):
        NotebookClient(notebook, timeout=300).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("<iframe" in each.get("text/html", "") for each in shown) == 2
    assert (tmp_path / "fitted.obj").exists()


def test_training_examples_run_when_shortened(workplace):
    for number in range(4):
        write_off(f"my_shapes/pose{number}.off", blob(400, 0.1 * number))
    shutil.copy("dpfm-demo/scan.ply", "part.ply")
    shutil.copy("dpfm-demo/scan.ply", "whole.ply")
    (script,), (python,), (settings,) = (
        blocks("docs/training.md", each) for each in ("sh", "python", "yaml")
    )
    Path("mine.yaml").write_text(settings)
    short = "dpfm train -c mine.yaml --set steps=2 --set augment.versions=1"
    shell(script.replace("--count 200", "--count 4").replace("dpfm train", short))
    exec(python.replace("1000", '0, "augment.versions": 1'), {})
    assert Path("part_whole.npz").exists()
    assert Path("runs/python/model.pt").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_preset_and_setting_is_documented():
    api, training = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "training.md")
    )
    for name in [*dpfm_core.__all__, *dpfm_export.__all__, *dpfm_runtime.__all__]:
        assert f"`{name}" in api
    for name in presets():
        assert f"`{name}`" in training
    config = train_config(merged(read_settings("default"), {"data": "x"}), "default")
    model = config.model
    for group in (
        config,
        config.augment,
        config.optimiser,
        config.validation,
        model,
        model.geometry,
        model.fmap,
    ):
        for name in type(group).model_fields:
            assert re.search(rf"[`.]{name}[`.]", training), name


def test_the_demo_keeps_a_file_that_was_changed_and_refuses_a_strangers(demo, tmp_path):
    shutil.copytree(demo, again := tmp_path / "again")
    (again / "body_points.csv").write_text("mine")
    (tmp_path / "scan.ply").write_text("mine")
    assert [main(["demo", "-o", str(each), "--quiet"]) for each in (again, tmp_path)] == [0, 2]
    assert [path.read_text() for path in (again / "earlier").iterdir()] == ["mine"]
    assert (tmp_path / "scan.ply").read_text() == "mine"
