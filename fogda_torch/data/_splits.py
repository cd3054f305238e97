"""Training, validation and test splits, as the names of files and folders show them."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from fogda_torch.data._wording import listed

_TRAINING = {"train", "training"}
_HELD_OUT = {"test", "t10k", "val", "valid", "validation", "dev"}


def is_split(word: str) -> bool:
    return word.lower() in _TRAINING or word.lower() in _HELD_OUT


def is_held_out(file: str) -> bool:
    """Whether the file's name marks it as part of a test or validation split, as in `test-00000.parquet`."""
    words = set(re.split(r"[^a-z0-9]+", file.lower()))
    return bool(words & _HELD_OUT) and "train" not in words


class MixedSplits(NamedTuple):
    """A set's images lie in folders such as test/ beside others, and all of them are used."""

    folders: str  # with their counts of images, as in "train/ (6), test/ (2)"
    pattern: str  # what to add to the set's path to choose one of them, as in "*/train"
    in_archive: bool  # then no pattern reaches them before the archive is unpacked

    def described(self, use: str, path_option: str) -> str:
        """A sentence for the user.

        Args:
            use: what is done with the images, as in "scored against".
            path_option: what the user calls the option that holds the set's path.
        """
        fix = f"add /{self.pattern} to {path_option}"
        if self.in_archive:
            fix = f"unpack the archive, and {fix}"
        return f"{self.folders} are all {use}; to use one, {fix}"


def find_mixed_splits(images: Iterable[str], in_archive: bool) -> MixedSplits | None:
    """The splits among these names of images, if a held-out one is mixed with anything else."""
    counts: Counter[str] = Counter()
    pattern = ""
    has_held_out = False
    for image in images:
        folders = image.split("/")[:-1]
        depth = _depth_of_split(folders)
        if depth is None:
            counts["other folders"] += 1
            continue
        split = folders[depth]
        counts[f"{split}/"] += 1
        is_training = split.lower() in _TRAINING
        if not is_training:
            has_held_out = True
        # The pattern leads to the training split, if there is one.
        if is_training or not pattern:
            pattern = "*/" * depth + split

    if len(counts) < 2 or not has_held_out:
        return None
    counted = [f"{folder} ({count:,})" for folder, count in counts.most_common()]
    return MixedSplits(listed(counted), pattern, in_archive)


def _depth_of_split(folders: list[str]) -> int | None:
    for depth, folder in enumerate(folders):
        if is_split(folder):
            return depth
    return None
