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
# Without `flock`, a holder rewrites its file this often.
BEAT_SECONDS = 1.0
_SILENT_BEATS = 8  # after which a holder is taken for dead
_LOOKS_PER_BEAT = 10


def try_flock(file: IO[Any], shared: bool = False) -> bool | None:
    """Lock an open file until it is closed, without waiting.

    Returns:
        `True` if this has the lock now, `False` if another holds it, and `None` if the file system has no locks.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            if shared:  # an open file cannot be deleted there anyway
                return True
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            fcntl.flock(file.fileno(), kind | fcntl.LOCK_NB)
    except OSError as error:
        return None if error.errno in _UNSUPPORTED else False
    return True


class Lock:
    """A lock that one process holds at a time: by `flock` on `path`, or where that is missing, by a `_Lease`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: IO[bytes] | None = None
        self._lease: _Lease | None = None

    def acquire(self) -> bool:
        """Take the lock unless a living process holds it. Returns whether it was taken."""
        file = self.path.open("a+b")
        is_ours = try_flock(file)
        if is_ours:
            self._file = file
            return True
        file.close()

        has_flock = is_ours is not None
        if has_flock:
            return False
        lease = _Lease(self.path)
        if not lease.take():
            return False
        self._lease = lease
        return True

    def release(self) -> None:
        """Give up the lock, if this holds it."""
        if self._file is not None:
            self._file.close()
            self._file = None
        if self._lease is not None:
            self._lease.give_up()
            self._lease = None


class _Lease:
    """A claim to a file, which lasts for as long as a thread keeps writing its holder's name and a count into it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._name = f"lease {socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}"
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def take(self) -> bool:
        if self._holder_lives():
            return False
        # Of several that found it free at once, the last to write keeps it.
        self._path.write_text(self._name)
        time.sleep(BEAT_SECONDS / _LOOKS_PER_BEAT)
        if self._read() != self._name:
            return False
        self._heart.start()
        return True

    def give_up(self) -> None:
        self._stop.set()
        self._heart.join()
        with suppress(OSError):
            self._path.write_text("")

    def _read(self) -> str:
        try:
            return self._path.read_text(errors="replace")
        except FileNotFoundError:
            return ""

    def _holder_lives(self) -> bool:
        """This watches the file for a change, since the clocks of two hosts cannot be compared."""
        first = self._read()
        if not first.startswith("lease "):
            return False
        for _ in range(_SILENT_BEATS * _LOOKS_PER_BEAT):
            time.sleep(BEAT_SECONDS / _LOOKS_PER_BEAT)
            now = self._read()
            if now != first:
                return now != ""  # a holder empties the file when it gives up
        return False

    def _beat(self) -> None:
        count = 0
        while not self._stop.wait(BEAT_SECONDS):
            with suppress(OSError), self._path.open("r+") as file:
                count += 1
                file.write(f"{self._name} {count}")
