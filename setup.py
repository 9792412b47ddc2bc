"""Builds the compiled geometry kernels; everything else is in pyproject.toml."""

from pathlib import Path

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup

FOLDER = "dpfm_core/geometry/kernels"
headers = sorted(path.as_posix() for path in Path(FOLDER).glob("*.hpp"))
kernels = Pybind11Extension(
    "_dpfm_kernels",
    [f"{FOLDER}/module.cpp"],
    depends=headers,
    cxx_std=17,
)
setup(ext_modules=[kernels])
