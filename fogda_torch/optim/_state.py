"""What a step reads from `optimizer.state` and `optimizer.param_groups`, and its sorting into buckets for the kernels.

Loads, resizes and frameworks leave state in any shape, dtype or layout. Adam's fused kernel checks none of that, and
would read past the end of a tensor. So each step first makes the state match its parameter.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from fogda_torch._common.checks import InputError
from fogda_torch.optim._foreach import Factor, shard, wide_dtype

State = dict[str, Any]  # of one parameter
States = dict[Tensor, State]  # of all; it may have entries that belong to no parameter, too
Group = dict[str, Any]

CPU = torch.device("cpu")
_MOMENTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", "momentum_buffer", "square_avg", "sum")


def params_of(*groups: Group) -> list[Tensor]:
    """Each parameter once, though tied weights may be listed twice. A lazy one counts once it has a shape."""
    by_id = {id(param): param for group in groups for param in group["params"]}
    return [param for param in by_id.values() if not is_lazy(param)]


def own_key(group: Group, name: str) -> str:
    """The key of fOGDA's `alpha`, `n` or `constraint`. It has a prefix if the base optimizer uses that name itself."""
    return f"fogda_{name}" if f"fogda_{name}" in group else name


def constraint_of(group: Group) -> Any:
    """The group's `Constraint`, or `None`. Between steps, a user may have put a plain function in its place."""
    return group["fogda_constraint" if "fogda_constraint" in group else "constraint"]


def with_gradients(group: Group, takes_sparse: bool = False) -> list[Tensor]:
    """The parameters that a step moves."""
    found = []
    for param in params_of(group):
        grad = param.grad
        if grad is None:
            continue
        if grad.is_sparse and not takes_sparse:
            raise RuntimeError(
                "the optimizer got a sparse gradient, which Adam and most others cannot take. Use "
                "FOGDAVI(torch.optim.SGD(...)), or set param.grad = param.grad.to_dense() before each step: in a "
                "loop that is not yours, from a hook given to optimizer.register_step_pre_hook"
            )
        if grad.shape != param.shape:
            raise RuntimeError(f"a parameter of shape {tuple(param.shape)} has a gradient of {tuple(grad.shape)}")
        found.append(param)
    return found


def ensure_buffers(param: Tensor, state: State, keys: Iterable[str]) -> None:
    """Give `state` a tensor under each key, with the parameter's shape, dtype, device and layout. New ones are 0."""
    # A parameter that is a slice has gaps in its memory, which its state must not have.
    wanted = _description(param if param.is_contiguous() else torch.empty_like(param))
    for key in keys:
        value = state.get(key)
        if value is None:
            state[key] = torch.zeros_like(param)
        elif _description(value) != wanted:
            check_shape(param, key, value, "the parameter was resized; delete its entry from optimizer.state")
            state[key] = torch.empty_like(param).copy_(value.detach().to_dense())


def _description(value: Tensor) -> tuple[object, ...] | None:
    """All in which two tensors must agree for a kernel; `None` if it is not a dense tensor."""
    try:
        return value.shape, value.dtype, value.device, value.stride()
    except (AttributeError, RuntimeError):
        return None


def laid_out(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor` or a copy of it. The fused kernel walks raw memory, and would pair the wrong entries of two layouts."""
    if tensor.stride() == like.stride() and tensor.dtype == like.dtype and tensor.device == like.device:
        return tensor
    return torch.empty_like(like).copy_(tensor)


def check_shape(param: Tensor, key: str, value: object, fix: str) -> None:
    """Refuse an entry of the state that lacks its parameter's shape. `fix` tells the user what to do."""
    if isinstance(value, Tensor) and value.shape == param.shape:
        return
    found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
    raise InputError(f"the state's {key} is {found}, but its parameter has shape {tuple(param.shape)}; {fix}")


def is_from_torch(optimizer: Optimizer) -> bool:
    """Whether we know what its options and its state mean. Those of any other optimizer are its own business."""
    return type(optimizer).__module__.startswith("torch.optim")


def moments_in(state: State) -> list[str]:
    """The keys that have the parameter's shape in torch's optimizers. Other libraries may factor or quantize them."""
    return [key for key in _MOMENTS if state.get(key) is not None]


def ensure_counter(state: State, key: str, device: torch.device) -> None:
    """Make `state[key]` one float32 number on `device`. A new one is 0."""
    value = state.get(key, 0)
    if not isinstance(value, Tensor):
        state[key] = torch.tensor(value, dtype=torch.float32, device=device)
    elif value.dtype is not torch.float32 or value.ndim != 0 or value.device != device:
        if value.numel() != 1:
            raise InputError(f"the state's {key} must be one number, and has shape {tuple(value.shape)}")
        state[key] = value.detach().reshape(()).to(device, torch.float32, copy=True)


def has_values(tensor: Tensor) -> bool:
    """False on the meta device, and for the fake tensors that memory estimators use."""
    return tensor.is_sparse or shard(tensor).untyped_storage().device.type != "meta"


# The counters and the learning rate are on the host or, for a CUDA graph, on the device. Neither way needs a sync.


def counts_on_device(group: Group) -> bool:
    """Whether the host must not read this group's counters or its learning rate."""
    lr = group.get("lr")
    return bool(group.get("capturable")) or (isinstance(lr, Tensor) and not lr.is_cpu)


def counter_device(param: Tensor, group: Group) -> torch.device:
    return param.device if counts_on_device(group) else CPU


def learning_rate(group: Group, param: Tensor) -> Factor:
    """The learning rate. A tensor on the CPU is read there, unless the step itself is recorded on the CPU."""
    lr = group.get("lr")
    if lr is None:  # a wrapped optimizer that chooses its own step size
        return 1.0
    if isinstance(lr, Tensor) and counts_on_device(group) and (param.is_cpu or not lr.is_cpu):
        return lr.reshape(()).to(param.device, wide_dtype(param))
    return float(lr)


def has_zero_lr(group: Group) -> bool:
    """Whether the host knows the learning rate to be 0."""
    lr = group.get("lr")
    if isinstance(lr, Tensor) and not lr.is_cpu:
        return False
    return bool(lr == 0)


def refuse_unsafe_capture(groups: list[Group]) -> None:
    """A CUDA graph replays kernels and no Python, so any value that is computed on the host would be frozen in it."""
    if not _is_capturing():
        return
    for group in groups:
        if not counts_on_device(group):
            raise RuntimeError(
                "step() is being captured in a graph, which would freeze its counters. Build the optimizer with "
                "capturable=True; around a wrapped optimizer, set it in each parameter group."
            )
        lr = group.get("lr")
        if isinstance(lr, Tensor) and lr.is_cpu and not all(param.is_cpu for param in group["params"]):
            raise RuntimeError(
                "step() is being captured in a graph, which would freeze an lr that is a tensor on the CPU. "
                "Put it on the parameters' device."
            )
        if any(isinstance(beta, Tensor) and beta.is_cpu for beta in group.get("betas") or ()):
            raise RuntimeError(
                "step() is being captured in a graph, which would freeze betas that are tensors on the CPU. "
                "Give them as numbers, which stay as they are at the capture."
            )


def _is_capturing() -> bool:
    for backend in (torch.cuda, torch.xpu):
        is_capturing = getattr(backend, "is_current_stream_capturing", None)
        if is_capturing is not None and backend.is_initialized() and is_capturing():
            return True
    return False


# Buckets: lists of parameters that one kernel can serve. Each step makes them again, so any edit of the state counts.

# The elements in a bucket, which bound a step's scratch memory. On a CPU, a bucket should stay in the cache.
_CPU_ELEMENTS = 2**18
_DEVICE_ELEMENTS = 2**25


class Bucket(NamedTuple):
    """Parameters of one group, type, device and dtype. Where the host counts, their counters are equal too."""

    group: Group
    params: list[Tensor]
    grads: list[Tensor]
    state: dict[str, list[Tensor]]  # for each key, the entries of all these parameters

    def counter(self, key: str) -> Factor:
        """A counter: a number if the host counts, and otherwise a vector with an entry for each parameter."""
        if counts_on_device(self.group):
            return torch.stack(self.state[key]).to(wide_dtype(self.params[0]))
        return int(self.state[key][0])

    def increment(self, key: str) -> None:
        """Add 1 to a counter of each parameter."""
        if counts_on_device(self.group):
            torch._foreach_add_(self.state[key], 1)
        else:
            # A Python number would be wrapped in a new tensor for each counter.
            torch._foreach_add_(self.state[key], torch.tensor(1.0, dtype=torch.float32, device=CPU), alpha=1)


def split_into_buckets(
    group: Group, params: list[Tensor], states: States, counters: Sequence[str], bounded: bool
) -> list[list[Tensor]]:
    """Sort parameters into the members of each bucket.

    Args:
        group: the group that they belong to.
        params: those of its parameters that are to be sorted.
        states: the optimizer's state.
        counters: the keys that `Bucket.counter` will be asked for.
        bounded: whether to limit a bucket's size, and so the step's scratch memory.
    """
    read_by_host = () if counts_on_device(group) else counters
    by_kind = defaultdict(list)
    for param in params:
        counts = [states[param][key].item() for key in read_by_host]
        by_kind[type(param), param.device, param.dtype, tuple(counts)].append(param)
    if not bounded:
        return list(by_kind.values())
    return [portion for alike in by_kind.values() for portion in _in_portions(alike)]


def _in_portions(params: list[Tensor]) -> list[list[Tensor]]:
    """Cut the list into portions that fit a bucket. A larger tensor is a portion by itself."""
    capacity = _CPU_ELEMENTS if params[0].is_cpu else _DEVICE_ELEMENTS
    portions: list[list[Tensor]] = [[]]
    elements = 0
    # By size, so that small tensors between large ones do not each end up alone.
    for param in sorted(params, key=Tensor.numel):
        if portions[-1] and elements + param.numel() > capacity:
            portions.append([])
            elements = 0
        portions[-1].append(param)
        elements += param.numel()
    return portions


def make_bucket(group: Group, members: list[Tensor], states: States, keys: Sequence[str]) -> Bucket:
    """The bucket of these members, with the entries of their state under `keys`.

    Complex tensors become views of real pairs here, so that no arithmetic has to know of them.
    """
    grads = [param.grad for param in members if param.grad is not None]
    their_states = [states[param] for param in members]
    columns = {key: [state[key] for state in their_states] for key in keys}
    if not members[0].is_complex():
        return Bucket(group, members, grads, columns)
    return Bucket(
        group,
        params=[as_real(param) for param in members],
        grads=[as_real(grad.resolve_conj()) for grad in grads],
        state={key: [as_real(value) for value in column] for key, column in columns.items()},
    )


def as_real(tensor: Tensor) -> Tensor:
    """A view of a complex tensor as pairs of real numbers. A real tensor is returned itself."""
    return torch.view_as_real(tensor.detach()) if tensor.is_complex() else tensor
