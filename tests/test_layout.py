import ast
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = [ROOT / "dpfm_core", *ROOT.glob("*/dpfm_*/")]


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for file in (file for package in PACKAGES for file in package.rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(file.relative_to(ROOT)))
    assert {"Shape", "Match", "Consistency"} <= homes.keys()
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}


def test_the_ci_scripts_name_only_files_that_exist():
    """pytest passes over an `--ignore` whose file has moved."""
    text = "".join(path.read_text("utf-8") for path in (ROOT / ".ci").iterdir())
    named = re.findall(r"(?<![\w/])(?:tests|scripts|examples|\.ci)/[\w./-]+", text)
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
