"""What the user's own run will cost: each mode's iteration, the scoring, and the whole."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import wait_for
from fogda_torch._common.seeding import reseeded
from fogda_torch._disk.storage import serialised
from fogda_torch.check._machine import precisions
from fogda_torch.check._results import Finding, guarded
from fogda_torch.check._timing import CLASSES, Timing, batch_to_time, new_gan, time_iterations
from fogda_torch.check._training import on_device, random_images
from fogda_torch.data.internal import as_tensor
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import sampler_of
from fogda_torch.metrics.internal import ProxyClassifier, Scorer, pretrained, untrained_inception
from fogda_torch.runs.internal import Settings, recipes

_REAL_IMAGES = {"cifar10": 50_000, "digits": 5_000}
_FEWEST_SAMPLES = 20
_SCORING_SECONDS = 3.0  # that the timing of the samples aims at


@dataclass(frozen=True)
class Mode:
    precision: str
    compile: bool

    @property
    def name(self) -> str:
        return f"{self.precision}, compiled" if self.compile else self.precision

    @property
    def flags(self) -> str:
        return f"trainer.precision={self.precision} compile={str(self.compile).lower()}"

    def applied_to(self, settings: Settings) -> Settings:
        return settings.changed({"trainer.precision": self.precision, "compile": self.compile})


class Cost:
    """Checks that build on one another. Run them in the order of `checks`."""

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self._run = settings
        self._device = device
        self._ranks = _ranks(settings, device)
        # One rank's share is timed. The weights of `init_from` would not change the time.
        share = {"batch_size": max(settings.batch_size // self._ranks, settings.accumulate), "init_from": None}
        self._settings = on_device(settings, device).changed(share)
        precision = str(settings.trainer.get("precision", 32))
        self._own = Mode("32-true" if precision == "32" else precision, settings.compile)
        self._timings: dict[Mode, Timing] = {}
        self._scoring_seconds: float | None = None  # of the whole run

    def checks(self) -> Iterator[tuple[str, Callable[[], Finding]]]:
        others = [Mode(precision, compile) for compile in (False, True) for precision in precisions(self._device)]
        for mode in dict.fromkeys([self._own, *others]):
            yield f"iteration, {mode.name}", partial(self._iteration, mode)
        yield "scoring", self._scoring
        yield "the run", partial(self._whole_run, self._own)
        yield "fastest flags", self._fastest

    @cached_property
    def _timed_batch(self) -> int:
        return batch_to_time(self._settings, self._device)

    def _iteration(self, mode: Mode) -> Finding:
        """A mode that the user has not chosen may fail without failing the check."""
        if mode == self._own:
            return self._time(mode)
        try:
            recipes.check(mode.applied_to(self._settings))
        except InputError as error:
            return Finding(str(error).partition(";")[0], "skipped")
        finding = guarded(partial(self._time, mode))
        return finding if finding.status == "ok" else Finding(finding.text, "skipped")

    def _time(self, mode: Mode) -> Finding:
        whole = self._settings.batch_size
        timed = self._timed_batch
        if mode.compile:
            torch.compiler.reset()  # torch compiles only so many variants of one function
        timing = time_iterations(mode.applied_to(self._settings).changed({"batch_size": timed}), self._device)
        timing.seconds *= whole / timed
        self._timings[mode] = timing

        text = f"{timing.seconds:.3g} s, from {timing.iterations} iterations"
        if timed < whole:
            text += f" at a batch of {timed}, scaled to {whole} since this device is slow"
        if timing.peak_memory is not None:
            text += f"; peak memory {timing.peak_memory / 2**30:.1f} GiB" + " at that batch" * (timed < whole)
        if mode.compile:
            text += f"; compiling takes {_duration(timing.warm_up)}"
        figures = {"seconds": timing.seconds, "peak_memory": timing.peak_memory, "batch_size": timed}
        return Finding(text, figures=figures | {"iterations": timing.iterations})

    def _scoring(self) -> Finding:
        settings = self._run
        gan = new_gan(self._settings.changed({"compile": False})).to(self._device)
        snapshot = _seconds(gan.snapshot, self._device)
        fixed, per_sample = (0.0, 0.0) if settings.metrics.name == "none" else self._time_scorer(gan)
        each = snapshot + fixed + per_sample * settings.metrics.samples / self._ranks

        # The start is scored once, since all kinds of weights are then the same.
        kinds = 3 + settings.optimizer.lookahead + (settings.metrics.last_iterate and _has_last_iterate(settings))
        count = 1 + kinds * math.ceil(settings.iterations / settings.metrics.every)
        # A checkpoint holds about eight copies of the weights, with the optimizers' state and the averages.
        saves = settings.iterations // settings.checkpoint_every + 2 * count // kinds
        save = 8 * _seconds(lambda: serialised(gan.state_dict()), self._device)
        self._scoring_seconds = count * each + saves * save

        text = f"{_duration(each)} for each kind of weights, {count} times in the run"
        if settings.metrics.extra:
            text += f", without {' and '.join(settings.metrics.extra)}"
        if per_sample and settings.data.name in _REAL_IMAGES:
            text += f"; the real images take up to {_duration(per_sample * _REAL_IMAGES[settings.data.name])}, once"
        return Finding(text, figures={"seconds": each, "count": count})

    def _time_scorer(self, gan: GAN) -> tuple[float, float]:
        """The seconds that a score takes whatever the number of samples, and those that each sample adds."""
        metrics = self._run.metrics
        extractor = _untrained(metrics.name)
        scorer = Scorer(metrics.name, extractor, self._device, metrics.batch_size)
        real = as_tensor(random_images(_FEWEST_SAMPLES, self._run.data.size))
        few = _seconds(lambda: scorer.compare_with(real, use_cache=False), self._device)

        # A card needs whole batches to show its speed. A slow device gets as many samples as it can do in a while.
        count = 4 * metrics.batch_size if self._device.type == "cuda" else _FEWEST_SAMPLES * _SCORING_SECONDS / few
        count = min(max(round(count), _FEWEST_SAMPLES), metrics.samples)
        generator = gan.snapshot()
        sampler = sampler_of(gan)
        if self._device.type == "cuda":
            scorer.score_generator(generator, sampler, metrics.batch_size)  # in which cuDNN chooses its kernels

        # The scorer's first call of the extractor is on one sample, and the others on all of them.
        calls: list[float] = []

        def note_call(*_: object) -> None:
            wait_for(self._device)
            calls.append(time.perf_counter())

        extractor.register_forward_hook(note_call)
        total = _seconds(lambda: scorer.score_generator(generator, sampler, count), self._device)
        on_samples = calls[-1] - calls[0]
        return total - on_samples, on_samples / count

    def _whole_run(self, mode: Mode) -> Finding:
        if mode not in self._timings or self._scoring_seconds is None:
            return Finding("it needs the times of an iteration and of scoring", "skipped")
        training = self._training_seconds(mode)
        total = training + self._scoring_seconds
        text = (
            f"{_duration(total)} for {self._run.iterations:,} iterations: {_duration(training)} of training, "
            f"{_duration(self._scoring_seconds)} of scoring and saving"
        )
        if self._ranks > 1:
            text += f", on {self._ranks} ranks, whose messages are not counted"
        return Finding(text, figures={"seconds": total, "hours": total / 3600, "flags": mode.flags})

    def _training_seconds(self, mode: Mode) -> float:
        timing = self._timings[mode]
        return timing.warm_up + timing.seconds * self._run.iterations

    def _fastest(self) -> Finding:
        if not self._timings:
            return Finding("no mode could be timed", "skipped")
        fastest = min(self._timings, key=self._training_seconds)
        total = self._training_seconds(fastest) + (self._scoring_seconds or 0)
        figures = {"flags": fastest.flags, "seconds": total, "hours": total / 3600}
        if fastest == self._own:
            return Finding(f"{fastest.flags}, as now", figures=figures)
        text = f"{fastest.flags}: {_duration(total)}"
        if self._own in self._timings:
            ratio = self._timings[self._own].seconds / self._timings[fastest].seconds
            text += f", with iterations {ratio:.1f} times as fast"
        return Finding(text, figures=figures)


def _ranks(settings: Settings, device: torch.device) -> int:
    devices = settings.trainer.get("devices", 1)
    if isinstance(devices, list):
        devices = len(devices)
    elif not isinstance(devices, int) or devices < 1:  # all that there are
        devices = torch.cuda.device_count() if device.type == "cuda" else 1
    return devices * settings.trainer.get("num_nodes", 1)


def _has_last_iterate(settings: Settings) -> bool:
    return "metrics.last_iterate" not in recipes.without_effect(settings)


def _untrained(kind: str) -> nn.Module:
    """As fast as the run's extractor, with nothing to download or train."""
    if kind == "inception":
        return untrained_inception()
    with reseeded(0):
        return ProxyClassifier(CLASSES) if kind == "proxy" else pretrained(kind)


def _seconds(work: Callable[[], object], device: torch.device) -> float:
    start = time.perf_counter()
    work()
    wait_for(device)
    return time.perf_counter() - start


def _duration(seconds: float) -> str:
    if seconds >= 5400:
        return f"{seconds / 3600:,.1f} hours"
    return f"{seconds / 60:.1f} min" if seconds >= 90 else f"{seconds:.1f} s"
