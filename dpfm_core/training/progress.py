"""Progress on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import Any

from tqdm import tqdm

_DELAY = 1  # seconds; quicker work shows nothing
_LOG_INTERVAL = 20  # seconds
_LOG_LINE = "{l_bar}{r_bar}"


class Bar(tqdm):
    """A bar on a terminal, an occasional whole line in a log.

    A log message redraws the bar, so unlike tqdm's own it keeps its count current between
    refreshes, and always ends the line that such a redraw began.
    """

    def __init__(
        self, items: Iterable[Any], *, disable: bool = False, initial: int = 0, **labels: Any
    ) -> None:
        self._logged = not disable and not sys.stderr.isatty()
        self._labels = {"total": len(items) if isinstance(items, Sized) else None, **labels}
        self.postfix = None
        super().__init__(
            items,
            disable=disable or self._logged,
            initial=initial,
            mininterval=0.2,
            maxinterval=60,
            delay=_DELAY,
            **labels,
        )

    def __iter__(self) -> Iterator[Any]:
        return self._in_lines() if self._logged else self._drawn()

    def _drawn(self) -> Iterator[Any]:
        try:
            for item in self.iterable:
                yield item
                self.update()
        finally:
            self.close()

    def _in_lines(self) -> Iterator[Any]:
        first = shown = self.n
        began = latest = time.monotonic()
        for item in self.iterable:
            yield item
            self.n += 1
            if (now := time.monotonic()) - latest >= _LOG_INTERVAL:
                self._print_line(first, now - began)
                shown, latest = self.n, now
        if self.n > shown and (elapsed := time.monotonic() - began) > _DELAY:
            self._print_line(first, elapsed)

    def _print_line(self, first: float, elapsed: float) -> None:
        labels = self._labels
        line = self.format_meter(
            self.n,
            labels["total"],
            elapsed,
            prefix=labels.get("desc", ""),
            unit=labels.get("unit", "it"),
            bar_format=_LOG_LINE,
            postfix=self.postfix,
            initial=first,
        )
        print(line.replace("||", "").strip(), file=sys.stderr, flush=True)

    def close(self) -> None:
        if not self.disable and self.format_dict["elapsed"] > _DELAY:
            self.delay = 0
        super().close()
