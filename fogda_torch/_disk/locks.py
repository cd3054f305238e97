"""File locks that are released when their holder dies, also on file systems that have no `flock`.

On those, filelock falls back to a marker file that another host never removes, so a pre-empted run could not resume.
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
HEARTBEAT_SECONDS = 1.0
_MISSED_HEARTBEATS = 8  # after which a holder is presumed dead
_POLLS_PER_HEARTBEAT = 10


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
        """Release the lock, if this holds it."""
        if self._file is not None:
            self._file.close()
            self._file = None
        if self._lease is not None:
            self._lease.release()
            self._lease = None


class _Lease:
    """A lock that lasts for as long as a heartbeat thread keeps writing its holder's name and a count to the file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._name = f"lease {socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}"
        self._stop = threading.Event()
        self._heartbeat = threading.Thread(target=self._send_heartbeats, daemon=True)

    def take(self) -> bool:
        if self._is_holder_alive():
            return False
        # Of several that found it free at once, the last to write keeps it.
        self._path.write_text(self._name)
        time.sleep(HEARTBEAT_SECONDS / _POLLS_PER_HEARTBEAT)
        if self._read() != self._name:
            return False
        self._heartbeat.start()
        return True

    def release(self) -> None:
        self._stop.set()
        self._heartbeat.join()
        with suppress(OSError):
            self._path.write_text("")

    def _read(self) -> str:
        try:
            return self._path.read_text(errors="replace")
        except FileNotFoundError:
            return ""

    def _is_holder_alive(self) -> bool:
        """This watches the file for a change, since the clocks of two hosts cannot be compared."""
        first = self._read()
        if not first.startswith("lease "):
            return False
        for _ in range(_MISSED_HEARTBEATS * _POLLS_PER_HEARTBEAT):
            time.sleep(HEARTBEAT_SECONDS / _POLLS_PER_HEARTBEAT)
            now = self._read()
            if now != first:
                return now != ""  # a holder empties the file when it releases it
        return False

    def _send_heartbeats(self) -> None:
        count = 0
        while not self._stop.wait(HEARTBEAT_SECONDS):
            with suppress(OSError), self._path.open("r+") as file:
                count += 1
                file.write(f"{self._name} {count}")
