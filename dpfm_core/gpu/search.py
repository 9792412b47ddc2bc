"""Nearest neighbours on a device, one block of scores at a time."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.gpu.driver import DeviceError

# Made by `dpfm_export.search`; matching must not need the `onnx` package.
GRAPH = Path(__file__).with_name("search.onnx")
COPY = GRAPH.with_name("copy.onnx")
OUTPUTS = ("index", "score")
QUERY_BLOCK, POINT_BLOCK = 2048, 8192  # 64 MB of scores


def blocked_nearest(
    queries: np.ndarray,
    points: np.ndarray,
    upload: Callable[[np.ndarray], Any],
    best: Callable[[Any, Any], Sequence[np.ndarray]],
) -> np.ndarray:
    """(q, d), (p, d) -> (q,) the nearest point to each query.

    `best` takes two uploaded blocks and gives each query's argmax and max of q.p - |p|^2 / 2.
    """
    starts = np.arange(0, len(points), POINT_BLOCK)
    blocks = [upload(np.asarray(points[at : at + POINT_BLOCK], np.float32)) for at in starts]
    found = []
    for first in range(0, len(queries), QUERY_BLOCK):
        rows = upload(np.asarray(queries[first : first + QUERY_BLOCK], np.float32))
        indices, scores = zip(*(best(rows, block) for block in blocks), strict=True)
        winner = np.argmax(scores, axis=0)
        found.append(np.array(indices)[winner, np.arange(len(winner))] + starts[winner])
    return np.concatenate(found)


def nearest_by_graph(
    queries: np.ndarray,
    points: np.ndarray,
    upload: Callable[[np.ndarray], Any],
    run: Callable[[Sequence[str], dict[str, Any]], Sequence[np.ndarray]],
) -> np.ndarray:
    """`run` runs `GRAPH`."""

    def best(rows: Any, block: Any) -> Sequence[np.ndarray]:
        return run(OUTPUTS, {"queries": rows, "points": block})

    return blocked_nearest(queries, points, upload, best)


def warm_up(nearest: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
    """Raises unless a device's search works. Some libraries load only when a kernel first runs."""
    points = np.eye(8, dtype=np.float32)
    try:
        found = nearest(points[::-1].copy(), points)
    except (DpfmError, RuntimeError) as error:
        raise DeviceError(f"a trial run fails ({first_line(error)})") from error
    if found.tolist() != list(reversed(range(len(points)))):
        raise DeviceError("a trial run gives the wrong answer")
