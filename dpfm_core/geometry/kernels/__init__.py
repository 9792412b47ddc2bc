"""The functions of module.cpp.

The extension is a top-level module because Python, started in a checkout, imports this package from
the checkout, where nothing has been compiled.
"""

from _dpfm_kernels import *  # noqa: F403
