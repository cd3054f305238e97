"""One step of FOGDAVI: each bucket of parameters is given to the kernel that suits it."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch.optim import _adam, _compiled, _directions, _eager, _groups
from fogda_torch.optim._plan import Bucket, Plan, our_keys
from fogda_torch.optim._state import CPU, Group, State, fit, fit_counter, plain_moments, with_gradients
from fogda_torch.optim._update import CALLS

# The value of CALLS in a wrapped optimizer's state that exists only so that a checkpoint can be loaded into it.
PLACEHOLDER = -1


def allocate(param: Tensor, state: State, group: Group) -> None:
    """Add our entries that `state` lacks."""
    count, step = state.get(CALLS), state.get("step")
    # A bare Adam that loads our state rounds the counter to the parameter's dtype, but keeps its own exact.
    if getattr(count, "dtype", None) in _directions.HALF and isinstance(step, Tensor) and step.to(count) == count:
        state[CALLS] = step.clone()
    fit_counter(state, CALLS, getattr(state.get(CALLS), "device", CPU))
    fit(param, state, our_keys(group))


class Stepper:
    def __init__(self, wraps: bool, compile: bool) -> None:
        self.wraps, self._compile = wraps, compile
        self._kernels = _compiled.Kernels()
        self._plans: dict[int, Plan] = {}

    def step(self, base: Optimizer, groups: list[Group], tracing: bool) -> list[Any]:
        """Returns the arguments of `step_on_device` for the buckets that are left to the caller's graph."""
        states = base.state
        probing = not states and _adam.is_probe(groups)
        kernel = "wrapped" if self.wraps else "traced" if tracing else "compiled" if self._compile else "eager"
        known = self._observe(base, groups) if self.wraps else None
        # All state is checked before anything moves.
        for position, group in enumerate(groups):
            if not self._is_planned(position, group, states, kernel):
                self._plans[position] = Plan(group, states, kernel)
        if probing:
            for state in states.values() if self.wraps else ():
                torch._foreach_zero_([value for value in state.values() if isinstance(value, Tensor)])
                state[CALLS].fill_(PLACEHOLDER)
            return []

        left = []
        for position, group in enumerate(groups):
            plan, alpha = self._plans[position], group[_groups.alpha_key(base)]
            for bucket in plan.buckets:
                if kernel == "traced" and not bucket.params[0].is_complex():
                    counters = bucket.column("step"), bucket.column(CALLS)
                    left.append((_compiled.arguments(bucket), *counters, _compiled.settings_on_device(bucket, alpha)))
                elif not (kernel == "compiled" and self._kernels.step(bucket, alpha, position)):
                    self._step_eagerly(base, bucket, alpha, known)
            plan.note_step()
            if kernel == "compiled" and any(b.counters is None and b.call is not None for b in plan.buckets):
                del self._plans[position]  # the eager step has moved Adam's counts past what the plan knows
        return left

    def forget(self) -> None:
        """Let go of the state that a load is about to replace."""
        self._plans.clear()

    def _is_planned(self, position: int, group: Group, states: dict[Tensor, State], kernel: str) -> bool:
        return position in self._plans and self._plans[position].holds(group, states, kernel)

    def _step_eagerly(self, base: Optimizer, bucket: Bucket, alpha: float, known: dict[Tensor, Tensor] | None) -> None:
        if self._compile:
            # The compiled pass has looked after neither the place of Adam's count nor the tensors' layouts.
            bucket.memo.clear()
            for param, state in zip(bucket.params, bucket.states):
                _adam.fit_state(
                    param, state, bucket.group, _adam.step_device(param, bucket.group), our_keys(bucket.group)
                )
            bucket.alike, bucket.counters = False, None
        u = None if known is None else [known[param] for param in bucket.params]
        _eager.step(bucket, alpha, u, _directions.pooled_rule(base, bucket.group))
        bucket.count()

    def _observe(self, base: Optimizer, groups: list[Group]) -> dict[Tensor, Tensor]:
        moving = [list(with_gradients(group)) for group in groups]
        for position, group in enumerate(groups):
            if not self._is_planned(position, group, base.state, "wrapped"):
                for param in (param for param in moving[position] if base.state.get(param)):
                    _fit_wrapped(base, param, base.state[param], group)
        return _directions.observed(base, [param for params in moving for param in params])

    def __reduce__(self) -> tuple[type, tuple[bool, bool]]:
        return Stepper, (self.wraps, self._compile)


def _fit_wrapped(base: Optimizer, param: Tensor, state: State, group: Group) -> None:
    count = state.get(CALLS, 0)
    if not getattr(count, "is_meta", False) and not _is_capturing(param) and count == PLACEHOLDER:
        if not any(value.any() for key, value in state.items() if key != CALLS and isinstance(value, Tensor)):
            state.clear()
            return
        state[CALLS] = 0  # the bare optimizer's checkpoint has been loaded into it
    # Their fused kernels check shapes no more than Adam's.
    fit(param, state, [*our_keys(group), *(moments := plain_moments(base, state))])
    if moments and isinstance(step := state.get("step"), Tensor) and (step.ndim or group.get("fused")):
        fit_counter(state, "step", step.device)


def _is_capturing(param: Tensor) -> bool:
    return param.is_cuda and torch.cuda.is_current_stream_capturing()
