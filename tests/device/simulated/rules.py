"""CUDA's rules on mixing devices, and what each call would cost there."""

import re
import sys
from dataclasses import dataclass, field

import torch

from tests.device.simulated.memory import tensors_in


@dataclass
class Costs:
    kernels: int = 0
    uploads: int = 0
    waits: list = field(default_factory=list)  # for each time that the host waits for the device: on what, and where

    def reset(self):
        self.__init__()


COSTS = Costs()


def check_and_count(op, args, kwargs):
    """Refuse a call that mixes devices as CUDA would, and add its costs to `COSTS`."""
    name = op._schema.name.removeprefix("aten::")
    on_cpu = [tensor for tensor in tensors_in([*args, *kwargs.values()]) if not tensor.is_sim]
    if name == "copy_":
        return _count_copy(args[0], args[1])
    if name == "_foreach_copy_" and on_cpu:  # CUDA falls back to a loop
        for target, source in zip(args[0], args[1]):
            _count_copy(target, source)
        return

    # The host must know a value, or the shape of the result.
    waits = torch.Tag.data_dependent_output in op.tags or torch.Tag.dynamic_output_shape in op.tags
    if name in ("index", "index_put_", "_index_put_impl_") and args[0].is_sim:
        indices = tensors_in(args[1])
        waits = any(index.dtype == torch.bool for index in indices)
        COSTS.uploads += sum(not index.is_sim for index in indices)
        on_cpu = [tensor for tensor in on_cpu if not any(tensor is index for index in indices)]

    takes_cpu_scalars = torch.Tag.pointwise in op.tags or re.search("^_foreach|fill|index_put", name)
    is_mixed = any(tensor.ndim > 0 or not takes_cpu_scalars for tensor in on_cpu)
    writes_to_cpu = name.endswith("_") and not all(tensor.is_sim for tensor in tensors_in(args[:1]))
    if is_mixed or writes_to_cpu:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {op} found sim:0 and cpu")

    COSTS.kernels += _launches(name, args)
    if waits:
        _note_wait(name)


def _count_copy(target, source):
    if target.is_sim and isinstance(source, torch.Tensor) and not source.is_sim:
        COSTS.uploads += 1
    elif target.is_sim:
        COSTS.kernels += 1
    elif target.dtype == torch.float64 and source.dtype != torch.float64:
        # This rule is not CUDA's. Apple's GPUs give zeros here (pytorch 197715).
        raise RuntimeError("a copy to the CPU also casts to float64; move first, then cast")
    else:
        _note_wait("a copy to the CPU")


def _launches(name, args):
    if name.startswith(("empty", "resize", "_local_scalar")):
        return 0
    if not name.startswith(("_foreach", "_fused")):
        return 1
    # One kernel serves whole lists only if their tensors are laid out alike. Adam's counters need not be.
    if "adam" in name:
        args = args[:4]  # the parameters, the gradients and the two moments
    lists = [arg for arg in args if isinstance(arg, list) and tensors_in(arg)]
    if all(len(set(map(_layout, row))) == 1 for row in zip(*lists)):
        return 1
    if name.startswith("_fused"):
        raise RuntimeError(f"{name}: the lists must have the same dtype, device, and layout")
    return len(lists[0])


def _layout(tensor):
    strides = [stride for stride, size in zip(tensor.stride(), tensor.shape) if size > 1]
    return tensor.dtype, tensor.shape, *strides


def _note_wait(cause):
    frame = sys._getframe()
    while frame and "/fogda_torch/" not in frame.f_code.co_filename:
        frame = frame.f_back
    place = f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "outside the package"
    COSTS.waits.append(f"{cause} at {place}")
