"""Finding where training begins, for an optimizer that is first called after the weights have moved.

Weights may be loaded or broadcast after it was built. So a parameter is copied again just before the first
backward pass that reaches it, and again just before the first optimizer moves it.
"""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.hooks import RemovableHandle

from fogda_torch.optim._adam import has_no_rate

_WATCHING: "weakref.WeakSet[Watch]" = weakref.WeakSet()
_HOOK: list[RemovableHandle] = []


class Watch:
    """Calls `take(param)` for each watched parameter, until `stop`."""

    def __init__(self, take: Callable[[Tensor], None]) -> None:
        self._take = weakref.WeakMethod(take)
        self.waiting: set[Tensor] = set()
        self._handles: list[RemovableHandle] = []

    def add(self, params: Iterable[Tensor]) -> None:
        unseen: set[int] = set()
        me = weakref.ref(self)

        def after_backward(param: Tensor) -> None:
            if id(param) in unseen and (watch := me()) and param in watch.waiting:
                unseen.remove(id(param))
                watch.take(param)

        for param in params:
            self.waiting.add(param)
            unseen.add(id(param))
            if param.requires_grad and param.is_leaf:
                self._handles.append(param.register_post_accumulate_grad_hook(after_backward))
        if self.waiting:
            _WATCHING.add(self)
            if not _HOOK:
                _HOOK.append(register_optimizer_step_pre_hook(_before_step))

    def take(self, param: Tensor) -> None:
        if take := self._take():
            with torch.no_grad():
                take(param)

    def stop(self) -> None:
        for handle in self._handles:
            handle.remove()
        self.waiting, self._handles = set(), []
        _WATCHING.discard(self)
        if not _WATCHING and _HOOK:
            _HOOK.pop().remove()


@torch.compiler.disable
def _before_step(optimizer: Optimizer, *_: Any) -> None:
    for watch in list(_WATCHING):
        # A group with k is a lookahead's. One with no rate is about to be probed by a checkpointer.
        for group in (group for group in optimizer.param_groups if "k" not in group or "betas" in group):
            found = [param for param in group["params"] if param in watch.waiting]
            for param in found if found and not has_no_rate(group) else ():
                watch.waiting.discard(param)
                watch.take(param)
