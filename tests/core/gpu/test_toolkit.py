"""Our calls into TensorRT and CUDA, on imitations of both. None of this is a result from a GPU."""

import ctypes
import gc
import sys
from enum import IntEnum
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from dpfm_core.gpu import memory, toolkit
from dpfm_core.gpu.driver import DeviceError, Gpu

Severity = IntEnum("Severity", "INTERNAL_ERROR ERROR WARNING", start=0)


class HostRuntime:
    """CUDA's runtime on the host's memory, keeping account of what is not freed."""

    cudaMemcpyKind = SimpleNamespace(cudaMemcpyHostToDevice=1, cudaMemcpyDeviceToHost=2)

    def __init__(self):
        self.blocks, self.streams, self.allocations = {}, 0, 0

    def cudaMalloc(self, size):
        block = np.zeros(size, np.uint8)
        self.blocks[block.ctypes.data] = block
        self.allocations += 1
        return 0, block.ctypes.data

    def cudaFree(self, address):
        del self.blocks[address]

    def cudaMemcpy(self, to, start, size, direction):
        assert size <= len(self.blocks[to if direction == 1 else start])
        ctypes.memmove(to, start, size)
        return (0,)

    def cudaStreamCreate(self):
        self.streams += 1
        return 0, self.streams

    def cudaStreamDestroy(self, stream):
        self.streams -= 1

    def cudaStreamSynchronize(self, stream):
        return (0,)


class Doubler:
    """TensorRT's runtime, engine and context in one, for y = 2x with up to 100 rows."""

    num_io_tensors = 2

    def __init__(self, logger, blocks):
        self.logger, self.blocks, self.addresses = logger, blocks, {}

    def deserialize_cuda_engine(self, content):
        if content == b"engine":
            return self
        return self.logger.log(Severity.ERROR, "the magic tag does not match")

    def create_execution_context(self):
        return self

    def get_tensor_name(self, index):
        return "xy"[index]

    def get_tensor_mode(self, name):
        return "in" if name == "x" else "out"

    def get_tensor_dtype(self, name):
        return np.float32

    def set_input_shape(self, name, shape):
        self.shape = shape
        return shape[0] <= 100

    def get_tensor_shape(self, name):
        return self.shape

    def set_tensor_address(self, name, address):
        self.addresses[name] = address
        return True

    def execute_async_v3(self, stream):
        x, y = (self.blocks[self.addresses[name]].view(np.float32) for name in "xy")
        y[:] = 2 * x
        return True


@pytest.fixture
def tensorrt(monkeypatch):
    module = ModuleType("tensorrt")
    module.__version__ = "11.0"
    module.ILogger = type("ILogger", (), {"Severity": Severity})
    module.TensorIOMode, module.nptype = SimpleNamespace(INPUT="in"), np.dtype
    monkeypatch.setitem(sys.modules, "tensorrt", module)
    monkeypatch.setattr(toolkit, "find_gpu", lambda: Gpu("GPU", (7, 5), (12, 4)))
    return module


@pytest.fixture
def runtime(monkeypatch, tensorrt):
    imitation = HostRuntime()
    monkeypatch.setattr(memory, "_runtime", lambda: imitation)
    tensorrt.Runtime = lambda logger: Doubler(logger, imitation.blocks)
    return imitation


def test_outputs_are_reused_or_handed_over_and_all_are_freed(runtime):
    kit = toolkit.Toolkit()
    infer = kit.start(b"engine")
    values = np.arange(60, dtype=np.float32).reshape(3, 20).T
    kept = infer({"x": kit.upload(values)}, resident=["y"])["y"]
    for rows in (20, 5, 12):
        feed = {"x": kit.upload(-values[:rows])}
        first, allocations = infer(feed)["y"], runtime.allocations
        np.testing.assert_array_equal([first, infer(feed)["y"]], [-2 * values[:rows]] * 2)
        assert (runtime.allocations, len(runtime.blocks)) == (allocations, 3)
    np.testing.assert_array_equal(infer({"x": kept})["y"], 4 * values)
    del infer, feed, kept
    gc.collect()
    assert (runtime.blocks, runtime.streams) == ({}, 0)


def test_a_failure_gives_tensorrts_own_cause(runtime):
    kit = toolkit.Toolkit()
    with pytest.raises(DeviceError, match="cannot load an engine: the magic tag does not match"):
        kit.start(b"damaged")
    with pytest.raises(DeviceError, match="cannot run an engine: sizing x failed"):
        kit.start(b"engine")({"x": kit.upload(np.zeros(101, np.float32))})


def test_a_gpu_before_turing_is_refused(runtime, monkeypatch):
    monkeypatch.setattr(toolkit, "find_gpu", lambda: Gpu("V100", (7, 0), (13, 0)))
    with pytest.raises(DeviceError, match=r"compute capability 7\.5, and the V100 has 7\.0"):
        toolkit.Toolkit()


def test_missing_bindings_name_the_extra(tensorrt, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    with pytest.raises(DeviceError, match=r"with the \[tensorrt\] extra"):
        toolkit.Toolkit()


def test_the_real_bindings_load_their_runtime_and_take_our_arguments(tensorrt):
    bindings = pytest.importorskip("cuda.bindings.runtime")
    if not bindings.cudaGetDeviceCount()[0]:
        pytest.skip("this is about a machine on which CUDA does not start")
    with pytest.raises(DeviceError, match=r"cudaStreamCreate fails: .*pip install tensorrt-cu12"):
        toolkit.Toolkit()
    with pytest.raises(DeviceError, match="cudaMalloc fails"):
        memory.DeviceArray.of(np.zeros(3))
    unallocated = SimpleNamespace(shape=(3,), dtype=np.float32, address=256)
    with pytest.raises(DeviceError, match="cudaMemcpy fails"):
        memory.DeviceArray.numpy(unallocated)
