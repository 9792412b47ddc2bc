"""Progress on standard error."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

from tqdm import tqdm

_DELAY = 1  # seconds; quicker work shows nothing


class Bar(tqdm):
    """A bar on a terminal, an occasional line in a log.

    A log message redraws the bar, so unlike tqdm's own it keeps its count current between
    refreshes, and always ends the line that such a redraw began.
    """

    def __init__(self, items: Iterable[Any], **options: Any) -> None:
        interval = 0.2 if sys.stderr.isatty() else 20
        super().__init__(items, mininterval=interval, maxinterval=60, delay=_DELAY, **options)

    def __iter__(self) -> Iterator[Any]:
        try:
            for item in self.iterable:
                yield item
                self.update()
        finally:
            self.close()

    def close(self) -> None:
        if not self.disable and self.format_dict["elapsed"] > _DELAY:
            self.delay = 0
        super().close()
