"""The device's kernels: each checks CUDA's rules, and runs the CPU's kernel on the same memory."""

import re
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from tests.device.simulated import generators
from tests.device.simulated.memory import AS_CPU, on_device, on_host, point_at, tensors_in
from tests.device.simulated.rules import check_and_count

# A library's kernels last only as long as it does.
_ATEN = torch.library.Library("aten", "IMPL")
_ALL_OPERATORS = torch.library.Library("_", "IMPL")


def register_kernels():
    """Whatever has a kernel of its own on CUDA gets one here, so composite operators break up as they do there."""
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        if not name.startswith("aten::"):
            continue
        if has_kernel(name, "CUDA") or has_kernel(name, "CPU") or name in ("aten::copy_", "aten::convolution"):
            op = _operator(name)
            is_view = op.is_view or name.startswith(("aten::set_.source", "aten::is_set_to"))
            kernel = partial(op.redispatch, AS_CPU) if is_view else partial(_kernel, op)
            _ATEN.impl(op, kernel, "PrivateUse1")


class _Signature(NamedTuple):
    """What a kernel needs of an operator's schema. Arguments are given by their names."""

    arguments: list
    tensors: list
    written: list
    takes_generator: bool
    results: int
    returns_its_arguments: bool


@cache  # reading a schema takes longer than most kernels
def _signature(op):
    arguments = op._schema.arguments
    results = op._schema.returns
    return _Signature(
        arguments=[a.name for a in arguments],
        tensors=[a.name for a in arguments if str(a.type) == "Tensor"],
        written=[a.name for a in arguments if a.alias_info and a.alias_info.is_write],
        takes_generator=any(a.name == "generator" and a.kwarg_only for a in arguments),
        results=len(results),
        returns_its_arguments=bool(results and results[0].alias_info),
    )


def _kernel(op, *args, **kwargs):
    check_and_count(op, args, kwargs)
    signature = _signature(op)
    if signature.takes_generator:
        generator = kwargs.setdefault("generator", generators.GLOBAL)
        if not generators.is_on_sim(generator):
            raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")

    # Run the CPU's kernel on the same memory.
    positional = dict(zip(signature.arguments, args))
    given = positional | kwargs
    host = {name: on_host(value) for name, value in given.items()}
    if any(isinstance(given.get(name), int | float) for name in signature.tensors):
        op = op.overloadpacket  # a wrapped number arrives as a Python number, which another overload takes
    result = op(*[host[name] for name in positional], **{name: host[name] for name in kwargs})

    # Bring back what it has written, and what it returns.
    written = [name for name in signature.written if name in given]
    for name in written:
        for ours, theirs in zip(tensors_in(given[name]), tensors_in(host[name])):
            was_resized = (ours.shape, ours.stride()) != (theirs.shape, theirs.stride())
            if was_resized:
                point_at(ours, theirs)
    if not signature.returns_its_arguments:
        return on_device(result)
    if signature.results == 1:
        return given[written[0]]
    return tuple(given[name] for name in written)


def register_autocast():
    """With CUDA's lists of operators, from torch's own header."""
    _ALL_OPERATORS.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    header = (Path(torch.__file__).parent / "include/ATen/autocast_mode.h").read_text()
    for policy in ("LOWER_PRECISION_FP", "FP32", "FP32_SET_OPT_DTYPE"):
        macro = header.split(f"AT_FORALL_{policy}(_)")[1].split("\n\n")[0]
        for packet, overload in re.findall(r"_\((\w+)(?:, (\w+))?\)", macro):
            op = _operator(f"{packet}.{overload}")
            _ATEN.impl(op, partial(_autocast, op, policy == "LOWER_PRECISION_FP"), "AutocastPrivateUse1")


def _autocast(op, is_lowered, *args, **kwargs):
    dtype = torch.get_autocast_dtype("sim") if is_lowered else torch.float32

    def cast(value):
        is_castable = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16, torch.float32)
        return value.to(dtype) if is_castable else value

    with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(torch._C.DispatchKey.AutocastPrivateUse1)):
        return op(*map(cast, args), **kwargs)


def _operator(name):
    packet, _, overload = name.removeprefix("aten::").partition(".")
    return getattr(getattr(torch.ops.aten, packet), overload or "default")
