"""What comes before and after FOGDAVI's arithmetic. All that can be refused is refused before anything moves."""

from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch.optim import _adam, _buckets, _clamping, _compiled, _device, _groups, _half, _inner, _options, _probe
from fogda_torch.optim._advance import Task
from fogda_torch.optim._backup import Backup, may_raise
from fogda_torch.optim._lists import copy, indicator
from fogda_torch.optim._state import CPU, Group, State, States, fit, fit_counter, params_of, with_gradients
from fogda_torch.optim._update import CALLS, DIRECTION, NORMAL, OFFSET, coefficients


class ReadyTask(NamedTuple):
    """A task, and the compiled `advance` for it, if it has one."""

    task: Task
    compiled_advance: _compiled.Advance | None


class Work(NamedTuple):
    """The tasks of one step, and the copies from which it is undone if one of them raises."""

    tasks: list[ReadyTask]
    backup: Backup


class Stepper:
    """Gathers the work of each step from `state` and `param_groups`, and keeps nothing of them.

    Args:
        wraps: whether the inner optimizer is the user's, and takes its own step. Otherwise it is our Adam.
        compiles: whether FOGDAVI was built with `compile=True`.
    """

    def __init__(self, wraps: bool, compiles: bool) -> None:
        self.wraps = wraps
        self.compiles = compiles
        self._kernels = _compiled.Kernels()

    def prepare(self, base: Optimizer, groups: list[Group], is_traced: bool) -> Work:
        """Check everything, and return the step's work. `is_traced` says that the caller runs under `torch.compile`."""
        _device.refuse_unsafe_capture(groups)
        is_probe = _probe.is_probe(groups, base.state)
        is_compiled = is_traced or self.compiles

        # Check the settings, the gradients and the state.
        moving = [self._checked_params(base, group, is_compiled) for group in groups]
        if is_traced:
            _groups.check_untied(params_of(*groups), _groups.COMPILED_TIES)
        backup = self._backup(base, groups, moving)

        u = _step_wrapped(base, groups, moving, backup) if self.wraps else None
        if is_probe:
            if u is not None:
                for param in u:
                    _probe.make_placeholder(base.state[param])
            return Work([], backup)

        tasks = []
        for position, group in enumerate(groups):
            for task in self._tasks(base, group, moving[position], u, is_compiled):
                tasks.append(self._ready(task, position, is_traced))
        # Those that may raise go first, so that the others need no backup.
        tasks.sort(key=lambda ready: not may_raise(ready.task.bucket.group))
        return Work(tasks, backup)

    def _ready(self, task: Task, position: int, is_traced: bool) -> ReadyTask:
        """Choose how a task of the group at `position` runs. Any compiled code takes its numbers as tensors."""
        if is_traced:
            return ReadyTask(_compiled.with_tensors(task), None)
        compiled_advance = self._kernels.find(task, position) if self.compiles else None
        if compiled_advance is None:
            return ReadyTask(task, None)
        return ReadyTask(_compiled.with_tensors(task), compiled_advance)

    def _checked_params(self, base: Optimizer, group: Group, is_compiled: bool) -> list[Tensor]:
        """The group's parameters that have a gradient, with their state made fit."""
        _groups.check_can_step(group, base)
        if self.wraps:
            params = with_gradients(group, _inner.takes_sparse(base, group))
            for param in params:
                _probe.drop_if_placeholder(base.state.get(param, {}))
            begun = [param for param in params if base.state.get(param)]
            for param in begun:
                _inner.fit_state(base, param, base.state[param], group)
            _fit_ours(group, begun, base.state)
        else:
            _options.check_adam_can_step(group)
            params = with_gradients(group)
            _adam.fit_states(group, params, base.state, _needs_formula(group, is_compiled))
            _fit_ours(group, params, base.state)
        return params

    def _backup(self, base: Optimizer, groups: list[Group], moving: list[list[Tensor]]) -> Backup:
        """Copies of all that would have changed by the time a user's projection raises."""
        backup = Backup()
        if not any(may_raise(group) for group in groups):
            return backup
        for group, params in zip(groups, moving):
            for param in params:
                if may_raise(group):
                    backup.keep_tensor(param)
                    backup.keep_state(base.state[param])
                elif self.wraps:
                    backup.keep_state(base.state[param], but=_our_keys(group))
        return backup

    def _tasks(
        self, base: Optimizer, group: Group, params: list[Tensor], u: dict[Tensor, Tensor] | None, is_compiled: bool
    ) -> list[Task]:
        """One task for each bucket of these parameters. `u` is given if a wrapped optimizer has stepped."""
        alpha = float(group[_groups.alpha_key(base)])
        by_formula = not self.wraps and _needs_formula(group, is_compiled)
        counters = [CALLS, _adam.STEP] if by_formula else [CALLS]
        keys = [CALLS, *_our_keys(group)]
        if group["constraint"] is not None:
            keys.append(_clamping.UNEDITED)
        if not self.wraps:
            keys += [_adam.STEP, *_adam.moment_keys(group)]

        tasks = []
        # A compiled step needs no scratch memory.
        for members in _buckets.split(group, params, base.state, counters, bounded=not is_compiled):
            bucket = _buckets.gather(group, members, base.state, keys)
            like = bucket.params[0]
            calls = bucket.counter(CALLS)
            lr = _device.rate(group, like)
            live = indicator(lr != 0, like=lr)
            task = Task(
                bucket=bucket,
                coefficients=coefficients(calls, alpha, group["n"], live),
                dither=_half.dither(calls) if like.dtype in _half.HALF else None,
                adam=_adam.numbers(group, bucket.counter(_adam.STEP) + 1, lr) if by_formula else None,
                u=None if u is None else [_buckets.as_real(u[param]) for param in members],
            )
            tasks.append(task)
        return tasks

    def __reduce__(self) -> tuple[type, tuple[bool, bool]]:
        return Stepper, (self.wraps, self.compiles)


@torch.compiler.disable
@torch.no_grad()
def finish(work: Work) -> None:
    """Count the step, and note where it has left constrained parameters."""
    for task, _ in work.tasks:
        bucket = task.bucket
        bucket.increment(CALLS)
        if task.adam is not None:
            bucket.increment(_adam.STEP)
        if bucket.group["constraint"] is not None:
            copy(bucket.state[_clamping.UNEDITED], bucket.params)


def _our_keys(group: Group) -> list[str]:
    """The keys of fOGDA's entries that have the parameter's shape."""
    return [OFFSET, DIRECTION] if group["constraint"] is None else [OFFSET, DIRECTION, NORMAL]


def _step_wrapped(
    base: Optimizer, groups: list[Group], moving: list[list[Tensor]], backup: Backup
) -> dict[Tensor, Tensor]:
    """Let the user's optimizer step, and return u for each parameter."""
    try:
        u = _inner.directions(base, list(chain.from_iterable(moving)))
        # An optimizer makes its state where it finds none, so ours can be added only now.
        for group, params in zip(groups, moving):
            new = [param for param in params if CALLS not in base.state[param]]
            _fit_ours(group, new, base.state)
    except BaseException:
        backup.restore()
        raise
    return u


def _fit_ours(group: Group, params: list[Tensor], states: States) -> None:
    """Make fOGDA's entries fit, and take in what the loop has done to constrained parameters."""
    keys = _our_keys(group)
    counts_on_device = _device.counts_on_device(group)
    for param in params:
        state = states[param]
        fit(param, state, keys)
        fit_counter(state, CALLS, param.device if counts_on_device else CPU)
    if group["constraint"] is not None:
        _clamping.update_offsets(group, params, states)


def _needs_formula(group: Group, is_compiled: bool) -> bool:
    """Whether u must come from Adam's formula, and not from torch's kernel."""
    constraint = group["constraint"]
    return is_compiled or (constraint is not None and not constraint.separable)


@torch.no_grad()
def complete_loaded_state(param: Tensor, state: State, group: Group) -> None:
    """Give a state that was loaded, or that a bare optimizer has made, our entries in their normal form."""
    calls = state.get(CALLS)
    step = state.get(_adam.STEP)
    # A bare Adam that loads our state rounds our counter to the parameter's dtype, but keeps its own exact.
    was_rounded = isinstance(calls, Tensor) and calls.dtype in _half.HALF
    if was_rounded and isinstance(step, Tensor) and step.to(calls) == calls:
        state[CALLS] = step.clone()

    fit_counter(state, CALLS, CPU)
    if not _probe.is_placeholder(state):
        fit_counter(state, CALLS, _device.counter_device(param, group))
    fit(param, state, _our_keys(group))
    if group["constraint"] is not None:
        state[_clamping.UNEDITED] = param.detach().clone()
