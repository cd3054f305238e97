"""FOGDAVI: the `torch.optim` side of the method.

The arithmetic is `algorithm_1` in `_update.py`. `step` reaches it through `advance` in `_stepping.py`.
"""

from __future__ import annotations  # so that `help` shows the types by their short names

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT, StateDict

from fogda_torch._common.checks import InputError, whole
from fogda_torch.constraints.internal import ConstraintLike
from fogda_torch.optim import _adam, _base_optimizer, _dcp, _stepping, _validation
from fogda_torch.optim._iterate import HELD, UNEDITED, Swap, fold_into_saved
from fogda_torch.optim._state import Group, constraint_of, is_from_torch, own_key, params_of
from fogda_torch.optim._stepping import Stepper, Work, advance
from fogda_torch.optim._update import CALLS, OFFSET, k_after
from fogda_torch.optim._wrapper import FORMAT_AT_Z, FORMAT_KEY, Loss, Wrapper, numbered, run_closure, warn_once

# The paper's generator takes 500,000 steps with n = 1000.
PAPERS_N = 1000
_PAPERS_LAST_K = 500


class FOGDAVI(Wrapper):
    """The fast optimistic method fOGDA-VI, on top of Adam or any other first-order optimizer.

    With u the step that the base optimizer would subtract, and without a constraint:

        w_k     = z_k + k/(k+α)·(z_k − z_{k−1}) − α/(k+α)·u(w_{k−1})
        z_{k+1} = w_k − (2k+α)/(k+α)·(u(w_k) − u(w_{k−1}))

    The parameters hold w; `eval` and `last_iterate` give z. Over SGD with `n=1` this is the paper's Algorithm 1.

    All settings but `compile` and `total_steps` can be set for each group. If the wrapped optimizer has an `alpha`,
    `n` or `constraint` of its own, as RMSprop has, a group takes fOGDA's as `fogda_alpha`, and so on.

    Args:
        params: parameters or groups, for which an Adam is made; or an optimizer to wrap. With a wrapped optimizer,
            leave out Adam's options here, and set them on it.
        lr: Adam's learning rate, a number or a tensor; by default the paper's 1e-4.
        betas: the decay rates of Adam's two moments; by default the paper's (0.0, 0.9). Keep the first at 0.5 or below.
            A beta may be a tensor on the CPU, which you can change in place.
        eps: the term that Adam adds to its divisor; by default 1e-8.
        weight_decay: Adam's weight decay; by default 0. For AdamW's, set `decoupled_weight_decay` too.
        amsgrad: divide by the largest second moment so far, as AMSGrad does.
        alpha: the momentum parameter α > 2. `math.inf` gives the optimistic method.
        n: k grows by one every `n` steps; by default 1000, which suits 500,000 steps.
        total_steps: the steps that the run will take. It is given in place of `n`, which becomes `total_steps` ÷ 500,
            so that k ends near 500, as in the paper.
        constraint: a set from `fogda_torch.constraints`, or a function that projects on one. It acts on each tensor.
        compile: run Adam and the update as one pass built by `torch.compile`. If the parameters that have a gradient
            vary, a group compiles at most four such sets, and steps the others eagerly.
        maximize: ascend the gradient, as the player who maximises does.
        decoupled_weight_decay: decay the weights as AdamW does, and not through the gradient.
        foreach: use Adam's kernels for lists of tensors.
        fused: use Adam's fused kernel. Unless this or `foreach` is given, it is used wherever it can be.
        capturable: count the steps on the parameters' device, so that a CUDA graph can capture a step.
        differentiable: it must be false, since a step works in place, outside autograd.

    Raises:
        ValueError: if a setting is out of range or would be ignored, or the optimizer cannot be wrapped.

    Warns:
        FogdaWarning: once, at a step, if the base optimizer's momentum is so high that it removes the damping.

    Examples:
        >>> from fogda_torch import FOGDAVI
        >>> x = torch.ones((), requires_grad=True)
        >>> y = torch.ones((), requires_grad=True)
        >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = FOGDAVI(torch.optim.SGD(groups, lr=0.2), alpha=10, n=1)
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     (x * y).backward()
        ...     optimizer.step()
        >>> abs(x.item()) + abs(y.item()) < 1e-4
        True

    References:
        Sedlmayer, Nguyen and Boț, A Fast Optimistic Method for Monotone Variational Inequalities, ICML 2023.
    """

    _PREFIX = "fogda_"
    _COUNTER = CALLS
    _KEPT = ("_stepper", "_swap")

    def __init__(
        self,
        params: ParamsT | Optimizer,
        lr: float | Tensor | None = None,
        betas: tuple[float | Tensor, float | Tensor] | None = None,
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
        n = _chosen_n(n, total_steps)
        base = _base_for(params, options, compile)
        self._stepper = Stepper(wraps=base is params, compiles=compile)
        self._swap = Swap()
        settings = {"alpha": alpha, "n": n, "constraint": constraint}
        own_defaults = {_base_optimizer.free_key(base, name): value for name, value in settings.items()}
        super().__init__(base, base.defaults | own_defaults)
        _base_optimizer.note_wrapped(base, self)

    # The step.

    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        """Take one step. A parameter without a gradient is skipped, and its k does not advance.

        With a learning rate of 0, k advances and nothing moves, except that the very first step projects the parameters
        on their constraint. A weight of −∞, as in a mask, stays −∞ unless there is a coupled weight decay.

        If your own projection raises, the step is undone and can be taken again. For that, each step copies the
        parameters that have such a projection or a `Product`, and their state. If a wrapped optimizer raises, only
        its own state may have changed. As with Adam, running out of memory or pressing Ctrl-C in the middle of a step
        can leave some tensors stepped and others not.

        Args:
            closure: takes the gradients and returns the loss. It is run once, and first.

        Returns:
            What the closure returns.

        Raises:
            RuntimeError: while the parameters hold z, or in a CUDA graph's capture without `capturable=True`.
            ValueError: if a setting or the state has been edited so that it cannot be used. Nothing is then changed.

        Examples:
            >>> from fogda_torch import FOGDAVI
            >>> x = torch.zeros(1, requires_grad=True)
            >>> optimizer = FOGDAVI(torch.optim.SGD([x], lr=0.5), alpha=3)
            >>> x.grad = torch.ones(1)
            >>> optimizer.step()
            >>> x.item()  # the first step is α/(1+α) times SGD's
            -0.375
        """
        if closure is not None:
            self._check_at_w()
        loss = run_closure(closure)

        # Everything that needs Python happens here, outside any compiled graph.
        work = self._prepare(is_traced=torch.compiler.is_compiling())
        try:
            # Under torch.compile this loop is the one graph.
            with torch.no_grad():
                for task, compiled_advance in work.tasks:
                    if compiled_advance is None:
                        advance(task)
                    else:
                        compiled_advance(task)
        except BaseException:
            work.backup.restore()
            raise
        _stepping.finish(work)
        return loss

    @torch.compiler.disable
    def _check_at_w(self) -> None:
        self._swap.check_hidden()

    @torch.compiler.disable
    @torch.no_grad()
    def _prepare(self, is_traced: bool) -> Work:
        base = self._current_base()
        self._swap.check_hidden()
        return self._stepper.prepare(base, is_traced)

    @property
    def k(self) -> int:
        """The k that the next step uses; the largest one, if the parameters differ.

        Steps are counted in float32, as in Adam, so k stops growing after 2²⁴ of them.

        Examples:
            >>> from fogda_torch import FOGDAVI
            >>> x = torch.zeros(1, requires_grad=True)
            >>> x.grad = torch.ones(1)
            >>> optimizer = FOGDAVI([x], n=10)
            >>> for _ in range(25):
            ...     optimizer.step()
            >>> optimizer.k
            3
        """
        largest = 1
        for group in self.param_groups:
            for param in group["params"]:
                state = self.state.get(param, {})
                calls = int(state.get(CALLS, 0))
                largest = max(largest, int(k_after(calls, group[own_key(group, "n")])))
        return largest

    # Evaluating at z.

    def eval(self) -> None:
        """Put z, which is feasible, into the parameters until `train` is called.

        It keeps a copy of w to give back, and one of z by which `train` recognises edited weights. If the wrapped
        optimizer has `eval` and `train`, as a schedule-free one has, they are called too.

        It is safe to save before `train`: the optimizer's state then holds w, and loading it puts w back. If you load
        the model after the optimizer, call `train`. `torch.distributed.checkpoint` restores w only up to rounding.

        Examples:
            >>> from fogda_torch import FOGDAVI
            >>> x = torch.zeros(1, requires_grad=True)
            >>> x.grad = torch.ones(1)
            >>> optimizer = FOGDAVI(torch.optim.SGD([x], lr=0.5), alpha=3, constraint=torch.relu)
            >>> optimizer.step()
            >>> optimizer.eval()
            >>> x.item()
            0.0
            >>> optimizer.train()
            >>> x.item()
            -0.375
        """
        self._swap.show(self._current_base())

    def train(self) -> None:
        """Put w back into the parameters, exactly, after `eval`.

        Weights that were loaded, edited or cast since `eval` stay as they are, with a warning.

        Examples:
            >>> from fogda_torch import FOGDAVI
            >>> x = torch.zeros(1, requires_grad=True)
            >>> x.grad = torch.ones(1)
            >>> optimizer = FOGDAVI([x])
            >>> optimizer.step()
            >>> w = x.item()
            >>> optimizer.eval()
            >>> optimizer.train()
            >>> x.item() == w
            True
        """
        if self._swap.blocks:
            return
        base = self._current_base()
        was_at_z = self._swap.held is not None
        edited = self._swap.hide(base)
        if was_at_z:
            self._swap.warn_if_sharded(base)
        if edited:
            warn_once(
                base,
                "edited",
                f"{edited} of the parameters were changed after eval(), so train() leaves them as they are, and "
                "training goes on from there. To get w back whatever happens to them, use last_iterate().",
            )

    @contextmanager
    def last_iterate(self) -> Iterator[None]:
        """Inside the block the parameters hold z. After it they hold what they held before, exactly.

        That holds whatever happens to them inside. The block keeps one copy of the parameters.

        Examples:
            >>> from fogda_torch import FOGDAVI
            >>> x = torch.zeros(1, requires_grad=True)
            >>> x.grad = torch.ones(1)
            >>> optimizer = FOGDAVI(torch.optim.SGD([x], lr=0.5), alpha=3, constraint=torch.relu)
            >>> optimizer.step()
            >>> with optimizer.last_iterate():
            ...     print(x.item())
            0.0
            >>> x.item()
            -0.375
        """
        with self._swap.block(self._current_base()):
            yield

    # The hooks of `Wrapper`: adding groups, saving and loading.

    def _checked(self, group: Group) -> Group:
        defaults = self._group_defaults()
        group = defaults | group
        if isinstance(constraint_of(group), str) and FORMAT_KEY in group:
            # The wrapped optimizer has loaded a state of ours.
            group = self._merged(group, defaults)
        # ZeroRedundancyOptimizer copies the constructor's arguments into every group, so those that agree are let be.
        if is_from_torch(self._shared.base):
            total_steps = group.get("total_steps")
            if total_steps is not None and FORMAT_KEY not in group and _chosen_n(None, total_steps) != defaults["n"]:
                raise InputError(f"total_steps={total_steps} cannot be set for one group; set the group's n")
            if group.get("compile", self._stepper.compiles) != self._stepper.compiles:
                raise InputError("compile cannot be set for one group; pass it to FOGDAVI itself")
        return _validation.checked_group(group, self._shared.base, self._stepper.wraps, self._stepper.compiles)

    def _group_defaults(self) -> Group:
        """The settings that a new group gets unless it has its own."""
        return self.defaults

    def _merged(self, saved: Group, current: Group) -> Group:
        key = own_key(current, "constraint")
        _validation.check_same_constraint(saved.get(key), current[key])
        return {**current, **saved, key: current[key]}

    def _on_save(self, saved: StateDict) -> None:
        held = self._swap.held or {}
        for saved_group, group in zip(saved["param_groups"], self.param_groups):
            saved_group[own_key(group, "constraint")] = _validation.name_of(constraint_of(group))
            for index, param in numbered([saved_group], [group]):
                state = saved["state"].get(index, {})
                fold_into_saved(held.get(param, param), state, constraint_of(group))
                if param in held and OFFSET in state:
                    state[HELD] = held[param]
                    saved_group[FORMAT_KEY] = FORMAT_AT_Z

    def _before_load(self, saved: StateDict) -> StateDict:
        _dcp.refuse_joint_checkpoint(saved, for_lookahead=False)
        return _dcp.without_unsaved_entries(saved)

    def _on_load(self, groups: list[Group]) -> None:
        self._swap.hide(base=None)
        for group in groups:
            for param in params_of(group):
                state = self.state.get(param, {})
                # This copy is of other weights than those that are being loaded.
                state.pop(UNEDITED, None)
                if group.get(FORMAT_KEY) == 1 and _dcp.is_placeholder(state):
                    # Format 1 left the moments of DCP's dummy step as they were.
                    _dcp.make_placeholder(state)
        saved_at_z = [group for group in groups if group.get(FORMAT_KEY) == FORMAT_AT_Z]
        if saved_at_z:
            self._swap.resume(self._shared.base, saved_at_z)

    def _adopted(self, group: Group) -> Group:
        for param in params_of(group):
            # `torch.distributed.checkpoint` loads only the entries that an optimizer with state already has.
            if self.state.get(param):
                _stepping.complete_loaded_state(param, self.state[param], group)
        return group

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_own_adam" in state:  # pickled with format 1
            stepper = Stepper(wraps=not state["_own_adam"], compiles=state["_compile"])
            state = state | {"_stepper": stepper, "_swap": Swap()}
        super().__setstate__(state)


def _chosen_n(n: int | None, total_steps: int | None) -> int:
    if total_steps is None:
        return PAPERS_N if n is None else n
    if n is not None:
        raise InputError("total_steps chooses n, so give one of the two")
    return max(1, round(whole("total_steps", total_steps) / _PAPERS_LAST_K))


def _base_for(params: ParamsT | Optimizer, options: dict[str, Any], compile: bool) -> Optimizer:
    """The base optimizer: the user's, or an Adam with `options`."""
    if not isinstance(params, Optimizer):
        if compile and (options.get("fused") or options.get("foreach")):
            raise InputError("fused and foreach would be ignored with compile=True; leave them out")
        return _adam.new_adam(params, options)
    _base_optimizer.check_wrappable(params)
    if options:
        raise InputError(f"{', '.join(options)} would be ignored: set it on the optimizer that you wrap")
    if compile:
        raise InputError("compile=True builds Adam into the pass: give it parameters, not an optimizer")
    return params
