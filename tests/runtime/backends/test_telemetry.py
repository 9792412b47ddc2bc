import os
import subprocess
import sys

import pytest

# A stand-in, so that the real one never starts with its telemetry on.
FAKE = """
import os
print(os.environ.get("ORT_DISABLE_TELEMETRY"))
InferenceSession = None
def disable_telemetry_events():
    print("off")
"""
PROGRAM = "from dpfm_runtime.backends.sessions import load_onnxruntime; load_onnxruntime()"


@pytest.mark.parametrize(("asked", "seen"), [(None, ["1", "off"]), ("0", ["0"])])
def test_telemetry_is_off_before_onnxruntime_loads_unless_asked_for(tmp_path, asked, seen):
    (tmp_path / "onnxruntime.py").write_text(FAKE)
    environment = {k: v for k, v in os.environ.items() if k != "ORT_DISABLE_TELEMETRY"}
    environment |= {"ORT_DISABLE_TELEMETRY": asked} if asked else {}
    command = [sys.executable, "-c", f"import sys; sys.path.insert(0, ''); {PROGRAM}"]
    said = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert said.split() == seen
