"""Timing that the benchmarks share."""

import platform
import statistics
import time
from collections.abc import Callable

import torch


def machine() -> str:
    """The line that says what a table was measured on."""
    return f"torch {torch.__version__}, {platform.machine()} CPU, {torch.get_num_threads()} threads"


def interleaved_medians(
    jobs: dict[str, Callable[[], object]], rounds: int, calls: int = 1, warm_up: int = 3
) -> dict[str, float]:
    """Median seconds a call. The jobs take turns, so that a slow spell of the machine hits them all."""
    for job in jobs.values():
        for _ in range(warm_up):
            job()
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            for _ in range(calls):
                start = time.perf_counter()
                job()
                seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}
