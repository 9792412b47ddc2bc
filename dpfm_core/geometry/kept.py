"""A shape owns what was computed from it, so the two are freed together."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class _Keep(dict[Hashable, Any]):
    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Keep, ()  # a copy of the owner, here or in another process, starts empty


def kept(owner: object, make: Callable[..., T], *options: Hashable) -> T:
    """`make(owner, *options)`, computed once however many threads ask."""
    keep = vars(owner).get("_keep")
    if keep is None:
        keep = vars(owner).setdefault("_keep", _Keep())
    with keep.lock:
        if (make, options) not in keep:
            keep[make, options] = make(owner, *options)
        return keep[make, options]
