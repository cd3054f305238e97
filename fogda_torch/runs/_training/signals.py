"""Signals, turned into a stop at the end of an iteration that all ranks make together."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fogda_torch._common.ranks import Ranks

# SLURM and submitit announce a time limit or a pre-emption with the two user signals. SIGHUP comes when the
# terminal closes.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]  # Windows lacks the last three
_STDERR = 2


class Stopped(Exception):
    """The run was saved and stopped because of a signal."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class Signals:
    """Notes a signal when it comes, so that the run can save before it stops.

    Inside `caught`, call `poll` wherever the run could stop. If it gives a signal, save, and then call `act_on`.

    Attributes:
        ranks: those that stop together. Set it once their processes have joined.
    """

    def __init__(self) -> None:
        self.ranks = Ranks()
        self._received = 0
        self._earlier_handlers: dict[int, Any] = {}

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Handle the signals inside the block. Python allows that only in the main thread; elsewhere none is noted."""
        if threading.current_thread() is threading.main_thread():
            self._earlier_handlers = {number: signal.getsignal(number) for number in _SIGNALS}
            # Under nohup the run is meant to outlive its terminal.
            hangup = getattr(signal, "SIGHUP", 0)
            if self._earlier_handlers.get(hangup) == signal.SIG_IGN:
                del self._earlier_handlers[hangup]
        self.install()
        try:
            yield
        finally:
            for number, handler in self._earlier_handlers.items():
                signal.signal(number, handler)

    def install(self) -> None:
        """Put our handler in place, or back in place, for the signals that `caught` has taken over."""
        for number in self._earlier_handlers:
            signal.signal(number, self._note)

    def poll(self) -> int:
        """The signal that some rank has received since the last call, or 0. All ranks must call this."""
        received = self._received
        self._received = 0
        return self.ranks.max(received)

    def act_on(self, number: int) -> None:
        """Raise `Stopped` if what `poll` gave should end the run. Call this once the run is saved."""
        if not number:
            return
        # submitit requeues a job only if it is still running when the user signal comes, after SIGTERM.
        if number == signal.SIGTERM and "SUBMITIT_EXECUTOR" in os.environ:
            return
        raise Stopped(number)

    def _note(self, number: int, _: Any) -> None:
        # SIGTERM must not hide a user signal that came with it.
        if number != signal.SIGTERM or not self._received:
            self._received = number
        # `print` would fail if the signal came in the middle of another. The terminal or the pipe may be gone.
        with suppress(OSError):
            os.write(_STDERR, b"\nSaving at the end of this iteration.\n")
