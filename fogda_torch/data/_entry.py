"""The file that holds one decoded set in the cache. All processes that use the set memory-map it.

It has four parts, one after the other:

    pixels        (N, size, size, 3) uint8
    labels        (N,) little-endian int64, if the set has classes
    description   JSON
    its length    8 bytes, little-endian
"""

import hashlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from fogda_torch._disk.locks import try_flock
from fogda_torch.data._decoding import image_bytes
from fogda_torch.data._labels import Classes
from fogda_torch.data._notes import Notes
from fogda_torch.data._ranges import Range
from fogda_torch.data._splits import MixedSplits
from fogda_torch.data._wording import OptionNames

LABEL_DTYPE = np.dtype("<i8")
# What `read_entry` raises if the file is missing or damaged.
UNUSABLE = (FileNotFoundError, ValueError, KeyError, TypeError)

_LENGTH_BYTES = 8
_PIXELS_HASHED_AT_A_TIME = 2**18
# Version 0.2 kept mixed splits only as this sentence.
_OLD_SPLITS_NOTE = re.compile(
    r"(?P<folders>.*) are all trained on and scored against; "
    r"to use one, (?P<unpack>unpack the archive, and )?add /(?P<pattern>\S+) to \S+"
)


@dataclass
class ImageSet:
    """A decoded set.

    Attributes:
        pixels: (N, size, size, 3) uint8. They are mapped from `file`, and cannot be written to.
        labels: (N,), each image's class, counted from 0; `None` if there are no classes.
        classes: the classes' names.
        ranges: the values that were taken for black and white, for each dtype of the source.
        notes: what the user has to be told.
        fingerprint: a hash of the pixels, by which a run recognises its data.
        file: the entry in the cache.
    """

    pixels: np.ndarray
    labels: np.ndarray | None
    classes: list[str]
    ranges: dict[str, list[float]]
    notes: Notes
    fingerprint: str
    file: Path


def finish_entry(
    file: IO[bytes], count: int, size: int, classes: Classes, ranges: dict[str, Range], notes: Notes
) -> None:
    """Add the other parts to a file that holds the pixels of `count` images, and wait until all is on the disk."""
    description = {
        "count": count,
        "classes": classes.names,
        "ranges": ranges,
        # Version 0.2 may share the cache, and needs exactly these three keys.
        "notes": {"left_out": notes.left_out, "warnings": notes.warnings, "splits": notes.splits},
        "fingerprint": _fingerprint(file, count, size),
    }
    if notes.mixed_splits is not None:
        description["mixed_splits"] = notes.mixed_splits._asdict()
    encoded = json.dumps(description).encode()

    file.seek(0, os.SEEK_END)
    if classes.labels is not None:
        file.write(classes.labels.astype(LABEL_DTYPE).tobytes())
    file.write(encoded)
    file.write(len(encoded).to_bytes(_LENGTH_BYTES, "little"))
    file.flush()
    os.fsync(file.fileno())


def read_entry(path: Path, size: int, option_names: OptionNames) -> ImageSet:
    """Memory-map an entry. While its pixels are in use, a shared lock keeps it from being removed."""
    with path.open("rb") as file:
        try_flock(file, shared=True)
        content = np.memmap(file, np.uint8, "r")

    description_length = int.from_bytes(content[-_LENGTH_BYTES:].tobytes(), "little")
    description_start = len(content) - _LENGTH_BYTES - description_length
    if description_start < 0:
        raise ValueError("the entry is damaged")
    description = json.loads(content[description_start:-_LENGTH_BYTES].tobytes())

    # Reshaping fails unless a part has the length that the description promises.
    count = description["count"]
    classes = description["classes"]
    labels_start = count * image_bytes(size)
    pixels = np.asarray(content[:labels_start]).reshape(count, size, size, 3)
    labels = content[labels_start:description_start].view(LABEL_DTYPE).reshape(count if classes else 0)
    return ImageSet(
        pixels=pixels,
        labels=np.array(labels) if classes else None,
        classes=classes,
        ranges=description["ranges"],
        notes=_notes_in(description, option_names),
        fingerprint=description["fingerprint"],
        file=path,
    )


def _notes_in(description: dict[str, Any], option_names: OptionNames) -> Notes:
    """The warnings are kept as text, so they name options as the caller did who first decoded the set."""
    stored = description["notes"]
    notes = Notes(option_names, stored["left_out"], stored["warnings"])
    if "mixed_splits" in description:
        notes.mixed_splits = MixedSplits(**description["mixed_splits"])
    elif stored["splits"]:
        notes.mixed_splits = _splits_in_old_note(stored["splits"])
    return notes


def _splits_in_old_note(sentence: str) -> MixedSplits:
    found = _OLD_SPLITS_NOTE.fullmatch(sentence)
    if found is None:
        raise ValueError("the entry is damaged")
    return MixedSplits(found["folders"], found["pattern"], in_archive=found["unpack"] is not None)


def _fingerprint(file: IO[bytes], count: int, size: int) -> str:
    """What `storage.fingerprint` gives for the images as one tensor (N, 3, size, size), without holding them all."""
    digest = hashlib.sha256(str((count, 3, size, size)).encode())
    images_at_a_time = max(1, _PIXELS_HASHED_AT_A_TIME // size**2)
    file.seek(0)
    while chunk := file.read(images_at_a_time * image_bytes(size)):
        images = np.frombuffer(chunk, np.uint8).reshape(-1, size, size, 3)
        digest.update(images.transpose(0, 3, 1, 2).tobytes())
    return digest.hexdigest()[:16]
