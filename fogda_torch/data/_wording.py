"""Words for the messages about a set. This module imports nothing slow."""

from collections.abc import Sequence
from typing import NamedTuple


class OptionNames(NamedTuple):
    """What the caller's user calls each option, so that a message can say which one to change.

    The defaults are the names in `load_data` and `Options`.
    """

    path: str = "path"
    size: str = "size"
    range: str = "range"
    skipping_unreadable: str = "skip_unreadable=True"  # the option with the value that switches it on
    own_images: str = 'name="images"'  # the option with the value that chooses the user's own files


ARGUMENT_NAMES = OptionNames()


def listed(items: Sequence[str], most: int = 10) -> str:
    """The first `most` items with commas between them, followed by "and more" if there are more."""
    text = ", ".join(items[:most])
    if len(items) > most:
        text += ", and more"
    return text
