"""Decoded sets in the cache: finding a set's entry, making it once, and what becomes of those it replaces."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch._disk.cache import cache_entry
from fogda_torch._disk.files import write_atomically
from fogda_torch._disk.locks import try_flock
from fogda_torch.data._decoding import Options, count_of, decode, image_bytes
from fogda_torch.data._entry import LABEL_DTYPE, UNUSABLE, ImageSet, finish_entry, read_entry
from fogda_torch.data._labels import numbered
from fogda_torch.data._listing import FileListing, Listing
from fogda_torch.data._notes import Notes
from fogda_torch.data._wording import OptionNames, listed

# Part of an entry's name: raise it when the layout changes, or what is read from the same files.
_VERSION = 2
_SPARE_BYTES = 2**26  # that must stay free on the disk
_GIB = 2**30
_MAX_EXAMPLES = 3


def cached_set(
    source: str, signature: str, options: Options, option_names: OptionNames, read: Callable[[Notes], Listing]
) -> ImageSet:
    """The set from the cache. It is decoded first, if this state of the source is not there yet.

    Entries of earlier states stay until `remove_replaced_entries` is called: one may be the last copy of a run's data.

    Args:
        source: says where the images come from.
        signature: changes whenever they do.
        options: how they are decoded.
        option_names: what messages call the options.
        read: lists the images, and adds to the notes that it is given.
    """
    with cache_entry(_shared_name(source, options)) as stem:
        path = stem.with_name(f"{stem.name}-{signature}-{_VERSION}.bin")
        with suppress(*UNUSABLE):
            return read_entry(path, options.size, option_names)

        notes = Notes(option_names)
        listing = read(notes)
        for leftover in stem.parent.glob(f"{stem.name}-*.partial"):  # of a process that was killed
            _remove_if_unused(leftover)
        _check_room(path.parent, count_of(listing), options.size, option_names)
        _make_entry(path, listing, options, notes)
        return read_entry(path, options.size, option_names)


def _shared_name(source: str, options: Options) -> str:
    """How the names of all entries of a source begin, whatever their version, so that a new one finds the old ones."""
    key = ascii((1, source, options))  # the 1 never changes: with another, the old entries would stay for ever
    return f"images-{hashlib.sha256(key.encode()).hexdigest()[:16]}"


def _make_entry(path: Path, listing: Listing, options: Options, notes: Notes) -> None:
    """Write the entry atomically."""
    partial = path.with_name(f"{path.stem}-{uuid.uuid4().hex}.partial")
    try:
        with partial.open("w+b") as out:
            try_flock(out, shared=True)  # so that no other process takes it for a leftover
            skipped = _decode_into(out, listing, options, notes)
        if isinstance(listing, FileListing):
            names = [name for index, name in enumerate(listing.names) if index not in skipped]
            write_atomically(_names_file(path), json.dumps(names), writer=uuid.uuid4().hex)
        partial.replace(path)
    except OSError as error:
        is_about_the_source = error.filename not in (None, str(partial))
        if is_about_the_source:
            raise
        raise OSError(error.errno, f"could not decode into {path.parent}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def _decode_into(out: IO[bytes], listing: Listing, options: Options, notes: Notes) -> set[int]:
    """Write an entry, and return the indices of the images that could not be read."""
    skipped, ranges = decode(listing, out, options, notes)
    count = count_of(listing) - len(skipped)
    labels = listing.labels
    if labels is not None and skipped:
        labels = np.delete(np.array(labels, object), skipped)
    classes = numbered(labels, listing.class_names, notes)
    finish_entry(out, count, options.size, classes, ranges, notes)
    return set(skipped)


def _names_file(entry: Path) -> Path:
    """The names of an entry's images, as JSON. Only messages need them, so they may be missing."""
    return entry.with_suffix(".names")


def _shared_name_of(entry: Path) -> str:
    return "-".join(entry.name.split("-")[:2])


def _other_entries(entry: Path) -> list[Path]:
    """The entries of the same source in its other states."""
    return [path for path in entry.parent.glob(f"{_shared_name_of(entry)}-*.bin") if path != entry]


def remove_replaced_entries(data: ImageSet) -> None:
    """Remove the entries of the source's earlier states. Call this once the set is accepted in their place."""
    replaced = _other_entries(data.file)
    if replaced:
        # With the lock, no other process is between making an entry and mapping it.
        with cache_entry(_shared_name_of(data.file)):
            for path in replaced:
                _remove_if_unused(path)


def _remove_if_unused(path: Path) -> None:
    """Remove an entry or an unfinished one, unless a process maps it or writes to it."""
    with suppress(OSError):
        with path.open("r+b") as file:
            is_unused = try_flock(file)
        if is_unused is None:
            # Without locks nothing tells whether a run maps an entry, so only unfinished ones go.
            is_unused = path.suffix == ".partial"
        if is_unused:
            path.unlink()
            _names_file(path).unlink(missing_ok=True)


def describe_change(data: ImageSet, earlier_fingerprint: str) -> str:
    """How the set differs from the one with that fingerprint, as far as the cache can tell."""
    for path in _other_entries(data.file):
        with suppress(OSError, *UNUSABLE):
            earlier = read_entry(path, data.pixels.shape[1], data.notes.option_names)
            if earlier.fingerprint == earlier_fingerprint:
                return f"{_differences(earlier, data)}; the earlier pixels are kept in {path}"
    return f"there are {len(data.pixels):,} images, and their number, pixels or order differ"


def _differences(earlier: ImageSet, data: ImageSet) -> str:
    old_names = _names_of(earlier)
    new_names = _names_of(data)
    parts = []
    if len(earlier.pixels) != len(data.pixels):
        parts.append(f"there were {len(earlier.pixels):,} images and there are {len(data.pixels):,}")
    if old_names and new_names:
        old, new = set(old_names), set(new_names)
        for kind, names in (("missing", old - new), ("new", new - old)):
            if names:
                parts.append(f"{kind}: {listed([repr(name) for name in sorted(names)], _MAX_EXAMPLES)}")
    if parts:
        return "; ".join(parts)

    for index, (before, now) in enumerate(zip(earlier.pixels, data.pixels)):
        if not np.array_equal(before, now):
            name = repr(new_names[index]) if new_names else f"at index {index}"
            return f"the first image that differs is {name}"
    return "the pixels differ"


def _names_of(data: ImageSet) -> list[str]:
    try:
        return json.loads(_names_file(data.file).read_bytes())
    except (OSError, ValueError):
        return []


def _check_room(folder: Path, count: int, size: int, option_names: OptionNames) -> None:
    needed = count * (image_bytes(size) + LABEL_DTYPE.itemsize)
    free = shutil.disk_usage(folder).free
    if needed + _SPARE_BYTES > free:
        raise InputError(
            f"{count:,} images of {size}×{size} need {needed / _GIB:.2f} GiB in the cache {folder}, and its disk has "
            f"{free / _GIB:.2f} GiB free; make room, set FOGDA_CACHE to a larger disk, or lower {option_names.size}"
        )
