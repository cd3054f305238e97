"""Out-of-memory errors, turned into one line that names the setting to lower."""

import errno
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fogda_torch._common.checks import InputError

_GIB = 2**30
# torch and Python raise a plain `RuntimeError` with one of these in its message.
_SIGNS = ("can't allocate memory", "out of memory", "bad_alloc", "not enough memory", "can't start new thread")


def require_memory(size: float, what: str, setting: str) -> None:
    """Raise an `InputError` if `size` bytes are more than all the memory that there is.

    Linux overcommits memory and then kills the process without an exception, so the size is checked beforehand.

    Args:
        size: the bytes that are needed.
        what: what needs them, as the subject of the message.
        setting: what the caller's user has to lower.
    """
    limit = host_memory()
    if size > limit:
        raise InputError(
            f"{what} needs {size / _GIB:,.1f} GiB of memory, but only {limit / _GIB:.1f} GiB exist; lower {setting}"
        )


@contextmanager
def explaining_out_of_memory(setting: str) -> Iterator[None]:
    """Inside the block, running out of memory becomes an `InputError` that says to lower `setting`."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(f"there is not enough memory; lower {setting}") from None


def is_out_of_memory(error: Exception) -> bool:
    """Whether the error is an out-of-memory error from Python, torch or the operating system."""
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, RuntimeError):
        return any(sign in str(error).lower() for sign in _SIGNS)
    return isinstance(error, MemoryError)


def host_memory() -> float:
    """The bytes of memory of the machine, or of the container if that has less. Infinite if neither is known."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
