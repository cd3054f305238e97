"""The seconds and the memory of an iteration, from the parts that `train.py` runs, on random images."""

import statistics
import time
from dataclasses import dataclass

import torch

from fogda_torch._common.devices import synchronize
from fogda_torch._common.seeding import CPU
from fogda_torch.check._peak_memory import peak_memory, reset_peak_memory
from fogda_torch.check._trials import random_images
from fogda_torch.data.internal import Batches, channels_first
from fogda_torch.gan import GAN, Averaging
from fogda_torch.gan.internal import pl
from fogda_torch.runs.internal import Settings, assemble, build_trainer

# The data is not read, so a conditional run is timed with as many classes as CIFAR-10 and the digits have.
CLASSES = 10
_WARM_UP = 2  # iterations, in which kernels are chosen and compiled
_MIN_ITERATIONS = 2
_MAX_ITERATIONS = 300
_SECONDS = 5.0  # that a timing aims at
_LONGEST_ITERATION = 5.0  # seconds; a slower one is timed on a smaller batch
_SMALLEST_BATCH = 8
_BATCH_GROWTH = 4  # from one batch that is tried to the next


@dataclass
class Timing:
    """What a short stretch of training has cost."""

    seconds: float  # of an iteration
    iterations: int  # that were timed
    warm_up: float  # seconds that the first iterations took beyond that
    peak_memory: int | None  # bytes, after the warm-up


def new_gan(settings: Settings) -> GAN:
    """The module that a run with these settings would train, built without its data."""
    labels = torch.arange(CLASSES, device=CPU)
    return assemble(settings, labels, CLASSES if settings.conditional else 0, saved=None, ranks=1)


def time_iterations(settings: Settings, device: torch.device, seconds: float | None = None) -> Timing:
    """Train for about `seconds`, after a warm-up, and time it."""
    settings = settings.changed({"iterations": _WARM_UP + _MAX_ITERATIONS})
    batches = random_batches(settings, device)
    gan = new_gan(settings)
    trainer = build_trainer(settings, in_sweep=False)
    stopwatch = _Stopwatch(device, _SECONDS if seconds is None else seconds)
    trainer.callbacks += [Averaging(settings.ema_decay), stopwatch]  # type: ignore[attr-defined]
    trainer.fit(gan, batches)

    first_laps = stopwatch.laps[:_WARM_UP]
    timed_laps = stopwatch.laps[_WARM_UP:]
    each = statistics.mean(timed_laps)
    warm_up = max(sum(first_laps) - _WARM_UP * each, 0)
    return Timing(each, len(timed_laps), warm_up, peak_memory(device))


def random_batches(settings: Settings, device: torch.device) -> Batches:
    """Batches of noise for all the run's iterations. They are the same at every call."""
    images = channels_first(random_images(settings.batch_size, settings.data.size))
    labels = None
    if settings.conditional:
        labels = torch.arange(len(images), device=CPU) % CLASSES
    return Batches(
        images,
        labels,
        batch_size=len(images),
        seed=0,
        numbers=range(settings.iterations * settings.d_steps),
        device=device,
        parts=settings.accumulate,
        sample_range=settings.black_and_white,
    )


def batch_to_time(settings: Settings, device: torch.device) -> int:
    """The size of batch to time: the run's own, or on a slow device a smaller one."""
    if settings.model.name == "custom":
        return settings.batch_size  # a user's generator may take no other size than its own
    eager = settings.changed({"compile": False})
    size = _SMALLEST_BATCH * settings.accumulate
    while size < settings.batch_size:
        larger = min(_BATCH_GROWTH * size, settings.batch_size)
        seconds = time_iterations(eager.changed({"batch_size": size}), device, seconds=0).seconds
        if seconds * larger / size > _LONGEST_ITERATION:
            return size
        size = larger
    return settings.batch_size


class _Stopwatch(pl.Callback):
    """Records the seconds of each iteration, and ends the fit when it has enough of them."""

    def __init__(self, device: torch.device, seconds: float) -> None:
        self.laps: list[float] = []
        self._device = device
        self._seconds = seconds
        self._lap_start = 0.0

    def on_train_start(self, *_: object) -> None:
        self._lap_start = time.perf_counter()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: object) -> None:
        if not pl_module.between_iterations:
            return
        is_last = self._has_enough()
        # As in a run, kernels are queued asynchronously. We synchronize only at both ends of the timed part.
        if is_last or len(self.laps) < _WARM_UP:
            synchronize(self._device)
        self.laps.append(time.perf_counter() - self._lap_start)
        if len(self.laps) == _WARM_UP:
            # cuDNN's search for the fastest kernels takes as much memory as it finds, which a run does not need.
            reset_peak_memory(self._device)
        self._lap_start = time.perf_counter()
        trainer.should_stop = is_last

    def _has_enough(self) -> bool:
        """Whether the timing is long enough, with the lap that is just ending."""
        timed_laps = self.laps[_WARM_UP:]
        count = len(timed_laps) + 1
        if count >= _MAX_ITERATIONS:
            return True
        elapsed = sum(timed_laps) + time.perf_counter() - self._lap_start
        return count >= _MIN_ITERATIONS and elapsed >= self._seconds
