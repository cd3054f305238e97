"""A progress line for long solves. The core package has no dependency that could draw one."""

import sys
import time


class Progress:
    """Writes to standard error. With `show=None` it stays silent for the first seconds."""

    def __init__(self, show: bool | None) -> None:
        self._terminal = sys.stderr.isatty()
        self._start = time.monotonic()
        self._line_is_open = False
        self._next = self._start + {True: 0, None: 3, False: float("inf")}[show]

    def update(self, text: str) -> None:
        now = time.monotonic()
        if now >= self._next:
            line = f"{text}, {now - self._start:.0f} s"
            print(f"\r{line:<79}" if self._terminal else f"{line}\n", end="", file=sys.stderr, flush=True)
            self._next = now + (0.25 if self._terminal else 10)
            self._line_is_open = self._terminal

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._line_is_open:
            print(file=sys.stderr)
