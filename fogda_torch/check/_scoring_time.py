"""The seconds that one score takes, measured on a few samples with an extractor that needs no weights."""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from fogda_torch._common.devices import synchronize
from fogda_torch.check._timing import CLASSES
from fogda_torch.check._trials import random_images
from fogda_torch.data.internal import channels_first
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import sampler_of
from fogda_torch.metrics.internal import Scorer, untrained
from fogda_torch.runs.internal import Settings

_MIN_SAMPLES = 20
_BATCHES_ON_A_GPU = 4
_SECONDS = 3.0  # that the timing of the samples aims at, on any other device


class ScoringTime(NamedTuple):
    """The seconds of one score, in two parts."""

    fixed: float  # whatever the number of samples
    per_sample: float


def time_scorer(settings: Settings, gan: GAN, device: torch.device) -> ScoringTime:
    """Score a few of the GAN's samples as the run would, and time it."""
    metrics = settings.metrics
    extractor = untrained(metrics.name, CLASSES)
    scorer = Scorer(metrics.name, extractor, device, metrics.batch_size)
    real = channels_first(random_images(_MIN_SAMPLES, settings.data.size))
    on_the_fewest = seconds_of(lambda: scorer.compare_with(real, use_cache=False), device)

    # A GPU needs whole batches to show its speed. A slow device gets as many samples as it can do in a while.
    if device.type == "cuda":
        count = _BATCHES_ON_A_GPU * metrics.batch_size
    else:
        count = round(_MIN_SAMPLES * _SECONDS / on_the_fewest)
    count = min(max(count, _MIN_SAMPLES), metrics.samples)

    generator = gan.snapshot()
    sampler = sampler_of(gan)
    if device.type == "cuda":
        scorer.score_generator(generator, sampler, metrics.batch_size)  # in which cuDNN chooses its kernels

    # The samples take from the start of the first batch to the end of the extractor's last call.
    moments: list[float] = []

    def note_moment(*_: object) -> None:
        synchronize(device)
        moments.append(time.perf_counter())

    extractor.register_forward_hook(note_moment)
    total = seconds_of(lambda: scorer.score_generator(generator, sampler, count, between_batches=note_moment), device)
    on_samples = moments[-1] - moments[0]
    return ScoringTime(fixed=total - on_samples, per_sample=on_samples / count)


def seconds_of(work: Callable[[], object], device: torch.device) -> float:
    """The time from calling `work` until the device has done it."""
    start = time.perf_counter()
    work()
    synchronize(device)
    return time.perf_counter() - start
