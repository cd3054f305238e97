"""The folder in which runs, ranks and a sweep's jobs share results that are slow to compute."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._disk.locks import Lock

LONGEST_WAIT = 3600.0  # seconds
_QUIET_WAIT = 2.0  # seconds before the user is told of a wait
_POLL_SECONDS = 0.05


def cache_folder() -> Path:
    """`$FOGDA_CACHE`, or else `fogda-torch` in the user's cache folder."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("FOGDA_CACHE") or caches / "fogda-torch")
    return folder.expanduser()


@contextmanager
def cache_entry(name: str) -> Iterator[Path]:
    """A path in the cache, locked: of several ranks or runs one fills it while the others wait."""
    folder = cache_folder()
    lock = Lock(folder / f"{name}.lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _wait_for(lock)
    except OSError as error:
        raise InputError(f"cannot write to the cache {folder} ({error.strerror}); set FOGDA_CACHE") from None
    try:
        yield folder / name
    finally:
        lock.release()


def _wait_for(lock: Lock) -> None:
    """Return with the lock, or without it after `LONGEST_WAIT`."""
    start = time.monotonic()
    has_told_user = False
    while not lock.acquire():
        waited = time.monotonic() - start
        if waited > LONGEST_WAIT:
            # Entries are written atomically, so doing the work twice is safe.
            warnings.warn(f"another process still holds {lock.path}; continuing without it", FogdaWarning, stacklevel=1)
            return
        if waited > _QUIET_WAIT and not has_told_user:
            print(f"Waiting for the process that holds {lock.path}", file=sys.stderr)
            has_told_user = True
        time.sleep(_POLL_SECONDS)
