"""Finding where training begins, for an optimizer that is first called after the weights have moved.

Weights may be loaded or broadcast after it was built. So a parameter is copied again just after the first
backward pass that reaches it, and again just before the first optimizer moves it.
"""

import weakref
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.hooks import RemovableHandle

from fogda_torch.optim._device import has_no_rate

_WATCHES: "weakref.WeakSet[FirstMoveWatch]" = weakref.WeakSet()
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
            # A group with no rate is about to be probed by a checkpointer.
            if params and not has_no_rate(group):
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
