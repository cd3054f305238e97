"""Extragradient over Adam."""

from __future__ import annotations  # so that `help` shows the types by their short names

import weakref
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT, StateDict

from fogda_torch._common.checks import InputError
from fogda_torch.optim import _adam, _dcp, _validation
from fogda_torch.optim._foreach import copy_where, scale, shift
from fogda_torch.optim._state import (
    Bucket,
    Group,
    States,
    counter_device,
    ensure_buffers,
    ensure_counter,
    laid_out,
    learning_rate,
    make_bucket,
    params_of,
    refuse_unsafe_capture,
    split_into_buckets,
    with_gradients,
)
from fogda_torch.optim._torch_private import ToldOfScaler
from fogda_torch.optim._wrapper import Loss, Wrapper, run_closure, warn_once

# The keys of a parameter's state, beside Adam's.
_START = "extra_start"  # where the step began
_AT_TRIAL = "extra_at_trial"  # 1 between the two halves, else 0

# The last few ExtraAdams that a GradScaler has stepped, the latest last. It serves a warning, and no step.
_LATELY_SCALED: deque[weakref.ref[ExtraAdam]] = deque(maxlen=8)


class ExtraAdam(Wrapper, ToldOfScaler):
    """Extragradient over Adam: a step to a trial point, and then one from the start with the gradient there.

    With u the step that Adam would subtract:

        trial = w − u(w)
        w     ← w − u(trial)

    `step` takes the two halves in turn, and both update the moments. So take a new gradient before each call,
    and evaluate after an even number of them. For the method of the paper, both players take their gradients
    before either steps. Under a `GradScaler`, put both players into one `ExtraAdam`, as below. A call that
    the scaler skips does not count as a half.

    Args:
        params: parameters or groups.
        lr: Adam's learning rate, a number or a tensor.
        betas: the decay rates of Adam's two moments.
        eps: the term that Adam adds to its divisor.
        weight_decay: Adam's weight decay.
        amsgrad: divide by the largest second moment so far, as AMSGrad does.
        maximize: ascend the gradient, as the player who maximises does.
        decoupled_weight_decay: decay the weights as AdamW does, and not through the gradient.
        foreach: use Adam's kernels for lists of tensors.
        fused: use Adam's fused kernel. Unless this or `foreach` is given, it is used wherever it can be.
        capturable: count the steps on the parameters' device, so that a CUDA graph can capture a step.
        differentiable: it must be false, since a step works in place, outside autograd.

    Raises:
        ValueError: if a setting is out of range, or would be ignored.

    Examples:
        >>> from fogda_torch import ExtraAdam
        >>> x = torch.ones((), requires_grad=True)
        >>> y = torch.ones((), requires_grad=True)
        >>> optimizer = ExtraAdam([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.1, betas=(0, 0.999))
        >>> for _ in range(2 * 500):
        ...     optimizer.zero_grad()
        ...     (x * y).backward()
        ...     optimizer.step()
        >>> abs(x.item()) + abs(y.item()) < 1e-4
        True

    References:
        Gidel, Berard, Vignoud, Vincent and Lacoste-Julien, A Variational Inequality Perspective on Generative
        Adversarial Networks, ICLR 2019.
    """

    _PREFIX = "extra_"
    _COUNTER = _AT_TRIAL

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-4,
        betas: tuple[float | Tensor, float | Tensor] = (0.0, 0.9),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
    ) -> None:
        if isinstance(params, Optimizer):
            raise InputError("ExtraAdam takes parameters, not an optimizer")
        options = _adam.given(
            lr=lr,
            betas=betas,
            eps=eps,
            weight_decay=weight_decay,
            amsgrad=amsgrad,
            maximize=maximize,
            decoupled_weight_decay=decoupled_weight_decay,
            foreach=foreach,
            fused=fused,
            capturable=capturable,
            differentiable=differentiable,
        )
        base = _adam.new_adam(params, options)
        super().__init__(base, dict(base.defaults))

    def extrapolation(self, closure: Callable[[], Loss] | None = None) -> Loss | None:
        """Go to the trial point. It is `step`, for a loop that names the first half.

        Args:
            closure: takes the gradients and returns the loss. It is run once, and first.

        Returns:
            What the closure returns.

        Raises:
            RuntimeError: if the second half is due.

        Examples:
            >>> from fogda_torch import ExtraAdam
            >>> x = torch.zeros(1, requires_grad=True)
            >>> optimizer = ExtraAdam([x], lr=0.5)
            >>> x.grad = torch.tensor([1.0])
            >>> optimizer.extrapolation()
            >>> round(x.item(), 4)
            -0.5
            >>> x.grad = torch.tensor([-1.0])  # the gradient at the trial point
            >>> optimizer.step()
            >>> round(x.item(), 4)
            0.5
        """
        if self._current_half():
            raise RuntimeError("extrapolation() was called twice; call step() with the gradient at the trial point")
        return self.step(closure)

    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        """Take the next half: to the trial point, or from the start with the gradient at the trial point.

        Args:
            closure: takes the gradients and returns the loss. It is run once, and first.

        Returns:
            What the closure returns.

        Raises:
            RuntimeError: in a CUDA graph's capture without `capturable=True`.
            ValueError: if a setting or the state has been edited so that it cannot be used. Nothing is then changed.

        Examples:
            >>> from fogda_torch import ExtraAdam
            >>> x = torch.zeros(1, requires_grad=True)
            >>> x.grad = torch.ones(1)
            >>> optimizer = ExtraAdam([x], lr=0.5)
            >>> optimizer.step()
            >>> optimizer.step()
            >>> round(x.item(), 4)  # both halves set out from 0
            -0.5
        """
        loss = run_closure(closure)
        self._take_half()
        return loss

    @torch.compiler.disable
    @torch.no_grad()
    def _take_half(self) -> None:
        groups = self.param_groups
        refuse_unsafe_capture(groups)
        is_dummy_step = _dcp.is_dummy_step(groups, self.state)

        # Check everything. A parameter that has state but no gradient still changes halves with the others.
        half = self._current_half()
        with_start = []  # the buckets of all that have a start to go back to
        moving = []  # those of all that have a gradient
        for group in groups:
            _validation.check_adam_can_step(group)
            stepped = with_gradients(group)
            with_state = [param for param in params_of(group) if param.grad is not None or self.state.get(param)]
            _ensure_state(group, with_state, self.state, half)
            with_start += self._buckets_of(group, with_state)
            moving += self._buckets_of(group, stepped)
        if is_dummy_step:
            return

        # A coupled weight decay is part of the gradient, and so is taken where the parameters are now.
        grads = [_adam.gradients(bucket, _adam.weight_decay(bucket.group)) for bucket in moving]
        for bucket in with_start:
            _go_to_start(bucket)
        for bucket, its_grads in zip(moving, grads):
            _descend(bucket, its_grads)

    def _buckets_of(self, group: Group, params: list[Tensor]) -> list[Bucket]:
        keys = [_START, _AT_TRIAL, _adam.STEP, *_adam.moment_keys(group)]
        portions = split_into_buckets(group, params, self.state, [_AT_TRIAL], bounded=False)
        return [make_bucket(group, members, self.state, keys) for members in portions]

    def _current_half(self) -> Tensor | int:
        """1 between the two halves, else 0. All parameters are in the same one."""
        for param in params_of(*self.param_groups):
            if _AT_TRIAL in self.state.get(param, {}):
                return self.state[param][_AT_TRIAL]
        return 0

    def _before_scaled_step(self) -> None:
        """Warn of two that take turns: a scaler skips each by itself, and could leave them in opposite halves."""
        this = weakref.ref(self)
        if _LATELY_SCALED and _LATELY_SCALED[-1] == this:
            return
        if this in _LATELY_SCALED:
            # One of the two gives the warning for both.
            warn_once(
                min(self, _LATELY_SCALED[-1]() or self, key=id),
                "scaler",
                "Several ExtraAdams are stepped under a GradScaler. If it skips a half of one of them, they stay in "
                "opposite halves, which is no longer extragradient. Put all players into one ExtraAdam, each in its "
                "own group, or train in bfloat16, which needs no scaler.",
            )
        _LATELY_SCALED.append(this)

    def _checked(self, group: Group) -> Group:
        _validation.check_new_group(group, self._shared.base)
        if group.get("constraint") is not None:
            raise InputError("ExtraAdam would ignore the constraint; use FOGDAVI or OptimisticAdam")
        return {}

    def _before_load(self, saved: StateDict) -> StateDict:
        _dcp.refuse_joint_checkpoint(saved, for_lookahead=False)
        return saved

    def _adopted(self, group: Group) -> Group:
        with_state = [param for param in params_of(group) if self.state.get(param)]
        _ensure_state(group, with_state, self.state, half=0)
        return group


def _ensure_state(group: Group, params: list[Tensor], states: States, half: Tensor | int) -> None:
    """Create the state, or make it match. A parameter that joins late starts where it is, in the others' `half`."""
    _adam.ensure_state(group, params, states)
    for param in params:
        state = states[param]
        if _START not in state:
            state[_START] = param.detach().clone()
            state[_AT_TRIAL] = half.clone() if isinstance(half, Tensor) else half
        ensure_buffers(param, state, [_START])
        ensure_counter(state, _AT_TRIAL, counter_device(param, group))


def _go_to_start(bucket: Bucket) -> None:
    """In the first half, the start is where the parameters are. In the second, they go back to it."""
    at_trial = bucket.counter(_AT_TRIAL)
    copy_where(at_trial == 0, bucket.state[_START], bucket.params)
    copy_where(at_trial == 1, bucket.params, bucket.state[_START])

    # at_trial ← 1 − at_trial
    scale(bucket.state[_AT_TRIAL], -1)
    shift(bucket.state[_AT_TRIAL], 1)


def _descend(bucket: Bucket, grads: list[Tensor]) -> None:
    """Take Adam's own step from where the parameters are."""
    group = bucket.group
    lr = learning_rate(group, bucket.params[0])
    if group["weight_decay"] and group["decoupled_weight_decay"]:
        scale(bucket.params, 1 - lr * group["weight_decay"])

    targets = [laid_out(param, moment) for param, moment in zip(bucket.params, bucket.state["exp_avg"])]
    _adam.descend(targets, grads, bucket, lr)
    for param, target in zip(bucket.params, targets):
        if target is not param:
            param.copy_(target)
    # The fused kernel does not tell autograd, which must refuse a backward pass through the weights as they were.
    torch.autograd.graph.increment_version(bucket.params)
