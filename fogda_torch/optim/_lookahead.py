"""Lookahead over both players of a game."""

from __future__ import annotations  # so that `help` shows the types by their short names

import math
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT, StateDict, register_optimizer_step_pre_hook
from torch.utils.hooks import RemovableHandle

from fogda_torch._common.checks import InputError, number, whole
from fogda_torch.optim import _dcp, _torch_private
from fogda_torch.optim._foreach import LAST_COUNT, Factor, copy_where, indicator, lerp
from fogda_torch.optim._state import (
    Bucket,
    Group,
    counter_device,
    ensure_buffers,
    ensure_counter,
    has_zero_lr,
    make_bucket,
    params_of,
    refuse_unsafe_capture,
    split_into_buckets,
)
from fogda_torch.optim._wrapper import FORMAT_KEY, Loss, Shared, Wrapper, run_closure, warn_once

# The keys of a parameter's state.
_SLOW = "lookahead_slow"
_OUTER = "lookahead_outer"  # the slower level, only with `outer_k`
_CALLS = "lookahead_calls"  # the iterations so far


class LookaheadMinmax(Wrapper, _torch_private.NeverUnscaled):
    """Lookahead for a game: every k iterations, all players go part of the way back to their slow weights.

    Such a sync is:

        slow   ← slow + α·(params − slow)
        params ← slow

    It reads no gradients. The players' own optimizers move the parameters; call `step` once an iteration,
    after both have moved. The slow weights start where training does, also if weights are loaded after this
    is built. Over Adam it gives the method LA-GDA.

    Args:
        params: the players' optimizers, whose present parameters it takes. Or the parameters themselves, or groups
            with their own `k` and `alpha`.
        k: iterations from one sync to the next.
        alpha: the fraction of the way from the slow to the fast weights that is kept, in (0, 1]. A group also shows
            it as `lr`, and setting that gives a warning.
        outer_k: a multiple of k. It nests a second, slower level, which takes the slow weights back as well.
        capturable: count on the parameters' device, for a CUDA graph.

    Raises:
        ValueError: if a setting is out of range, or would be ignored.

    Examples:
        >>> from fogda_torch import LookaheadMinmax
        >>> x = torch.zeros(1, requires_grad=True)
        >>> slow = LookaheadMinmax([x], k=2, alpha=0.5)
        >>> for _ in range(2):
        ...     x.data += 3  # the players' optimizers would do this
        ...     slow.step()
        >>> x.item()
        3.0

    References:
        Chavdarova, Pagliardini, Stich, Fleuret and Jaggi, Taming GANs with Lookahead-Minmax, ICLR 2021.
    """

    _PREFIX = "lookahead_"
    _COUNTER = _CALLS

    def __init__(
        self,
        params: ParamsT | Optimizer | Iterable[Optimizer],
        k: int = 5,
        alpha: float = 0.5,
        *,
        outer_k: int | None = None,
        capturable: bool = False,
    ) -> None:
        defaults: dict[str, Any] = {"k": k, "alpha": alpha}
        # `torch.distributed.checkpoint` needs every key of a group in the checkpoint, so an unused option has no key.
        if outer_k is not None:
            defaults["outer_k"] = outer_k
        if capturable:
            defaults["capturable"] = True
        self._watch = FirstMoveWatch(self._start_from)
        super().__init__(Optimizer(_params_in(params), dict(defaults)), defaults)

    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        """Count one iteration, and sync if it is a k-th.

        Args:
            closure: a function that returns the loss. It is run once, and first.

        Returns:
            What the closure returns.

        Raises:
            RuntimeError: in a CUDA graph's capture without `capturable=True`, or under a `GradScaler` that has no
                gradient to check.
            ValueError: if a setting or the state has been edited so that it cannot be used. Nothing is then changed.

        Examples:
            >>> from fogda_torch import LookaheadMinmax
            >>> x = torch.zeros(1, requires_grad=True)
            >>> fast = torch.optim.SGD([x], lr=1.0)
            >>> slow = LookaheadMinmax([fast], k=2, alpha=0.25)
            >>> x.grad = torch.ones(1)
            >>> for _ in range(2):
            ...     fast.step()
            ...     slow.step()
            ...     print(x.item())
            -1.0
            -0.5
        """
        loss = run_closure(closure)
        self._count_and_sync()
        return loss

    @torch.compiler.disable
    @torch.no_grad()
    def _count_and_sync(self) -> None:
        groups = self.param_groups
        refuse_unsafe_capture(groups)
        if self._is_skipped_by_scaler():
            return

        # Training has begun. No backward pass or optimizer has told us of the frozen parameters.
        for param in self._watch.waiting:
            if isinstance(param, nn.Parameter) and not is_lazy(param) and not param.requires_grad:
                self._start_from(param)
        self._watch.stop()

        # Check every group before any parameter moves.
        buckets = []
        for group in groups:
            _check_can_step(group)
            if getattr(group, "was_set_as_lr", False):
                warn_once(
                    self._shared.base,
                    "lr",
                    f"LookaheadMinmax has no learning rate: setting its lr has changed alpha to {group['alpha']:.3g}. "
                    "Leave it out of the loop or scheduler that sets lr. To change alpha, set group['alpha'].",
                )
            self._ensure_state(group)
            keys = [_CALLS, *_periods(group)]
            for members in split_into_buckets(group, params_of(group), self.state, [_CALLS], bounded=False):
                buckets.append(make_bucket(group, members, self.state, keys))
        for bucket in buckets:
            _step(bucket)

    def _is_skipped_by_scaler(self) -> bool:
        """Whether a `GradScaler` is stepping us, and has found an overflow."""
        overflows = _torch_private.overflows_found(self)
        if overflows is None:
            return False
        if all(param.grad is None for param in params_of(*self.param_groups)):
            # Lightning would next ask the scaler to update, which fails if it has checked no gradient.
            _torch_private.leave_scaler(self)
            raise RuntimeError(
                "LookaheadMinmax reads no gradients, so it must bypass the GradScaler: call lookahead.step(), not "
                "scaler.step(lookahead). In a LightningModule, call lookahead.optimizer.step()"
            )
        return bool(overflows)

    def _ensure_state(self, group: Group) -> None:
        """Create the state or make it match. A new parameter starts where it is, and syncs when the others do."""
        params = params_of(group)
        uncounted = [param for param in params if _CALLS not in self.state[param]]
        if uncounted:
            states = [self.state.get(param, {}) for param in params_of(*self.param_groups)]
            calls = max((int(state.get(_CALLS, 0)) for state in states), default=0)
            for param in uncounted:
                self.state[param][_CALLS] = calls

        keys = list(_periods(group))
        for param in params:
            state = self.state[param]
            for key in keys:
                if key not in state:
                    state[key] = state.get(_SLOW, param).detach().clone()
            ensure_buffers(param, state, keys)
            ensure_counter(state, _CALLS, counter_device(param, group))

    def _start_from(self, param: Tensor) -> None:
        """Take the parameter's present values as its slow weights."""
        state = self.state[param]
        state[_SLOW] = param.detach().clone()
        if _OUTER in state:
            state[_OUTER] = param.detach().clone()

    def _checked(self, group: Group) -> Group:
        written = set(group.keys())  # `"lr" in group` holds for every `_Group`
        for option in ("constraint", "lr", "maximize", "n"):
            if option in written:
                raise InputError(f"LookaheadMinmax would ignore {option}; set it on the player's optimizer")
        k = whole("lookahead's k", group["k"])
        outer_k = group.get("outer_k")
        periods = {"k": k} if outer_k is None else {"k": k, "outer_k": whole("outer_k", outer_k)}
        if periods.get("outer_k", k) % k != 0:
            raise InputError(f"outer_k must be a multiple of k = {k}, got {outer_k}")
        if FORMAT_KEY in group:  # it has been trained with, and a scheduler may have taken α down to 0
            return {}
        return periods | {"alpha": number("lookahead's alpha", group["alpha"], above=0, most=1)}

    def _before_load(self, saved: StateDict) -> StateDict:
        _dcp.refuse_joint_checkpoint(saved, for_lookahead=True)
        return saved

    def _on_load(self, groups: list[Group]) -> None:
        self._watch.stop()

    def _adopted(self, group: Group) -> Group:
        # `torch.distributed.checkpoint` restores no state for a frozen parameter, and a lazy one has none yet.
        not_begun = [param for param in group["params"] if int(self.state.get(param, {}).get(_CALLS, 0)) == 0]
        self._ensure_state(group)
        self._watch.add(not_begun)
        return _Group(group)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_shared" not in state and not hasattr(self, "_shared"):  # pickled with format 1
            base = Optimizer([{"params": []}], {key: state["defaults"][key] for key in ("k", "alpha")})
            state = state | {"_shared": Shared(base, [])}
        super().__setstate__(state)
        if not hasattr(self, "_watch"):
            self._watch = FirstMoveWatch(self._start_from)
            self._take_over()


def _params_in(given: Any) -> ParamsT:
    """The parameters of the given optimizers, each once. Parameters and groups are returned as they are."""
    if isinstance(given, Tensor | set):
        return given  # torch has its own words for these
    items: list[Any] = [given] if isinstance(given, Optimizer) else list(given)
    optimizers = [item for item in items if isinstance(item, Optimizer)]
    if not optimizers:
        return items
    if len(optimizers) < len(items):
        raise InputError("LookaheadMinmax takes either optimizers or parameters, but got a list with both")
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    return list(dict.fromkeys(param for group in groups for param in group["params"]))


def _check_can_step(group: Group) -> None:
    """Settings may be edited between steps. One that would fail half way through a step is refused before it."""
    number("lookahead's alpha", group["alpha"])
    for period in _periods(group).values():
        whole("lookahead's k and outer_k", period)


def _periods(group: Group) -> dict[str, int]:
    """For each level, from the faster to the slower: the key of its weights, and how often it syncs."""
    if group.get("outer_k"):
        return {_SLOW: group["k"], _OUTER: group["outer_k"]}
    return {_SLOW: group["k"]}


def _step(bucket: Bucket) -> None:
    """Count an iteration, and sync each level that is due.

    Where only the device knows the count, every step does the same work, with a weight of 0 between the syncs.
    """
    alpha = float(bucket.group["alpha"])
    periods = _periods(bucket.group)
    bucket.increment(_CALLS)
    calls = bucket.counter(_CALLS)

    for key, period in periods.items():
        is_due = calls % period == 0
        if is_due is False:  # a tensor is not read
            continue
        slow = bucket.state[key]
        lerp(slow, bucket.params, alpha * indicator(is_due, like=calls))
        _keep_masks(slow, bucket.params)
        copy_where(is_due, bucket.params, slow)
        if key == _OUTER:
            copy_where(is_due, bucket.state[_SLOW], slow)

    _wrap_counters(bucket, calls, max(periods.values()))


def _wrap_counters(bucket: Bucket, calls: Factor, longest_period: int) -> None:
    """Let a float32 counter wrap around, after a whole number of periods, before it would stop moving."""
    periods_in_a_lap = (LAST_COUNT - 1) // longest_period
    lap = periods_in_a_lap * longest_period if periods_in_a_lap else LAST_COUNT
    if isinstance(calls, Tensor) or calls >= lap:
        for counter in bucket.state[_CALLS]:
            counter.remainder_(lap)


def _keep_masks(slow: list[Tensor], params: list[Tensor]) -> None:
    """No point lies part of the way to an infinite weight, so there the parameter stays as it is."""
    for weights, param in zip(slow, params):
        weights.copy_(torch.where(weights.abs() < math.inf, weights, param))


class _Group(dict[str, Any]):
    """A group in which `lr` is another name for `alpha`, since Lightning's LearningRateMonitor looks for one."""

    was_set_as_lr = False

    def __getitem__(self, key: str) -> Any:
        return super().__getitem__("alpha" if key == "lr" else key)

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "lr" and value != self["alpha"]:
            self.was_set_as_lr = True
        super().__setitem__("alpha" if key == "lr" else key, value)

    def __contains__(self, key: object) -> bool:
        return key == "lr" or super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


# The first slow weights are the weights at which training begins, but `step` is first called after they have moved. And
# they may be loaded, or broadcast by DDP, after the optimizer was built. So a parameter is copied again just after the
# first backward pass that reaches it, and once more just before the first optimizer moves it.

_WATCHES: weakref.WeakSet[FirstMoveWatch] = weakref.WeakSet()
_STEP_HOOK: list[RemovableHandle] = []  # one hook on all optimizers, while there is a watch


class FirstMoveWatch:
    """Calls `take(param)` for each watched parameter, until `stop`.

    Args:
        take: a method of the optimizer that watches. The watch does not keep that optimizer alive.

    Attributes:
        waiting: the parameters that no optimizer has moved yet.
    """

    def __init__(self, take: Callable[[Tensor], None]) -> None:
        self.waiting: set[Tensor] = set()
        self._take = weakref.WeakMethod(take)
        self._without_backward: set[Tensor] = set()
        self._backward_hooks: list[RemovableHandle] = []

    def add(self, params: list[Tensor]) -> None:
        """Watch these parameters too."""
        # A hook on a parameter must not keep the watch alive.
        method = weakref.WeakMethod(self._after_backward)

        def after_backward(param: Tensor) -> None:
            notify = method()
            if notify is not None:
                notify(param)

        for param in params:
            self.waiting.add(param)
            self._without_backward.add(param)
            if not is_lazy(param) and param.requires_grad and param.is_leaf:
                self._backward_hooks.append(param.register_post_accumulate_grad_hook(after_backward))
        if self.waiting:
            _WATCHES.add(self)
            if not _STEP_HOOK:
                _STEP_HOOK.append(register_optimizer_step_pre_hook(_before_any_step))

    def stop(self) -> None:
        for hook in self._backward_hooks:
            hook.remove()
        self._backward_hooks.clear()
        self._without_backward.clear()
        self.waiting.clear()
        _WATCHES.discard(self)
        if _STEP_HOOK and not _WATCHES:
            _STEP_HOOK.pop().remove()

    def before_step(self, optimizer: Optimizer) -> None:
        """Take the watched parameters that this optimizer is about to move, for the last time."""
        for group in optimizer.param_groups:
            params = [param for param in group["params"] if param in self.waiting and not is_lazy(param)]
            # With lr = 0 this may be the dummy step of `torch.distributed.checkpoint`, before it loads the weights.
            if params and not has_zero_lr(group):
                for param in params:
                    self.waiting.discard(param)
                    self._copy(param)

    def _after_backward(self, param: Tensor) -> None:
        if param in self.waiting and param in self._without_backward:
            self._without_backward.remove(param)
            self._copy(param)

    def _copy(self, param: Tensor) -> None:
        take = self._take()
        if take is not None:
            take(param)


@torch.compiler.disable
def _before_any_step(optimizer: Optimizer, *_: object) -> None:
    is_lookahead = "k" in optimizer.defaults and "lr" not in optimizer.defaults
    if not is_lookahead:
        for watch in list(_WATCHES):
            watch.before_step(optimizer)
