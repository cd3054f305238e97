"""FOGDAVI: the torch.optim side of the method. Its arithmetic is in `_update`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from fogda_torch._checks import InputError, whole
from fogda_torch.constraints._base import ConstraintLike
from fogda_torch.optim import _adam, _compiled, _groups, _update
from fogda_torch.optim._iterate import HELD, Swap
from fogda_torch.optim._state import Group
from fogda_torch.optim._stepping import PLACEHOLDER, Stepper, allocate
from fogda_torch.optim._update import CALLS
from fogda_torch.optim._wrapper import FORMAT_AT_Z, FORMAT_KEY, Wrapper

# The paper's generator takes 500,000 steps with n = 1000.
_PAPERS_N, _PAPERS_LAST_K = 1000, 500


class FOGDAVI(Wrapper):
    """The fast optimistic method fOGDA-VI, on top of Adam or any other first-order optimizer.

    With u the step that the wrapped optimizer would subtract, and without a constraint:

        w_k     = z_k + k/(k+α)·(z_k − z_{k−1}) − α/(k+α)·u(w_{k−1})
        z_{k+1} = w_k − (2k+α)/(k+α)·(u(w_k) − u(w_{k−1}))

    The parameters hold w; `eval` and `last_iterate` give z. Over SGD with `n=1` this is the paper's Algorithm 1.

    Args:
        params: parameters or groups, for which an Adam is made; or an optimizer to wrap.
        lr, betas, eps, weight_decay, amsgrad: Adam's, with the defaults `lr=1e-4` and `betas=(0.0, 0.9)`.
        alpha: the momentum parameter α > 2. `math.inf` gives the optimistic method.
        n: k grows by one every `n` steps; by default 1000, which suits 500,000 steps.
        total_steps: in place of `n`: the steps that the run will take. k then ends near 500, as in the paper.
        constraint: a set from `fogda_torch.constraints`, or a projection. It acts on each tensor.
        compile: run Adam and the update as one pass built by `torch.compile`.
        maximize, decoupled_weight_decay, foreach, fused, capturable, differentiable: Adam's. The last must be false.

    Example:
        >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
        >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = FOGDAVI(torch.optim.SGD(groups, lr=0.2), alpha=10, n=1)
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     (x * y).backward()
        ...     optimizer.step()
        >>> abs(x.item()) + abs(y.item()) < 1e-4
        True

    Reference:
        Sedlmayer, Nguyen and Boț, A Fast Optimistic Method for Monotone Variational Inequalities, ICML 2023.
    """

    _PREFIX, _COUNTER, _KEPT = "fogda_", CALLS, ("_stepper", "_swap")

    def __init__(
        self,
        params: ParamsT | Optimizer,
        lr: float | Tensor | None = None,
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        weight_decay: float | None = None,
        amsgrad: bool | None = None,
        *,
        alpha: float = 100,
        n: int | None = None,
        total_steps: int | None = None,
        constraint: ConstraintLike | None = None,
        compile: bool = False,
        maximize: bool | None = None,
        decoupled_weight_decay: bool | None = None,
        foreach: bool | None = None,
        fused: bool | None = None,
        capturable: bool | None = None,
        differentiable: bool | None = None,
    ) -> None:
        options = _adam.given_options(locals())
        if n is not None and total_steps is not None:
            raise InputError("total_steps chooses n, so give one of the two")
        if n is None:
            n = _PAPERS_N if total_steps is None else max(1, round(whole("total_steps", total_steps) / _PAPERS_LAST_K))
        if isinstance(params, Optimizer):
            _groups.check_wrappable(base := params)
            if options:
                raise InputError(f"{', '.join(options)} would be ignored: set it on the optimizer that you wrap")
            if compile:
                raise InputError("compile=True builds Adam into the pass: give it parameters, not an optimizer")
        elif compile and (fused or foreach):
            raise InputError("fused and foreach would be ignored with compile=True; leave them out")
        else:
            base = _adam.new_adam(params, options)
        self._stepper, self._swap = Stepper(wraps=base is params, compile=compile), Swap()
        super().__init__(base, base.defaults | {_groups.alpha_key(base): alpha, "n": n, "constraint": constraint})
        _groups.note_wrapped(base, self)

    @property
    def k(self) -> int:
        """The k that the next step uses; the largest one, if the parameters differ."""
        calls = (
            (self.state.get(p, {}).get(CALLS, 0), group["n"]) for group in self.param_groups for p in group["params"]
        )
        return max((_update.counter(int(call), n) for call, n in calls), default=1)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, is run once and first, and its loss is returned."""
        loss, tracing = None, torch.compiler.is_compiling()
        if closure is not None:
            self._check_at_w()
            loss = self._run_closure(closure)
        # Under torch.compile this is the one graph. It holds no counter and no setting as a constant.
        for work in self._step_eagerly(tracing):
            with torch.no_grad():
                _compiled.step_on_device(*work)
        return loss

    @torch.compiler.disable
    def _check_at_w(self) -> None:
        self._swap.check_hidden(self.param_groups, self.state)

    @torch.compiler.disable
    def _step_eagerly(self, tracing: bool) -> list[Any]:
        """Take the step; or, if it is being compiled, prepare it and return what is left for the graph."""
        self._swap.check_hidden(groups := self.param_groups, self.state)
        with torch.no_grad():
            return self._stepper.step(self._shared.base, groups, tracing)

    def eval(self) -> None:
        """Put z, which is feasible, into the parameters, until `train` is called. It keeps one copy of them."""
        self._swap.show(self.param_groups, self.state)

    def train(self) -> None:
        """Put w back, exactly. Weights that were loaded or edited since `eval` stay as they are."""
        if not self._swap.blocks:
            self._swap.hide(self.param_groups, self.state)

    @contextmanager
    def last_iterate(self) -> Iterator[None]:
        """Inside the block the parameters hold z. After it they hold what they held before, exactly."""
        swap = self._swap
        outermost = swap.held is None
        self.eval()
        swap.blocks += 1
        try:
            yield
        finally:
            swap.blocks -= 1
            if outermost:
                swap.hide(self.param_groups, self.state, exactly=True)

    def _checked(self, group: Group) -> Group:
        if isinstance(group["constraint"], str) and FORMAT_KEY in group:
            # The wrapped optimizer has loaded a state of ours.
            group = self._merged(group, self._group_defaults())
        return _groups.checked(group, self._shared.base, self._stepper.wraps)

    def _merged(self, saved: Group, current: Group) -> Group:
        _groups.check_same_constraint(saved.get("constraint"), current["constraint"])
        return {**current, **saved, "constraint": current["constraint"]}

    def _adopted(self, group: Group) -> Group:
        for param in group["params"]:
            # Distributed checkpointing loads only the entries that an optimizer with state already has.
            if self.state.get(param):
                allocate(param, self.state[param], group)
        return super()._adopted(group)

    def _on_save(self, saved: dict[str, Any]) -> None:
        """A constraint is saved by its name alone."""
        held = self._swap.held or {}
        for group, ours in zip(saved["param_groups"], self.param_groups):
            group["constraint"] = _groups.name_of(ours["constraint"])
            for index, param in zip(group["params"], ours["params"]):
                # Counters may share their memory, which some formats refuse.
                views = {
                    k: v.clone()
                    for k, v in saved["state"].get(index, {}).items()
                    if k in (CALLS, "step") and _is_view(v)
                }
                if views:
                    saved["state"][index] = saved["state"][index] | views
                if param in held and index in saved["state"]:
                    saved["state"][index] = {**saved["state"][index], HELD: held[param]}
                    group[FORMAT_KEY] = FORMAT_AT_Z

    def _before_load(self) -> None:
        self._stepper.forget()
        self._swap.hide(self.param_groups, self.state)

    def _after_load(self, formats: list[int | None]) -> None:
        for state in self.state.values() if 1 in formats else ():
            # Format 1 left the moments of a checkpointer's dummy step as they were.
            if state.get(CALLS) == PLACEHOLDER:
                torch._foreach_zero_([v for key, v in state.items() if key != CALLS and isinstance(v, Tensor)])
        self._swap.restore(
            [group for group, found in zip(self.param_groups, formats) if found == FORMAT_AT_Z], self.state
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_own_adam" in state:  # pickled with format 1
            state = state | {"_stepper": Stepper(not state["_own_adam"], state["_compile"]), "_swap": Swap()}
        super().__setstate__(state)


def _is_view(value: object) -> bool:
    return isinstance(value, Tensor) and value._base is not None
