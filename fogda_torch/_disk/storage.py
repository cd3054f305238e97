"""Tensors on disk: safe loading, fingerprints, and results that are kept in the cache."""

import copy
import hashlib
import io
import uuid
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch._disk.cache import cache_entry
from fogda_torch._disk.files import write_atomically

_BYTES_HASHED_AT_A_TIME = 2**22
# The only files that are ever unpickled without torch's checks, by their SHA-256.
_PUBLISHED_WEIGHTS = {
    "6726825d0af5f729cebd5821db510b11b1cfad8faad88a03f1befd49fb9129b2": "torch-fidelity's Inception",
    "579344248a93e23026e6b78f1f6faf0bc1d282386f6c881cdbaacd49cabf77db": "EfficientNet-lite0",
}


def serialised(content: Any) -> io.BytesIO:
    """What `torch.save` writes of the content, with all tensors on the CPU, so that it loads on any machine."""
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
        items = [_on_cpu(item) for item in content]
        return type(content)(items)
    return content


def load(path: Path, fix: str) -> Any:
    """Read tensors and primitives only. `fix` tells the user what to do if that fails."""
    if not path.is_file():
        raise InputError(f"there is no file {path}; {fix}")
    try:
        with path.open("rb") as file:
            _verify_checksums(file)
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail in many ways
        if "not in the zipfile format" in str(error):
            return _load_published(path, fix)
        raise InputError(f"{path} is damaged, or holds more than tensors and plain values; {fix}") from error


def _verify_checksums(file: IO[bytes]) -> None:
    """Raise if an entry of torch's zip format has the wrong CRC. `torch.load` would take its bytes as they are."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        # A file that was saved with `torch.serialization.set_crc32_options(False)` has none.
        has_checksums = any(entry.CRC for entry in archive.infolist())
        damaged = archive.testzip() if has_checksums else None
    if damaged is not None:
        raise zipfile.BadZipFile(f"{damaged} has the wrong checksum")


def _load_published(path: Path, fix: str) -> Any:
    """Read a file in the format from before torch 1.6, which newer torch reads only by unpickling it.

    So it must be one of the two published files, bit for bit.
    """
    content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() not in _PUBLISHED_WEIGHTS:
        raise InputError(
            f"{path} is damaged, or in the format from before torch 1.6, which this torch cannot read safely; {fix}"
        )
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=False)


def fingerprint(tensors: Iterable[Tensor]) -> str:
    """A hash of the tensors' shapes and bytes, which is the same on any device and for any strides."""
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(str(tuple(tensor.shape)).encode())
        # Hash a few rows at a time, so that a large tensor is never copied whole.
        rows = torch.atleast_1d(tensor.detach())
        rows_at_a_time = max(1, _BYTES_HASHED_AT_A_TIME * len(rows) // max(rows.nbytes, 1))
        for part in rows.split(rows_at_a_time):
            flat = part.cpu().contiguous().view(-1)
            digest.update(flat.view(torch.uint8).numpy().data)
    return digest.hexdigest()[:16]


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """The result of `compute`, from the cache if it is there. `name` must cover all that it depends on."""
    with cache_entry(name) as path:
        try:
            return load(path, fix="")
        except InputError:  # it is missing or damaged
            content = compute()
            write_atomically(path, serialised(content).getbuffer(), writer=uuid.uuid4().hex)
            return content
