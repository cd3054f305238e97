"""The checks of what the user's own run will cost: an iteration in each mode, the scoring, and the whole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch._common.memory import is_out_of_memory
from fogda_torch._disk.storage import serialised
from fogda_torch.check._gradients import LIMIT, float32_gradients, gradient_error
from fogda_torch.check._machine import GIBIBYTE, precisions
from fogda_torch.check._results import Check, Finding, guarded, within
from fogda_torch.check._scoring_time import ScoringTime, seconds_of, time_scorer
from fogda_torch.check._timing import Timing, batch_to_time, new_gan, time_iterations
from fogda_torch.check._trials import on_device
from fogda_torch.runs.internal import Settings, recipes

_REAL_IMAGES = {"cifar10": 50_000, "digits": 5_000}
_COPIES_IN_A_CHECKPOINT = 8  # of the weights, roughly, with the optimizers' state and the averages
_SAVES_AT_A_SCORING = 2  # the last checkpoint, and at most the best one too
_MINUTE = 60
_HOUR = 3600


@dataclass(frozen=True)
class Mode:
    """One choice of the two settings that make training faster."""

    precision: str
    compile: bool

    @property
    def name(self) -> str:
        return f"{self.precision}, compiled" if self.compile else self.precision

    @property
    def flags(self) -> str:
        """The mode as it is typed on a command line."""
        return f"trainer.precision={self.precision} compile={str(self.compile).lower()}"

    def applied_to(self, settings: Settings) -> Settings:
        return settings.changed({"trainer.precision": self.precision, "compile": self.compile})


_FLOAT32 = Mode("32-true", compile=False)


class Cost:
    """The checks that predict a run's time. They build on one another, so run them in the order of `checks`."""

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self._settings = settings
        self._device = device
        self._ranks = _ranks(settings, device)
        self._one_rank = _share_of_one_rank(settings, device, self._ranks)
        self._own_mode = _mode_of(settings)
        # What the checks have found so far.
        self._timings: dict[Mode, Timing] = {}
        self._agreeing = {_FLOAT32}  # the modes whose gradients are close to those in float32
        self._scoring_seconds: float | None = None  # of the whole run, with its saves

    def checks(self) -> Iterator[Check]:
        for mode in self._modes():
            yield Check(f"iteration, {mode.name}", partial(self._iteration, mode))
        yield Check("scoring", self._scoring)
        yield Check("the run", self._whole_run)
        yield Check("fastest flags", self._fastest)

    def _modes(self) -> list[Mode]:
        """The run's own mode, and then the others that the device has."""
        modes = [self._own_mode]
        for compile in (False, True):
            for precision in precisions(self._device):
                mode = Mode(precision, compile)
                if mode not in modes:
                    modes.append(mode)
        return modes

    def _iteration(self, mode: Mode) -> Finding:
        """Time a mode, and compare it with float32. If one that the user has not chosen fails, it is only skipped."""
        if mode == self._own_mode:
            return self._time_and_compare(mode)
        try:
            recipes.check(mode.applied_to(self._one_rank))
        except InputError as error:
            reason, _, _advice = str(error).partition(";")
            return Finding(reason, "skipped")
        finding = guarded(partial(self._time_and_compare, mode))
        return finding if finding.status == "ok" else Finding(finding.text, "skipped", finding.figures)

    def _time_and_compare(self, mode: Mode) -> Finding:
        timed = self._time(mode)
        if mode == _FLOAT32:
            return timed
        compared = self._compare(mode)
        return Finding(f"{timed.text}; {compared.text}", compared.status, timed.figures | compared.figures)

    def _compare(self, mode: Mode) -> Finding:
        """Compare the mode's gradients with those in float32, and note whether it may be recommended."""
        try:
            expected = self._float32_gradients
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return Finding("not compared with float32, which does not fit in memory")

        difference = gradient_error(mode.applied_to(self._timed_settings), self._device, expected)
        finding = within(difference, LIMIT, "its gradients differ from float32's")
        if finding.status == "ok":
            self._agreeing.add(mode)
        elif self._settings.model.name == "custom" and math.isfinite(difference):
            # Dropout and noise layers use different random numbers in another mode, so this need not be an error.
            return Finding(f"{finding.text}, perhaps because of random layers", figures=finding.figures)
        return finding

    @cached_property
    def _float32_gradients(self) -> list[Tensor]:
        return float32_gradients(self._timed_settings, self._device)

    @cached_property
    def _timed_settings(self) -> Settings:
        return self._one_rank.changed({"batch_size": batch_to_time(self._one_rank, self._device)})

    def _time(self, mode: Mode) -> Finding:
        whole_batch = self._one_rank.batch_size
        timed_batch = self._timed_settings.batch_size
        if mode.compile:
            torch.compiler.reset()  # torch compiles only so many variants of one function
        timing = time_iterations(mode.applied_to(self._timed_settings), self._device)
        timing.seconds *= whole_batch / timed_batch
        self._timings[mode] = timing

        text = f"{timing.seconds:.3g} s, from {timing.iterations} iterations"
        is_scaled = timed_batch < whole_batch
        if is_scaled:
            text += f" at a batch of {timed_batch}, scaled to {whole_batch} since this device is slow"
        if timing.peak_memory is not None:
            text += f"; peak memory {timing.peak_memory / GIBIBYTE:.1f} GiB"
            if is_scaled:
                text += " at that batch"
        if mode.compile:
            text += f"; compiling takes {_duration(timing.warm_up)}"
        figures = {
            "seconds": timing.seconds,
            "peak_memory": timing.peak_memory,
            "batch_size": timed_batch,
            "iterations": timing.iterations,
        }
        return Finding(text, figures=figures)

    def _scoring(self) -> Finding:
        """Time one score and one save, and count how many the run has."""
        settings = self._settings
        metrics = settings.metrics
        gan = new_gan(self._one_rank.changed({"compile": False})).to(self._device)
        snapshot_seconds = seconds_of(gan.snapshot, self._device)
        if metrics.name == "none":
            scorer = ScoringTime(fixed=0.0, per_sample=0.0)
        else:
            scorer = time_scorer(settings, gan, self._device)
        score_seconds = snapshot_seconds + scorer.fixed + scorer.per_sample * metrics.samples / self._ranks
        save_seconds = _COPIES_IN_A_CHECKPOINT * seconds_of(lambda: serialised(gan.state_dict()), self._device)

        # The start is scored once, since all kinds of weights are then the same.
        kinds = _scored_kinds(settings)
        scores = 1 + kinds * math.ceil(settings.iterations / metrics.every)
        saves = settings.iterations // settings.checkpoint_every + _SAVES_AT_A_SCORING * scores // kinds
        self._scoring_seconds = scores * score_seconds + saves * save_seconds

        text = f"{_duration(score_seconds)} for each kind of weights, {scores} times in the run"
        if metrics.extra:
            text += f", without {' and '.join(metrics.extra)}"
        if scorer.per_sample and settings.data.name in _REAL_IMAGES:
            real_seconds = scorer.per_sample * min(_REAL_IMAGES[settings.data.name], metrics.real_samples or math.inf)
            text += f"; the real images take up to {_duration(real_seconds)}, once"
        return Finding(text, figures={"seconds": score_seconds, "count": scores})

    def _whole_run(self) -> Finding:
        if self._own_mode not in self._timings or self._scoring_seconds is None:
            return Finding("it needs the times of an iteration and of scoring", "skipped")
        training = self._training_seconds(self._own_mode)
        total = training + self._scoring_seconds
        text = (
            f"{_duration(total)} for {self._settings.iterations:,} iterations: {_duration(training)} of training, "
            f"{_duration(self._scoring_seconds)} of scoring and saving"
        )
        if self._ranks > 1:
            text += f", on {self._ranks} ranks, without the time for communication"
        return Finding(text, figures={"seconds": total, "hours": total / _HOUR, "flags": self._own_mode.flags})

    def _fastest(self) -> Finding:
        """Of the modes that agree with float32, name the one in which the run ends soonest, compiling included."""
        candidates = [mode for mode in self._timings if mode in self._agreeing]
        if not candidates:
            return Finding("no mode could be both timed and shown to agree with float32", "skipped")
        fastest = min(candidates, key=self._training_seconds)
        total = self._training_seconds(fastest) + (self._scoring_seconds or 0)
        figures = {"flags": fastest.flags, "seconds": total, "hours": total / _HOUR}
        if fastest == self._own_mode:
            return Finding(f"{fastest.flags}, as now", figures=figures)
        text = f"{fastest.flags}: {_duration(total)}"
        if self._own_mode in self._timings:
            ratio = self._timings[self._own_mode].seconds / self._timings[fastest].seconds
            text += f", with iterations {ratio:.1f} times as fast"
        return Finding(text, figures=figures)

    def _training_seconds(self, mode: Mode) -> float:
        timing = self._timings[mode]
        return timing.warm_up + timing.seconds * self._settings.iterations


def _mode_of(settings: Settings) -> Mode:
    precision = str(settings.trainer.get("precision", 32))
    if precision == "32":
        precision = "32-true"
    return Mode(precision, settings.compile)


def _ranks(settings: Settings, device: torch.device) -> int:
    """The number of processes that the run would have, on all its nodes."""
    devices = settings.trainer.get("devices", 1)
    if isinstance(devices, list):
        devices = len(devices)
    elif not isinstance(devices, int) or devices < 1:  # all that there are
        devices = torch.cuda.device_count() if device.type == "cuda" else 1
    return devices * settings.trainer.get("num_nodes", 1)


def _share_of_one_rank(settings: Settings, device: torch.device, ranks: int) -> Settings:
    """The settings that are timed. The weights of `init_from` would not change the time, and are not loaded."""
    batch_size = max(settings.batch_size // ranks, settings.accumulate)
    return on_device(settings, device).changed({"batch_size": batch_size, "init_from": None})


def _scored_kinds(settings: Settings) -> int:
    """How many kinds of weights the run scores."""
    kinds = ["last", "uniform", "ema"]
    if settings.optimizer.lookahead:
        kinds.append("ema_slow")
    if settings.metrics.last_iterate and "metrics.last_iterate" not in recipes.without_effect(settings):
        kinds.append("last_z")
    return len(kinds)


def _duration(seconds: float) -> str:
    """The time in hours, minutes or seconds, whichever reads best."""
    if seconds >= 1.5 * _HOUR:
        return f"{seconds / _HOUR:,.1f} hours"
    if seconds >= 1.5 * _MINUTE:
        return f"{seconds / _MINUTE:.1f} min"
    return f"{seconds:.1f} s"
