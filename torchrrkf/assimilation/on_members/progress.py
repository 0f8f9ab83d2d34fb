"""How far an update is: one line that changes on a terminal, and a few lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TextIO

_SOONEST, _LATEST = 1.0, 60.0  # seconds between two lines of a log, which gets one for each tenth


class Progress:
    """Without a `stream` it is silent."""

    def __init__(self, stream: TextIO | None) -> None:
        self.stream = stream

    def say(self, text: str, end: str = "\n") -> None:
        if self.stream is not None:
            print(text, end=end, file=self.stream, flush=True)

    @contextmanager
    def counting(self, title: str, total: int, earlier: int = 0) -> Iterator[Callable[[int], None]]:
        """Yields a function to be told how many are done, apart from the `earlier` ones."""
        live = self.stream is not None and self.stream.isatty()
        start = last = time.monotonic()
        shown, width = earlier, 0

        def told(new: int) -> None:
            nonlocal last, shown, width
            now, done = time.monotonic(), earlier + new
            wait = _SOONEST if 10 * done // total > 10 * shown // total else _LATEST
            if not live and (done == shown or (done < total and now - last < wait)):
                return
            text = f"{title}: {done:,} of {total:,} ({100 * done // total}%)"
            if done == total:
                text += f" in {_clock(now - start)}"
            elif new:
                text += f", about {_clock((now - start) * (total - done) / new)} left"
            self.say(*((f"\r{text:{width}}", "") if live else (text,)))
            last, shown, width = now, done, len(text)

        try:
            told(0)
            yield told
        finally:
            if live:
                self.say("")


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
