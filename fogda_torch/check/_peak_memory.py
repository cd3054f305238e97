"""The most memory that has been in use since a reset, on a GPU or in this process."""

import re
from contextlib import suppress
from pathlib import Path

import torch

_KIBIBYTE = 1024


def reset_peak_memory(device: torch.device) -> None:
    """Start a new measurement from the memory that is in use at this moment."""
    if device.type == "cuda":
        torch.cuda.empty_cache()  # cached blocks count as reserved, and would carry the old peak over
        torch.cuda.reset_peak_memory_stats(device)
    elif device.type == "cpu":
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # Linux's way to reset a process's peak


def peak_memory(device: torch.device) -> int | None:
    """The bytes that torch has reserved on a GPU, or all that the process holds on a CPU under Linux."""
    if device.type == "cuda":
        return torch.cuda.max_memory_reserved(device)
    if device.type == "cpu":
        with suppress(OSError):
            found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
            if found:
                return int(found[1]) * _KIBIBYTE
    return None
