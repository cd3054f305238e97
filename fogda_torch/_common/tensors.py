"""Conversion to tensors from lists, pandas objects, sparse matrices, and arrays of any strides."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fogda_torch._common.checks import InputError


def as_tensor(value: Any, wanted: str) -> Tensor:
    """The value as a dense tensor. A tensor or a numeric array keeps its dtype, and all else becomes float64.

    Args:
        value: what the user has given.
        wanted: says what the value must be, and begins the `InputError` if it is not.
    """
    if isinstance(value, Tensor):
        return value if value.layout is torch.strided else value.to_dense()
    try:
        if hasattr(value, "toarray"):  # one of SciPy's sparse matrices
            value = value.toarray()
        if _is_list_of_tensors(value):
            return _stacked(value)
        return _through_numpy(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{wanted} ({error})") from None


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy the tensor to the device. From the CPU to CUDA the copy is non-blocking."""
    # Only CUDA keeps a pinned temporary alive until its copy is done.
    if tensor.is_cpu and device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def _is_list_of_tensors(value: object) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(entry, Tensor) for entry in value)


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
    widest = torch.float32 if tensors[0].is_mps else torch.float64  # Apple's GPUs have no float64
    return torch.stack([tensor.to(torch.promote_types(tensor.dtype, widest)) for tensor in tensors])


def _through_numpy(value: object) -> Tensor:
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError("it is complex")
    # torch has booleans, signed and unsigned integers, and floats, of up to 8 bytes.
    torch_has_dtype = array.dtype.kind in "biuf" and array.dtype.itemsize <= 8
    keeps_dtype = hasattr(value, "dtype") and torch_has_dtype
    # The copy has the machine's byte order and no negative strides, as torch needs.
    dtype = array.dtype.newbyteorder("=") if keeps_dtype else np.float64
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))
