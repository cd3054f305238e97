"""A tensor on the device borrows the memory of one on the host, and its storage keeps that alive as `.host`."""

import torch
from torch import Tensor

SIM = torch.device("sim", 0)
CPU = torch.device("cpu")
AS_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


def on_host(value):
    """A kernel's argument, as the CPU's kernel takes it. No memory is copied."""
    if isinstance(value, Tensor) and value.is_sim:
        return _laid_over(torch.empty(0, dtype=value.dtype, device=CPU), value.untyped_storage().host, like=value)
    if isinstance(value, torch.device):
        return CPU
    if isinstance(value, list | tuple):
        return [on_host(part) for part in value]
    return value


def on_device(value):
    """The result of the CPU's kernel, as the device's."""
    if isinstance(value, Tensor):
        return point_at(torch._C._acc.create_empty_tensor((0,), value.dtype), value)
    if isinstance(value, list | tuple):
        return type(value)(map(on_device, value))
    return value


def point_at(tensor, host_tensor):
    return _laid_over(tensor, _borrowed(host_tensor.untyped_storage()), like=host_tensor)


def tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def allow_deep_copies():
    """A backend in Python has no allocator, which cloning a storage would ask for."""
    usual = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda self: _borrowed(self.host.clone()) if hasattr(self, "host") else usual(self)


def _borrowed(host):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), SIM, host.nbytes())
    storage.host = host
    return storage


def _laid_over(tensor, storage, like):
    set_storage = torch.ops.aten.set_.source_Storage_storage_offset
    set_storage.redispatch(AS_CPU, tensor, storage, like.storage_offset(), like.shape, like.stride())
    return tensor
