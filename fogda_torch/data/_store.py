"""Decoded sets in the cache: finding a set's entry, making it once, and removing those that it replaces."""

import hashlib
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch._disk.cache import cache_entry
from fogda_torch._disk.locks import try_flock
from fogda_torch.data._decoding import Options, count_of, decode, image_bytes
from fogda_torch.data._entry import LABEL_DTYPE, UNUSABLE, ImageSet, finish_entry, read_entry
from fogda_torch.data._labels import numbered
from fogda_torch.data._listing import Listing
from fogda_torch.data._notes import Notes
from fogda_torch.data._wording import OptionNames

# Part of an entry's name: raise it when the layout changes, or what is read from the same files.
_VERSION = 2
_SPARE_BYTES = 2**26  # that must stay free on the disk
_GIB = 2**30


def cached_set(
    source: str, signature: str, options: Options, option_names: OptionNames, read: Callable[[Notes], Listing]
) -> ImageSet:
    """The set from the cache. It is decoded first, if this state of the source is not there yet.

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
        _remove_unused_entries(stem)
        _check_room(path.parent, count_of(listing), options.size, option_names)
        _make_entry(path, listing, options, notes)
        return read_entry(path, options.size, option_names)


def _shared_name(source: str, options: Options) -> str:
    """How the names of all entries of a source begin, whatever their version, so that a new one finds the old ones."""
    key = ascii((1, source, options))  # the 1 never changes: with another, the old entries would stay for ever
    return f"images-{hashlib.sha256(key.encode()).hexdigest()[:16]}"


def _make_entry(path: Path, listing: Listing, options: Options, notes: Notes) -> None:
    """The entry appears whole, or not at all."""
    partial = path.with_name(f"{path.stem}-{uuid.uuid4().hex}.partial")
    try:
        with partial.open("w+b") as out:
            try_flock(out, shared=True)  # so that no other process takes it for a leftover
            _decode_into(out, listing, options, notes)
        partial.replace(path)
    except OSError as error:
        is_about_the_source = error.filename not in (None, str(partial))
        if is_about_the_source:
            raise
        raise OSError(error.errno, f"could not decode into {path.parent}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def _decode_into(out: IO[bytes], listing: Listing, options: Options, notes: Notes) -> None:
    skipped, ranges = decode(listing, out, options, notes)
    count = count_of(listing) - len(skipped)
    labels = listing.labels
    if labels is not None and skipped:
        labels = np.delete(np.array(labels, object), skipped)
    classes = numbered(labels, listing.class_names, notes)
    finish_entry(out, count, options.size, classes, ranges, notes)


def _remove_unused_entries(stem: Path) -> None:
    """Remove earlier states of this source, and what a killed process left. One that a run still maps stays."""
    for path in stem.parent.glob(f"{stem.name}-*"):
        with suppress(OSError):
            with path.open("r+b") as file:
                is_unused = try_flock(file)
            if is_unused is None:
                # Without locks nothing tells whether a run maps an entry, so only unfinished ones go.
                is_unused = path.suffix == ".partial"
            if is_unused:
                path.unlink()


def _check_room(folder: Path, count: int, size: int, option_names: OptionNames) -> None:
    needed = count * (image_bytes(size) + LABEL_DTYPE.itemsize)
    free = shutil.disk_usage(folder).free
    if needed + _SPARE_BYTES > free:
        raise InputError(
            f"{count:,} images of {size}×{size} need {needed / _GIB:.2f} GiB in the cache {folder}, and its disk has "
            f"{free / _GIB:.2f} GiB free; make room, set FOGDA_CACHE to a larger disk, or lower {option_names.size}"
        )
