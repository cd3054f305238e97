"""Extragradient over Adam."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from fogda_torch._checks import InputError
from fogda_torch.optim import _adam
from fogda_torch.optim._state import Group, State, distinct, fit_counter, laid_out, with_gradients
from fogda_torch.optim._update import copy_all, lerp
from fogda_torch.optim._wrapper import Wrapper

_START, _AT_TRIAL = "extra_start", "extra_at_trial"


class ExtraAdam(Wrapper):
    """An Adam step to a trial point, and then one from where it began, with the gradient at the trial point.

        trial = w − u(w);  w ← w − u(trial)

    `step` takes the two halves in turn, and both update the moments. So take a new gradient before each call,
    and evaluate after an even number of them. `extrapolation` is a name for the first half. For the method of
    the paper, both players take their gradients before either steps. The arguments are Adam's, with the
    defaults `lr=1e-4` and `betas=(0.0, 0.9)`.

    Example:
        >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
        >>> optimizer = ExtraAdam([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.1, betas=(0, 0.999))
        >>> for _ in range(2 * 500):
        ...     optimizer.zero_grad()
        ...     (x * y).backward()
        ...     optimizer.step()
        >>> abs(x.item()) + abs(y.item()) < 1e-4
        True

    Reference:
        Gidel, Berard, Vignoud, Vincent and Lacoste-Julien, A Variational Inequality Perspective on Generative
        Adversarial Networks, ICLR 2019.
    """

    _PREFIX, _COUNTER = "extra_", _AT_TRIAL

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-4,
        betas: tuple[float, float] = (0.0, 0.9),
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
        base = _adam.new_adam(params, _adam.given_options(locals()))
        super().__init__(base, dict(base.defaults))

    def _checked(self, group: Group) -> Group:
        _adam.check_options(group, self._shared.base)
        if "constraint" in group and group["constraint"] is not None:
            raise InputError("ExtraAdam would ignore the constraint; use FOGDAVI or OptimisticAdam")
        return {}

    def extrapolation(self, closure: Callable[[], Any] | None = None) -> Any:
        """`step`, for a loop that names the first half. It refuses to be the second."""
        if any(state.get(_AT_TRIAL) for state in self.state.values()):
            raise RuntimeError("extrapolation() was called twice; call step() with the gradient at the trial point")
        return self.step(closure)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the next half. `closure`, if given, is run once and first, and its loss is returned."""
        loss = self._run_closure(closure)
        self._step_eagerly()
        return loss

    @torch.compiler.disable
    @torch.no_grad()
    def _step_eagerly(self) -> None:
        groups, states = self.param_groups, self.state
        probing = not states and _adam.is_probe(groups)
        # All parameters are in the same half, also one that joins late or lacks a gradient now.
        half = next((state[_AT_TRIAL] for state in states.values() if _AT_TRIAL in state), None)
        buckets: dict[tuple[Any, ...], list[Tensor]] = defaultdict(list)
        for position, group in enumerate(groups):
            moving = set(map(id, with_gradients(group)))
            for param in (param for param in distinct(group) if id(param) in moving or states.get(param)):
                self._fit(param, states[param], group, half)
                buckets[position, type(param), param.device, param.dtype].append(param)
        for (position, *_), params in buckets.items() if not probing else ():
            _half_step(params, [states[param] for param in params], groups[position])

    def _fit(self, param: Tensor, state: State, group: Group, half: Tensor | None) -> None:
        is_new = _START not in state
        _adam.fit_state(param, state, group, _adam.step_device(param, group), [_START])
        if is_new:
            state[_START].copy_(param)
            state[_AT_TRIAL] = 0 if half is None else half.clone()
        fit_counter(state, _AT_TRIAL, param.device)

    def _adopted(self, group: Group) -> Group:
        for param in group["params"]:
            if self.state.get(param):
                self._fit(param, self.state[param], group, None)
        return super()._adopted(group)


def _half_step(params: list[Tensor], states: list[State], group: Group) -> None:
    moving = [(param, state) for param, state in zip(params, states) if param.grad is not None]
    grads = _adam.gradients([param for param, _ in moving], group) if moving else []
    starts, halves = [state[_START] for state in states], [state[_AT_TRIAL] for state in states]
    # In the first half the start is where the parameters are; in the second they go back to it.
    lerp(starts, params, [(1 - halves[0]).to(params[0].dtype)] * len(params))
    copy_all(params, starts)
    if moving:
        targets = [laid_out(param, state[_START]) for param, state in moving]
        if group["decoupled_weight_decay"] and group["weight_decay"]:
            if isinstance(lr := group["lr"], Tensor):
                lr = lr.reshape(()).to(params[0].device, torch.promote_types(params[0].real.dtype, lr.dtype))
            torch._foreach_mul_(targets, 1 - lr * group["weight_decay"])
        _adam.descend(targets, grads, [state for _, state in moving], group, group["lr"])
        for (param, _), target in zip(moving, targets):
            if target is not param:
                param.copy_(target)
    torch._foreach_neg_(halves)
    torch._foreach_add_(halves, 1)
