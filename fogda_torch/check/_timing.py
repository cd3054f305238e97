"""The seconds and the memory of an iteration, from the parts that `train.py` runs, on random images."""

import re
import statistics
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from fogda_torch._common.devices import wait_for
from fogda_torch._common.seeding import CPU
from fogda_torch.check._training import random_images
from fogda_torch.data.internal import Batches, as_tensor
from fogda_torch.gan import GAN, Averaging
from fogda_torch.gan.internal import pl
from fogda_torch.runs.internal import Settings, assemble, build_trainer

# The data is not read, so a conditional run is timed with as many classes as CIFAR-10 and the digits have.
CLASSES = 10
_WARM_UP = 2  # iterations, in which kernels are chosen and compiled
_FEWEST_ITERATIONS = 2
_MOST_ITERATIONS = 300
_SECONDS = 5.0  # that a timing aims at
_LONGEST_ITERATION = 5.0  # seconds; a slower one is timed on a smaller batch
_SMALLEST_BATCH = 8


@dataclass
class Timing:
    seconds: float  # an iteration, at the batch that was timed
    iterations: int
    warm_up: float  # seconds that the first iterations took beyond that
    peak_memory: int | None  # bytes


def new_gan(settings: Settings) -> GAN:
    labels = torch.arange(CLASSES, device=CPU)
    return assemble(settings, labels, CLASSES if settings.conditional else 0, saved=None, ranks=1)


def time_iterations(settings: Settings, device: torch.device, seconds: float | None = None) -> Timing:
    settings = settings.changed({"iterations": _WARM_UP + _MOST_ITERATIONS})
    images = as_tensor(random_images(settings.batch_size, settings.data.size))
    labels = torch.arange(len(images), device=CPU) % CLASSES if settings.conditional else None
    numbers = range(settings.iterations * settings.d_steps)
    batches = Batches(
        images,
        labels,
        len(images),
        0,
        numbers,
        device,
        parts=settings.accumulate,
        sample_range=settings.black_and_white,
    )
    gan = new_gan(settings)
    trainer = build_trainer(settings, in_sweep=False)
    stopwatch = _Stopwatch(device, _SECONDS if seconds is None else seconds)
    trainer.callbacks += [Averaging(settings.ema_decay), stopwatch]  # type: ignore[attr-defined]
    _reset_peak_memory(device)
    trainer.fit(gan, batches)

    each = statistics.mean(stopwatch.laps[_WARM_UP:])
    warm_up = max(sum(stopwatch.laps[:_WARM_UP]) - _WARM_UP * each, 0)
    return Timing(each, len(stopwatch.laps) - _WARM_UP, warm_up, _peak_memory(device))


def batch_to_time(settings: Settings, device: torch.device) -> int:
    """The whole batch, or on a slow device a smaller one. A user's generator may take no other size than its own."""
    size = _SMALLEST_BATCH * settings.accumulate
    plain = settings.changed({"compile": False})
    while size < settings.batch_size and settings.model.name != "custom":
        larger = min(4 * size, settings.batch_size)
        seconds = time_iterations(plain.changed({"batch_size": size}), device, seconds=0).seconds
        if seconds * larger / size > _LONGEST_ITERATION:
            return size
        size = larger
    return settings.batch_size


class _Stopwatch(pl.Callback):
    """Notes the seconds of each iteration, and ends the fit when it has enough of them."""

    def __init__(self, device: torch.device, seconds: float) -> None:
        self.laps: list[float] = []
        self._device = device
        self._seconds = seconds
        self._last = 0.0

    def on_train_start(self, *_: Any) -> None:
        self._last = time.perf_counter()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any) -> None:
        if not pl_module.between_iterations:
            return
        # As in a run, the host may get ahead of the device. It waits only at the two ends of what is timed.
        timed = self.laps[_WARM_UP:]
        is_last = len(timed) + 1 >= _MOST_ITERATIONS or (
            len(timed) + 1 >= _FEWEST_ITERATIONS and sum(timed) + time.perf_counter() - self._last >= self._seconds
        )
        if is_last or len(self.laps) < _WARM_UP:
            wait_for(self._device)
        now = time.perf_counter()
        self.laps.append(now - self._last)
        self._last = now
        trainer.should_stop = is_last


def _reset_peak_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    elif device.type == "cpu":
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # Linux's way to reset a process's peak


def _peak_memory(device: torch.device) -> int | None:
    """What torch has reserved on a card, or all that the process holds on a CPU under Linux."""
    if device.type == "cuda":
        return torch.cuda.max_memory_reserved(device)
    with suppress(OSError):
        found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
        if found and device.type == "cpu":
            return int(found[1]) * 1024
    return None
