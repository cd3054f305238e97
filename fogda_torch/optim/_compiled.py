"""Adam and the update of `_update` as one pass over memory, for `torch.compile` to build."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fogda_torch.constraints import Constraint
from fogda_torch.optim import _update
from fogda_torch.optim._plan import Bucket
from fogda_torch.optim._state import CPU, LAST_COUNT, Group
from fogda_torch.optim._update import CALLS, DIRECTION, NORMAL, OFFSET

# Of one group. Where gradients come and go, every further pattern takes the eager step.
MOST_PATTERNS = 4


class Arguments(NamedTuple):
    params: list[Tensor]
    grads: list[Any]
    buffers: dict[str, list[Tensor]]  # only what the settings need, so that no unused stream is read or written
    constraint: Constraint | None
    maximize: bool
    decay_kind: str | None


def _pass(
    params: list[Tensor],
    grads: list[Tensor],
    buffers: dict[str, list[Tensor]],
    constraint: Constraint | None,
    maximize: bool,
    decay_kind: str | None,
    scalars: Tensor,
) -> None:
    """`scalars` is what `_scalars` gives: one column for all tensors, or one for each."""
    for i, param in enumerate(params):
        if i < scalars.shape[1]:
            decay, rest1, rest2, rate, eps, c, theta_next, started, pull, live = scalars[:, i].unbind()
        w, first = param.to(scalars.dtype), (-grads[i] if maximize else grads[i]).to(scalars.dtype)
        old = {key: tensors[i].to(scalars.dtype) for key, tensors in buffers.items()}
        new = {}

        if decay_kind == "coupled":
            first = first + decay * w
        second = new["exp_avg_sq"] = _towards(old["exp_avg_sq"], first * first, rest2)
        if "exp_avg" in old:
            first = new["exp_avg"] = _towards(old["exp_avg"], first, rest1)
        if "max_exp_avg_sq" in old:
            second = new["max_exp_avg_sq"] = torch.maximum(second, old["max_exp_avg_sq"])
        if constraint is not None:
            second = constraint._pool(second)
        u = rate * first / (second.sqrt() + eps)
        if decay_kind == "decoupled":
            u = u + decay * w
        new[DIRECTION] = u

        move = pull * (old[DIRECTION] - u + (0 if constraint is None else old[NORMAL]))  # y − w_t
        offset = old[OFFSET] - move
        if constraint is not None:
            excess = (w + move) - constraint.project(w + move)
            new[NORMAL] = _towards(old[NORMAL], excess / c, started)
            move, offset, u = move - live * excess, offset + started * excess, u + new[NORMAL]
        new[OFFSET] = _towards(offset, u, theta_next)

        param.copy_(w + (move - live * new[OFFSET]))
        for key, value in new.items():
            buffers[key][i].copy_(value)


def _towards(start: Tensor, end: Tensor, share: Tensor) -> Tensor:
    """torch.lerp, without the branch on `share` that it compiles to."""
    return start + share * (end - start)


def _scalars(step: Any, call: Any, alpha: Any, n: Any, decoupled: bool, lr: Any, *adam: Any) -> list[Any]:
    """From numbers or from tensors. Adam's two bias corrections are folded into the rate and eps."""
    beta1, beta2, eps, decay = adam
    root, live = (1 - beta2**step) ** 0.5, (lr != 0) + 0 * lr
    rates = [lr * decay if decoupled else decay, 1 - beta1, 1 - beta2, lr * root / (1 - beta1**step), eps * root]
    return [*rates, *_update.coefficients(call, alpha, n, live)]


def arguments(bucket: Bucket) -> Arguments:
    group = bucket.group
    # With β₁ = 0 the first moment is the gradient itself, so its buffer is left alone.
    optional = {
        "exp_avg": group["betas"][0] != 0,
        "max_exp_avg_sq": group["amsgrad"],
        NORMAL: group["constraint"] is not None,
    }
    keys = ("exp_avg_sq", OFFSET, DIRECTION, *(key for key, needed in optional.items() if needed))
    decay_kind = None if not group["weight_decay"] else "decoupled" if group["decoupled_weight_decay"] else "coupled"
    grads, buffers = [param.grad for param in bucket.params], {key: bucket.column(key) for key in keys}
    return Arguments(bucket.params, grads, buffers, group["constraint"], group["maximize"], decay_kind)


def settings_on_device(bucket: Bucket, alpha: float) -> Tensor:
    """As Python numbers they would be compiled in. Filling, unlike a copy from the host, can be captured."""
    like, values = bucket.params[0], (alpha, bucket.group["n"], *_adam_settings(bucket.group))
    options: dict[str, Any] = {"dtype": torch.float32 if like.is_mps else torch.float64, "device": like.device}
    return torch.stack(
        [v.reshape(()).to(**options) if isinstance(v, Tensor) else torch.full((), v, **options) for v in values]
    )


def step_on_device(found: Arguments, steps: list[Tensor], calls: list[Tensor], settings: Tensor) -> None:
    """The whole step, counters and coefficients included, with nothing read on the host."""
    torch._foreach_add_(steps, 1)
    alpha, n, lr, *adam = settings.unbind()
    step, call = torch.stack(steps).to(settings.dtype), torch.stack(calls).to(settings.dtype)
    scalars = _scalars(step, call, alpha, n, found.decay_kind == "decoupled", lr, *adam)
    _pass(*found, torch.stack(torch.broadcast_tensors(*scalars)).to(_wide(found.params[0])))
    torch._foreach_add_(calls, 1)


class Kernels:
    """What `compile=True` has built."""

    def __init__(self) -> None:
        self._patterns: dict[int, set[tuple[Any, ...]]] = {}

    def step(self, bucket: Bucket, alpha: float, position: int) -> bool:
        """Take one step for the group at `position`, or return False if the eager step has to."""
        found, like, group, memo = arguments(bucket), bucket.params[0], bucket.group, bucket.memo
        if memo.get("buffers") != (keys := tuple(found.buffers)):
            shapes = (like.dtype, *(param.shape for param in bucket.params))
            signature = (bucket.call is None, keys, type(found.constraint), *found[4:], *shapes)
            patterns = self._patterns.setdefault(position, set())
            # A loaded Adam may have counted their steps differently.
            steps = {0} if bucket.call is None else set(map(int, bucket.column("step")))
            if like.is_complex() or len(steps) > 1 or (signature not in patterns and len(patterns) >= MOST_PATTERNS):
                return False
            patterns.add(signature)
            kernel = _kernel(step_on_device if bucket.call is None else _pass, signature)
            memo |= {"buffers": keys, "kernel": kernel, "steps": steps.pop()}
        if bucket.call is None:
            memo["kernel"](found, bucket.column("step"), bucket.column(CALLS), settings_on_device(bucket, alpha))
            return True
        memo["steps"] = min(memo["steps"] + 1, LAST_COUNT)
        settings: tuple[Any, ...] = (
            alpha,
            group["n"],
            found.decay_kind == "decoupled",
            *map(float, _adam_settings(group)),
        )
        column = [[value] for value in _scalars(memo["steps"], bucket.call, *settings)]
        scalars = torch.tensor(column, dtype=_wide(like), device=CPU, pin_memory=like.is_cuda)
        memo["kernel"](*found, scalars.to(like.device, non_blocking=like.is_cuda))
        bucket.count()
        return True


@functools.cache
def _kernel(function: Any, signature: tuple[Any, ...]) -> Callable[..., None]:
    """One compiled function for each list of shapes.

    torch.compile keeps few variants of one code object and then falls back to eager execution, which
    several optimizers or groups would soon trigger. So each signature gets its own copy of the code.
    Inductor's checks of the sizes are off, since the guards have just made the same ones.
    """
    copy = types.FunctionType(function.__code__.replace(), globals())
    return torch.compile(copy, dynamic=False, options={"size_asserts": False})


def _adam_settings(group: Group) -> tuple[Any, ...]:
    return group["lr"], *group["betas"], group["eps"], group["weight_decay"]


def _wide(like: Tensor) -> torch.dtype:
    return torch.promote_types(like.dtype, torch.float32)
