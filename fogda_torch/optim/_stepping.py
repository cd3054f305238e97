"""One step of FOGDAVI, in the order in which it runs: `Stepper.prepare`, `advance` for each bucket, and `finish`.

All that can be refused is refused before anything moves. The end of the file serves two special cases: undoing a
step, and `torch.compile`.
"""

from __future__ import annotations

import functools
import types
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch.constraints import Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Simplex
from fogda_torch.optim import _adam, _base_optimizer, _dcp, _validation
from fogda_torch.optim._foreach import HALF, Factor, copy, dither, indicator, round_to, upcast, wide_dtype
from fogda_torch.optim._iterate import UNEDITED, update_offsets
from fogda_torch.optim._state import (
    CPU,
    Bucket,
    Group,
    State,
    States,
    as_real,
    constraint_of,
    counter_device,
    counts_on_device,
    ensure_buffers,
    ensure_counter,
    learning_rate,
    make_bucket,
    own_key,
    params_of,
    refuse_unsafe_capture,
    split_into_buckets,
    with_gradients,
)
from fogda_torch.optim._update import CALLS, DIRECTION, NORMAL, OFFSET, Coefficients, algorithm_1, coefficients
from fogda_torch.optim._wrapper import copied


class Task(NamedTuple):
    """All that the step of one bucket reads."""

    bucket: Bucket
    coefficients: Coefficients
    dither: Factor | None  # for the stochastic rounding of parameters in half precision
    adam: _adam.Scalars | None  # if u is to come from Adam's formula, and not from torch's kernel as by default
    u: list[Tensor] | None  # if a wrapped optimizer has given it


Advance = Callable[[Task], None]


class ReadyTask(NamedTuple):
    """A task, and the compiled `advance` for it, if it has one."""

    task: Task
    compiled_advance: Advance | None


class Work(NamedTuple):
    """The tasks of one step, and the copies from which it is undone if one of them raises."""

    tasks: list[ReadyTask]
    backup: Backup


class Stepper:
    """Gathers the work of each step from `state` and `param_groups`, and keeps nothing of them.

    Args:
        wraps: whether the base optimizer is the user's, and takes its own step. Otherwise it is our Adam.
        compiles: whether FOGDAVI was built with `compile=True`.
    """

    def __init__(self, wraps: bool, compiles: bool) -> None:
        self.wraps = wraps
        self.compiles = compiles
        self._kernels = Kernels()
        self._watch = _base_optimizer.MasterWeightsWatch()

    def prepare(self, base: Optimizer, is_traced: bool) -> Work:
        """Do all that comes before the arithmetic. `is_traced` says that the caller runs under `torch.compile`."""
        groups = base.param_groups
        is_compiled = is_traced or self.compiles
        is_dummy_step = _dcp.is_dummy_step(groups, base.state)

        # 1. Check the settings, the gradients and the state.
        refuse_unsafe_capture(groups)
        moving = [self._checked_params(base, group, is_compiled) for group in groups]
        if is_traced:
            _validation.check_untied(params_of(*groups), _validation.COMPILED_TIES)
        backup = self._backup(base, groups, moving)

        # 2. A wrapped optimizer steps now, which gives u. Our own Adam gives it later, in `advance`.
        groups_before = [dict(group) for group in groups] if is_dummy_step else []
        u = _step_wrapped(base, groups, moving, backup) if self.wraps else None
        if is_dummy_step:
            for param in u or ():
                _dcp.make_placeholder(base.state[param])
            _dcp.rewind_groups(groups, groups_before)
            return Work([], backup)
        if u:
            self._watch.after_step(base, u)

        # 3. Make one task for each bucket. Those that may raise go first, so that the others need no backup.
        tasks = []
        for position, group in enumerate(groups):
            for task in self._tasks(base, group, moving[position], u, is_compiled):
                tasks.append(self._ready(task, position, is_traced))
        tasks.sort(key=lambda ready: not may_raise(ready.task.bucket.group))
        return Work(tasks, backup)

    def _ready(self, task: Task, position: int, is_traced: bool) -> ReadyTask:
        """Choose how a task of the group at `position` runs. Any compiled code takes its scalars as tensors."""
        if is_traced:
            return ReadyTask(with_tensors(task), None)
        compiled_advance = self._kernels.find(task, position) if self.compiles else None
        if compiled_advance is None:
            return ReadyTask(task, None)
        return ReadyTask(with_tensors(task), compiled_advance)

    def _checked_params(self, base: Optimizer, group: Group, is_compiled: bool) -> list[Tensor]:
        """The group's parameters that have a gradient, once its settings and their state are checked."""
        _validation.check_can_step(group, base)
        if self.wraps:
            params = with_gradients(group, _base_optimizer.takes_sparse(base, group))
            for param in params:
                _dcp.drop_if_placeholder(base.state.get(param, {}))
            begun = [param for param in params if base.state.get(param)]
            _base_optimizer.ensure_state(base, group, begun)
            _ensure_fogda_state(group, begun, base.state)
        else:
            _validation.check_adam_can_step(group)
            params = with_gradients(group)
            _adam.ensure_state(group, params, base.state, _needs_formula(group, is_compiled))
            _ensure_fogda_state(group, params, base.state)
        if params:
            _validation.warn_of_high_momentum(group, base, base.state.get(params[0], {}))
        return params

    def _backup(self, base: Optimizer, groups: list[Group], moving: list[list[Tensor]]) -> Backup:
        """Copies of all that would have changed by the time a user's projection raises."""
        backup = Backup()
        if not any(may_raise(group) for group in groups):
            return backup
        for group, params in zip(groups, moving):
            backup.keep_group(group)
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
        alpha = float(group[own_key(group, "alpha")])
        n = group[own_key(group, "n")]
        by_formula = not self.wraps and _needs_formula(group, is_compiled)
        counters = [CALLS, _adam.STEP] if by_formula else [CALLS]
        keys = [CALLS, *_our_keys(group)]
        if constraint_of(group) is not None:
            keys.append(UNEDITED)
        if not self.wraps:
            keys += [_adam.STEP, *_adam.moment_keys(group)]

        tasks = []
        # A compiled step needs no scratch memory.
        for members in split_into_buckets(group, params, base.state, counters, bounded=not is_compiled):
            bucket = make_bucket(group, members, base.state, keys)
            like = bucket.params[0]
            calls = bucket.counter(CALLS)
            lr = learning_rate(group, like)
            moves = indicator(lr != 0, like=lr)
            task = Task(
                bucket=bucket,
                coefficients=coefficients(calls, alpha, n, moves),
                dither=dither(calls) if like.dtype in HALF else None,
                adam=_adam.scalars(group, bucket.counter(_adam.STEP) + 1, lr) if by_formula else None,
                u=None if u is None else [as_real(u[param]) for param in members],
            )
            tasks.append(task)
        return tasks

    def __reduce__(self) -> tuple[type, tuple[bool, bool]]:
        return Stepper, (self.wraps, self.compiles)


def advance(task: Task) -> None:
    """Find u, and take the parameters and their state one step on. `finish` then counts the step."""
    bucket = task.bucket
    constraint = constraint_of(bucket.group)

    # u is the base optimizer's step, which stands for the paper's γF(w).
    if task.u is not None:
        u = task.u
    elif task.adam is not None:
        u = _adam.direction_by_formula(bucket, task.adam)
    else:
        u = _adam.direction_by_kernel(bucket)

    # `upcast` changes nothing unless the parameters are in half precision.
    offset = upcast(bucket.state[OFFSET])
    previous = upcast(bucket.state[DIRECTION])
    zeta = [] if constraint is None else upcast(bucket.state[NORMAL])

    algorithm_1(bucket.params, offset, previous, zeta, upcast(u), constraint, task.coefficients)

    # In half precision, that has worked on copies of the state.
    if task.dither is not None:
        round_to(bucket.params[0].dtype, offset, task.dither)
        copy(bucket.state[OFFSET], offset)
        copy(bucket.state[DIRECTION], previous)
        if constraint is not None:
            copy(bucket.state[NORMAL], zeta)


@torch.compiler.disable
@torch.no_grad()
def finish(work: Work) -> None:
    """Count the step, and note where it has left constrained parameters."""
    for task, _ in work.tasks:
        bucket = task.bucket
        bucket.increment(CALLS)
        if task.adam is not None:
            bucket.increment(_adam.STEP)
        if constraint_of(bucket.group) is not None:
            copy(bucket.state[UNEDITED], bucket.params)


def _our_keys(group: Group) -> list[str]:
    """The keys of fOGDA's entries that have the parameter's shape."""
    return [OFFSET, DIRECTION] if constraint_of(group) is None else [OFFSET, DIRECTION, NORMAL]


def _step_wrapped(
    base: Optimizer, groups: list[Group], moving: list[list[Tensor]], backup: Backup
) -> dict[Tensor, Tensor]:
    """Let the user's optimizer step, and return u for each parameter."""
    try:
        u = _base_optimizer.directions(base, list(chain.from_iterable(moving)))
        # An optimizer makes its state where it finds none, so ours can be added only now.
        for group, params in zip(groups, moving):
            new = [param for param in params if CALLS not in base.state[param]]
            _ensure_fogda_state(group, new, base.state)
    except BaseException:
        backup.restore()
        raise
    return u


def _ensure_fogda_state(group: Group, params: list[Tensor], states: States) -> None:
    """Create fOGDA's entries or make them match, and account for a loop's own projection of the weights."""
    keys = _our_keys(group)
    is_counted_on_device = counts_on_device(group)
    for param in params:
        state = states[param]
        ensure_buffers(param, state, keys)
        ensure_counter(state, CALLS, param.device if is_counted_on_device else CPU)
    if constraint_of(group) is not None:
        update_offsets(group, params, states)


def _needs_formula(group: Group, is_compiled: bool) -> bool:
    """Whether u must come from Adam's formula, and not from torch's kernel."""
    constraint = constraint_of(group)
    return is_compiled or (constraint is not None and not constraint.separable)


@torch.no_grad()
def complete_loaded_state(param: Tensor, state: State, group: Group) -> None:
    """Give a state that was loaded, or that a bare optimizer has made, our entries in their normal form."""
    calls = state.get(CALLS)
    step = state.get(_adam.STEP)
    # A bare Adam that loads our state rounds our counter to the parameter's dtype, but keeps its own exact.
    was_rounded = isinstance(calls, Tensor) and calls.dtype in HALF
    if was_rounded and isinstance(step, Tensor) and step.to(calls) == calls:
        state[CALLS] = step.clone()

    ensure_counter(state, CALLS, CPU)
    if not _dcp.is_placeholder(state):
        ensure_counter(state, CALLS, counter_device(param, group))
    ensure_buffers(param, state, _our_keys(group))
    if constraint_of(group) is not None:
        state[UNEDITED] = param.detach().clone()


# Undoing a step, if a user's projection raises half way through it.

# These run none of the user's code, and what they would refuse is checked before a step begins.
_SAFE_SETS = (Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Simplex)


def may_raise(group: Group) -> bool:
    """Whether the group's projection could raise in the middle of a step."""
    constraint = constraint_of(group)
    return constraint is not None and type(constraint) not in _SAFE_SETS


class Backup:
    """Tensors and states as they were before one step, to which `restore` takes them back."""

    def __init__(self) -> None:
        self._tensors: list[tuple[Tensor, Tensor]] = []
        self._states: list[tuple[State, State]] = []

    def keep_tensor(self, tensor: Tensor) -> None:
        self._tensors.append((tensor, copied(tensor)))

    def keep_group(self, group: Group) -> None:
        """Keep its entries, since some optimizers count their steps there."""
        self._states.append((group, dict(group)))

    def keep_state(self, state: State, but: Iterable[str] = ()) -> None:
        """Keep its entries, and the values of its tensors other than those under the keys `but`."""
        entries = dict(state)
        for key, value in state.items():
            if not isinstance(value, Tensor):
                entries[key] = copied(value)  # such as SOAP's lists of matrices
            elif key not in but:
                self.keep_tensor(value)
        self._states.append((state, entries))

    @torch.compiler.disable
    @torch.no_grad()
    def restore(self) -> None:
        for tensor, before in self._tensors:
            tensor.copy_(before)
        for state, entries in self._states:
            state.clear()
            state.update(entries)


# `advance` under `torch.compile`, which fuses Adam and the update into one pass over memory.

Pattern = tuple[object, ...]

# The patterns that one group may compile. Where gradients come and go, any further one is stepped eagerly.
MAX_PATTERNS = 4


def with_tensors(task: Task) -> Task:
    """The task with its scalars on the device. As Python numbers they would cause a recompilation at each step."""
    like = task.bucket.params[0]
    dtype = wide_dtype(like)

    def as_tensor(number: Factor) -> Tensor:
        if isinstance(number, Tensor):
            return number.to(dtype)
        # Filling, unlike a copy from the host, does not wait and can be captured.
        return torch.full((), number, dtype=dtype, device=like.device)

    coefficients = Coefficients._make(as_tensor(number) for number in task.coefficients)
    task = task._replace(coefficients=coefficients)
    if task.dither is not None:
        task = task._replace(dither=as_tensor(task.dither))
    if task.adam is not None:
        adam = _adam.Scalars._make(None if number is None else as_tensor(number) for number in task.adam)
        task = task._replace(adam=adam)
    return task


class Kernels:
    """The limit on what `compile=True` builds for one optimizer. It changes how fast a step is, not its result."""

    def __init__(self) -> None:
        self._patterns: defaultdict[int, set[Pattern]] = defaultdict(set)

    def find(self, task: Task, position: int) -> Advance | None:
        """The compiled `advance` for a task of the group at `position`, or None if that group is at its limit."""
        pattern = _pattern(task)
        known = self._patterns[position]
        if pattern not in known and len(known) >= MAX_PATTERNS:
            return None
        known.add(pattern)
        return _kernel(advance, pattern)


def _pattern(task: Task) -> Pattern:
    """What a compiled step is made for."""
    group = task.bucket.group
    params = task.bucket.params
    switches = [group[option] for option in ("amsgrad", "maximize", "decoupled_weight_decay", "capturable")]
    shapes = [param.shape for param in params]
    return type(constraint_of(group)), bool(group["weight_decay"]), *switches, params[0].dtype, *shapes


@functools.cache
def _kernel(function: Advance, pattern: Pattern) -> Advance:
    """One compiled function for each pattern.

    torch.compile keeps few variants of one code object and then falls back to eager execution, which several
    optimizers or groups would soon bring about. So each pattern gets its own copy of the code.
    """
    own_copy = types.FunctionType(function.__code__.replace(), function.__globals__)
    # Inductor's checks of the sizes are off, since the guards have just made the same ones.
    return torch.compile(own_copy, dynamic=False, options={"size_asserts": False})
