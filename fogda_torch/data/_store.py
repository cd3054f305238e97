"""Decoded sets in the cache. Each is one file, which all processes map: pixels, labels, and a JSON tail."""

import dataclasses
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch._disk.cache import cache_entry
from fogda_torch._disk.locks import try_flock
from fogda_torch.data._decoding import Options, count_of, decode
from fogda_torch.data._labels import numbered
from fogda_torch.data._listing import Listing, Notes

# Part of an entry's name: raise it when the layout changes, or what is read from the same files.
_VERSION = 2
_TAIL = 8  # bytes that hold the JSON's length
_SPARE = 2**26  # bytes that must stay free on the disk


@dataclass
class ImageSet:
    pixels: np.ndarray  # (N, size, size, 3) uint8, read-only
    labels: np.ndarray | None  # (N,), counted from 0
    classes: list[str]
    ranges: dict[str, list[float]]  # black and white, for each dtype of the source
    notes: Notes
    fingerprint: str
    file: Path


def stored(source: str, signature: str, options: Options, read: Callable[[Notes], Listing]) -> ImageSet:
    """The set from the cache; decoded first, if this state of the source is not there yet."""
    # All versions of a source share this name, so that a new entry removes the old one.
    name = hashlib.sha256(ascii((1, source, options)).encode()).hexdigest()[:16]
    with cache_entry(f"images-{name}") as stem:
        path = stem.with_name(f"{stem.name}-{signature}-{_VERSION}.bin")
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            return _mapped(path, options.size)
        listing = read(notes := Notes())
        _remove_unused(stem)
        _check_room(path.parent, count_of(listing), options.size)
        partial = path.with_name(f"{path.stem}-{uuid.uuid4().hex}.partial")
        try:
            with partial.open("w+b") as out:
                try_flock(out, shared=True)
                _fill(out, listing, options, notes)
            partial.replace(path)
        except OSError as error:
            if error.filename not in (None, str(partial)):
                raise
            raise OSError(error.errno, f"could not decode into {path.parent}: {error.strerror or error}") from error
        finally:
            partial.unlink(missing_ok=True)
        return _mapped(path, options.size)


def _fill(out: IO[bytes], listing: Listing, options: Options, notes: Notes) -> None:
    skipped, ranges = decode(listing, out, options, notes)
    count, labels = count_of(listing) - len(skipped), listing.labels
    if labels is not None and skipped:
        labels = np.delete(np.array(labels, object), skipped)
    numbers, classes = numbered(labels, listing.class_names, notes)
    tail = {
        "count": count,
        "classes": classes,
        "ranges": ranges,
        "notes": dataclasses.asdict(notes),
        "fingerprint": _fingerprint(out, count, options.size),
    }
    out.write(b"" if numbers is None else numbers.astype("<i8").tobytes())
    out.write(out.write(json.dumps(tail).encode()).to_bytes(_TAIL, "little"))
    out.flush()
    os.fsync(out.fileno())


def _fingerprint(file: IO[bytes], count: int, size: int) -> str:
    """That of the images as one (N, 3, size, size) tensor, which is how runs recognise their data."""
    digest = hashlib.sha256(str((count, 3, size, size)).encode())
    file.seek(0)
    while block := file.read(max(1, 2**18 // size**2) * 3 * size**2):
        digest.update(np.frombuffer(block, np.uint8).reshape(-1, size, size, 3).transpose(0, 3, 1, 2).tobytes())
    return digest.hexdigest()[:16]


def _mapped(path: Path, size: int) -> ImageSet:
    with path.open("rb") as file:
        # The map keeps this lock, and so keeps the file from `_remove_unused`.
        try_flock(file, shared=True)
        content = np.memmap(file, np.uint8, "r")
    length = int.from_bytes(content[-_TAIL:].tobytes(), "little")
    if length > len(content) - _TAIL:
        raise ValueError("the entry is damaged")
    tail = json.loads(content[-_TAIL - length : -_TAIL].tobytes())
    count, end = tail["count"], tail["count"] * 3 * size**2
    labels = content[end : -_TAIL - length].view("<i8").reshape(count if tail["classes"] else 0)
    pixels = np.asarray(content[:end]).reshape(count, size, size, 3)
    notes, numbers = Notes(**tail["notes"]), np.array(labels) if tail["classes"] else None
    return ImageSet(pixels, numbers, tail["classes"], tail["ranges"], notes, tail["fingerprint"], path)


def _remove_unused(stem: Path) -> None:
    """Earlier states of this source, and what a killed process left. One that a run still maps stays."""
    for path in stem.parent.glob(f"{stem.name}-*"):
        with suppress(OSError):
            with path.open("r+b") as file:
                unused = try_flock(file)
            if unused or (unused is None and path.suffix == ".partial"):
                path.unlink()


def _check_room(folder: Path, count: int, size: int) -> None:
    if (needed := count * (3 * size**2 + 8)) + _SPARE > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{count:,} images of {size}×{size} need {needed / 2**30:.2f} GiB in the cache {folder}, and its disk has "
            f"{free / 2**30:.2f} GiB free; make room, set FOGDA_CACHE to a larger disk, or lower data.size"
        )
