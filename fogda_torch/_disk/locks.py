"""Locks on files that end with their holder, also on file systems that have no `flock`.

filelock falls back there to a marker that another host never breaks, so a pre-empted run could not resume.
"""

import errno
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
# Without `flock`, a holder rewrites its file this often, and one that stays silent for so many beats is dead.
BEAT_SECONDS, _SILENT_BEATS = 1.0, 8


def try_flock(file: IO[Any], shared: bool = False) -> bool | None:
    """Whether the lock was free; `None` if the file system has no locks. It ends when the file is closed."""
    try:
        if sys.platform == "win32":
            import msvcrt

            if shared:  # an open file cannot be deleted there anyway
                return True
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file.fileno(), (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return None if error.errno in _UNSUPPORTED else False
    return True


class Lock:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: IO[bytes] | None = None
        self._beating: tuple[threading.Thread, threading.Event] | None = None

    def acquire(self) -> bool:
        """Take the lock unless a living process holds it."""
        file = self.path.open("a+b")
        if free := try_flock(file):
            self._file = file
            return True
        file.close()
        if free is False or self._holder_lives():
            return False
        # Of several that found it free at once, the last to write keeps it.
        name = f"lease {socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}"
        self.path.write_text(name)
        time.sleep(BEAT_SECONDS / 10)
        if self._lease() != name:
            return False
        stop = threading.Event()
        self._beating = threading.Thread(target=self._beat, args=(name, stop), daemon=True), stop
        self._beating[0].start()
        return True

    def release(self) -> None:
        if self._file:
            self._file.close()
        if self._beating:
            self._beating[1].set()
            self._beating[0].join()
            with suppress(OSError):
                self.path.write_text("")
        self._file = self._beating = None

    def _lease(self) -> str:
        try:
            return self.path.read_text(errors="replace")
        except FileNotFoundError:
            return ""

    def _holder_lives(self) -> bool:
        """It watches for a change, since the clocks of two hosts cannot be compared."""
        if not (first := self._lease()).startswith("lease "):
            return False
        for _ in range(10 * _SILENT_BEATS):
            time.sleep(BEAT_SECONDS / 10)
            if (now := self._lease()) != first:
                return bool(now)
        return False

    def _beat(self, name: str, stop: threading.Event) -> None:
        count = 0
        while not stop.wait(BEAT_SECONDS):
            with suppress(OSError), self.path.open("r+") as file:
                file.write(f"{name} {(count := count + 1)}")
