import json
import sys
from types import ModuleType, SimpleNamespace

import pytest

from dpfm_cli.main import main
from dpfm_core.gpu import driver
from dpfm_runtime.backends import cuda


@pytest.fixture(autouse=True)
def no_driver(monkeypatch):
    monkeypatch.setattr(driver, "_LIBRARY", "libabsent.so")


def test_a_machine_without_a_gpu_is_healthy(capsys):
    assert main(["doctor", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["auto"], found["gpu"]) == ("cpu", None)
    assert found["devices"]["cpu"] == {"usable": True, "cause": None}
    for name in ("cuda", "tensorrt"):
        assert not found["devices"][name]["usable"]
        assert "no NVIDIA driver" in found["devices"][name]["cause"]


def test_an_overwritten_wheel_and_an_unwritable_cache_get_their_cures(
    monkeypatch, tmp_path, capsys
):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DPFM_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr(cuda, "installed_version", lambda name: "1.0")
    monkeypatch.setattr("onnxruntime.get_available_providers", lambda: ["CPUExecutionProvider"])
    assert main(["doctor"]) == 0
    text = capsys.readouterr().out
    assert "problem: the installed onnxruntime has overwritten onnxruntime-gpu" in text
    assert "pip install --force-reinstall --no-deps onnxruntime-gpu==1.0" in text
    assert "see DPFM_CACHE_DIR" in text


def test_it_runs_when_one_uninstall_has_emptied_onnxruntime(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "onnxruntime", ModuleType("onnxruntime"))
    assert main(["doctor"]) == 1
    assert "onnxruntime is broken" in capsys.readouterr().out


@pytest.mark.parametrize(("status", "cause"), [(100, "sees no GPU"), (803, "CUDA error 803")])
def test_a_driver_that_does_not_start(monkeypatch, status, cause):
    library = SimpleNamespace(cuInit=lambda flags: status)
    monkeypatch.setattr(driver.ctypes, "CDLL", lambda name: library)
    with pytest.raises(driver.DeviceError, match=cause):
        driver.find_gpu()
