"""A listing is what a reader hands to the decoder: the images' labels, and a way to read their content."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

Label = int | str | None
# The bytes of one file, or a function that gives them. A function is called in a worker thread, and may raise.
Content = bytes | Callable[[], bytes]

_IMAGE_SUFFIXES = ".jpg .jpeg .jpe .jfif .png .bmp .gif .tif .tiff .webp .ppm .pgm .pbm .avif .jp2".split()  # noqa: SIM905


@dataclass
class FileListing:
    """Images that are kept as one encoded file each, such as a PNG, in a folder or an archive.

    Attributes:
        names: what messages call each image, in the set's order.
        labels: one for each name.
        contents: gives each file with its index in `names`, in the order that is quickest to read.
        class_names: the names of labels that are numbers.
    """

    names: Sequence[str]
    labels: Sequence[Label]
    contents: Callable[[], Iterator[tuple[int, Content]]]
    class_names: Sequence[str] = ()


@dataclass
class ArrayListing:
    """Images that are kept as one array.

    Attributes:
        shape: the whole array's.
        dtype: the array's.
        labels: one for each image, if there are any.
        chunks: gives the images in their order, a few at a time.
        class_names: the names of labels that are numbers.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    labels: np.ndarray | None
    chunks: Callable[[], Iterator[np.ndarray]]
    class_names: Sequence[str] = ()


Listing = FileListing | ArrayListing


def is_image(name: str) -> bool:
    """Whether the file's suffix is that of an image."""
    _, _, suffix = name.rpartition(".")
    return f".{suffix.lower()}" in _IMAGE_SUFFIXES


def bytes_of(content: Content) -> bytes:
    return content() if callable(content) else content


def unreadable(error: Exception) -> Content:
    """Content that raises the error once it is read, so that one bad file does not end the listing."""

    def fail() -> bytes:
        raise error

    return fail
