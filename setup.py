"""Builds the compiled geometry kernels; everything else is in pyproject.toml."""

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup

kernels = Pybind11Extension("_dpfm_kernels", ["dpfm_core/geometry/_kernels.cpp"], cxx_std=17)
setup(ext_modules=[kernels])
