"""The parts of SciPy that matching uses, imported on first use.

Importing them takes longer than a match, and a clean mesh needs none.
"""

import threading
from importlib import import_module
from typing import Any

_HOMES = {
    "ConvexHull": "scipy.spatial",
    "KDTree": "scipy.spatial",
    "QhullError": "scipy.spatial",
    "Rotation": "scipy.spatial.transform",
    "csr_array": "scipy.sparse",
    "minimum_spanning_tree": "scipy.sparse.csgraph",
}
# Two shapes are prepared at once, and threads that enter SciPy's import cycles from different
# ends can be handed half-made modules.
_importing = threading.Lock()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _importing:
        return getattr(import_module(_HOMES[name]), name)
