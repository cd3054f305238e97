"""A recursive directory walk that follows symbolic links."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path


def walk(top: Path, on_error: Callable[[OSError], None]) -> Iterator[tuple[Path, list[str], list[str]]]:
    """As `os.walk`, but through links, and into each folder only once.

    It yields each folder with the names of its subfolders and of its files. The walk goes on into the subfolders
    that the caller leaves in that list.
    """
    seen = set()
    for folder, subfolders, files in os.walk(top, onerror=on_error, followlinks=True):
        # A link may lead to a folder that has been read, or form a cycle.
        real_folder = os.path.realpath(folder)
        if real_folder in seen:
            subfolders.clear()
            continue
        seen.add(real_folder)
        yield Path(folder), subfolders, files
