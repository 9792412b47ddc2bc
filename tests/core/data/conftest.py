import numpy as np
import pytest
import trimesh

from dpfm_core import Shape
from dpfm_core.formats import write_off


@pytest.fixture
def sphere():
    def make(subdivisions=2):
        mesh = trimesh.creation.icosphere(subdivisions)
        return Shape(np.array(mesh.vertices), np.array(mesh.faces))

    return make


@pytest.fixture
def fill(tmp_path):
    """fill({relative path: Shape or rows of numbers}) writes a dataset and gives its folder."""

    def write(files):
        for name, content in files.items():
            file = tmp_path / "data" / name
            file.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, Shape):
                write_off(file, content)
            else:
                np.savetxt(file, content, fmt="%e" if file.suffix == ".vts" else "%g")
        return tmp_path / "data"

    return write
