"""A progress line for long solves. The core package has no dependency that could draw one."""

import math
import sys
import time

_FIRST_DELAY = {True: 0, None: 3, False: math.inf}  # in seconds, for each value of `show`
_TERMINAL_INTERVAL = 0.25  # seconds between two updates
_LOG_INTERVAL = 10  # the same in a file, where each is a new line
_WIDTH = 79  # to which a line is padded, so that it covers the one before


class Progress:
    """A line on standard error that shows how far a solve is. With `show=None` it is silent for the first seconds."""

    def __init__(self, show: bool | None) -> None:
        self._terminal = sys.stderr.isatty()
        self._start = time.monotonic()
        self._line_is_open = False
        self._next = self._start + _FIRST_DELAY[show]

    def update(self, text: str) -> None:
        """Show the text, unless the last was shown only just now."""
        now = time.monotonic()
        if now < self._next:
            return
        line = f"{text}, {now - self._start:.0f} s"
        if self._terminal:
            print("\r" + line.ljust(_WIDTH), end="", file=sys.stderr, flush=True)
            self._line_is_open = True
            self._next = now + _TERMINAL_INTERVAL
        else:
            print(line, file=sys.stderr, flush=True)
            self._next = now + _LOG_INTERVAL

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._line_is_open:
            print(file=sys.stderr)
