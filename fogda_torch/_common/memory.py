"""Too little memory, as one line that names the setting."""

import errno
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fogda_torch._common.checks import InputError

_SIGNS = ("can't allocate memory", "out of memory", "bad_alloc", "not enough memory", "can't start new thread")


def require(size: float, what: str, setting: str) -> None:
    """Linux grants more than it has and then kills the process, so a hopeless size is refused beforehand."""
    limit = host_memory()
    if size > limit:
        raise InputError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and there is {limit / 2**30:.1f}; lower {setting}"
        )


@contextmanager
def blaming(setting: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(f"there is not enough memory; lower {setting}") from None


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, RuntimeError):
        return any(sign in str(error).lower() for sign in _SIGNS)
    return isinstance(error, MemoryError)


def host_memory() -> float:
    """In bytes: the machine's, or the container's if that is less."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
