"""Tensors on disk: safe loading, fingerprints, and results that are kept in the cache."""

import copy
import hashlib
import io
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fogda_torch._cache import cache_entry
from fogda_torch._checks import InputError
from fogda_torch._files import write_atomically


def serialised(content: Any) -> io.BytesIO:
    """With all tensors on the CPU, so that it loads on any machine."""
    buffer = io.BytesIO()
    torch.save(_on_cpu(content), buffer)
    buffer.seek(0)
    return buffer


def _on_cpu(content: Any) -> Any:
    if isinstance(content, Tensor):
        return content.cpu()
    if isinstance(content, dict):
        moved = copy.copy(content)  # a state dict keeps its layers' versions in an attribute
        moved.update({key: _on_cpu(value) for key, value in content.items()})
        return moved
    if type(content) in (list, tuple):
        return type(content)(map(_on_cpu, content))
    return content


def load(path: Path, fix: str) -> Any:
    """Read tensors and primitives only. `fix` tells the user what to do if that fails."""
    if not path.is_file():
        raise InputError(f"there is no file {path}; {fix}")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail in many ways
        raise InputError(f"{path} is damaged, or holds more than tensors and plain values; {fix}") from error


def fingerprint(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(str(tuple(tensor.shape)).encode())
        rows = torch.atleast_1d(tensor.detach())
        for part in rows.split(max(1, 2**22 * len(rows) // max(rows.nbytes, 1))):
            digest.update(part.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()[:16]


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """`name` must cover everything that the result depends on."""
    with cache_entry(name) as path:
        try:
            return load(path, fix="")
        except InputError:
            write_atomically(path, serialised(content := compute()).getbuffer(), writer=uuid.uuid4().hex)
            return content
