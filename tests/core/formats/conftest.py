import pytest


@pytest.fixture
def put(tmp_path):
    """put("a.ply", content) writes that file and gives its path."""

    def write(name, content):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
