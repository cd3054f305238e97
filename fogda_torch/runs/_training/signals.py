"""Signals, turned into a stop at the end of an iteration that all ranks make together."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fogda_torch._common.ranks import Ranks

# SLURM and submitit announce a time limit or a pre-emption with the two user signals.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


class Stopped(Exception):
    """The run was saved and stopped because of a signal."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class Signals:
    def __init__(self) -> None:
        self.ranks = Ranks()
        self._received = 0
        self._before: dict[int, Any] = {}

    @contextmanager
    def caught(self) -> Iterator[None]:
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.getsignal(number) for number in _SIGNALS}
        self.install()
        try:
            yield
        finally:
            for number, handler in self._before.items():
                signal.signal(number, handler)

    def poll(self) -> int:
        """The signal that some rank has received since the last call, or 0. All ranks must call this."""
        received, self._received = self._received, 0
        return self.ranks.max(received)

    def act_on(self, number: int) -> None:
        """Call this once the run is saved."""
        # submitit requeues a job only if it is still running when the user signal comes, after SIGTERM.
        if number and not (number == signal.SIGTERM and "SUBMITIT_EXECUTOR" in os.environ):
            raise Stopped(number)

    def install(self) -> None:
        for number in self._before:
            signal.signal(number, self._note)

    def _note(self, number: int, _: Any) -> None:
        # SIGTERM must not hide a user signal that came with it.
        if number != signal.SIGTERM or not self._received:
            self._received = number
        os.write(2, b"\nSaving at the end of this iteration.\n")
