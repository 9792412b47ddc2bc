import pytest
from obj_samples import MTL, OBJ, SKIN
from PIL import Image


@pytest.fixture
def put(tmp_path):
    """put("a.ply", content) writes that file and gives its path."""

    def write(name, content):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def source(put, tmp_path):
    """The textured strip, with its files, in a folder of its own."""
    put("in/my looks.mtl", MTL)
    (tmp_path / "in/maps").mkdir()
    Image.new("RGB", (2, 2), SKIN).save(tmp_path / "in/maps/my skin.png")
    return put("in/a.obj", OBJ)
