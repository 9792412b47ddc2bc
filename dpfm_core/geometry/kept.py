"""A shape owns what was computed from it, so the two are freed together."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class kept_property(Generic[T]):
    """`cached_property` without Python 3.11's one lock for all objects, which lets only one thread
    at a time work on a shape. Two threads that ask one object at once may both compute."""

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        return vars(owner).setdefault(self._make.__name__, self._make(owner))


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
