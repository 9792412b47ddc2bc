import subprocess
import sys

PROGRAM = """
import sys
from dpfm_runtime import Matcher

Matcher("human", "cpu", cache=False)
print(sys.float_info.min / 4 > 0)
"""


def test_a_model_leaves_its_callers_arithmetic_as_it_was():
    """In a new process, since onnxruntime changes only the first thread that loads a graph."""
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.stdout.strip() == "True", done.stderr
