"""Tensors from what people have: lists, pandas objects, sparse matrices, and arrays of any strides."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fogda_torch._common.checks import InputError


def as_tensor(value: Any, wanted: str) -> Tensor:
    """A dense tensor. An array keeps its dtype, and all else becomes float64. `wanted` begins the error."""
    if isinstance(value, Tensor):
        return value if value.layout is torch.strided else value.to_dense()
    try:
        if hasattr(value, "toarray"):
            value = value.toarray()
        if isinstance(value, list | tuple) and value and all(isinstance(entry, Tensor) for entry in value):
            widest = torch.float32 if value[0].is_mps else torch.float64  # Apple's GPUs have no float64
            return torch.stack([entry.to(torch.promote_types(entry.dtype, widest)) for entry in value])
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        kept = hasattr(value, "dtype") and array.dtype.kind in "biuf" and array.dtype.itemsize <= 8
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("=") if kept else np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{wanted} ({error})") from None


def uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on the device. From the CPU to CUDA the host does not wait for the copy."""
    # Only CUDA keeps a pinned temporary alive until its copy is done.
    if tensor.is_cpu and device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)
