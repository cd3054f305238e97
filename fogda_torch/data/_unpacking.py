"""Reading compressed files, with size limits against decompression bombs."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from fogda_torch._common.checks import InputError
from fogda_torch.data._listing import Content, unreadable

FILE_LIMIT = 2**29  # bytes of one image file in an archive, unpacked
# An archive is a bomb if it unpacks to more than this many bytes, and to more than this many times its size.
BOMB_BYTES = 2**28
_BOMB_RATIO = 200
# What the standard library raises on a damaged or cut file.
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, tarfile.TarError, zipfile.BadZipFile)
# By the bytes that a compressed file begins with.
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def starts_with(path: Path, magic: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def decompressed(path: Path) -> IO[bytes]:
    """Open a file that may be compressed with gzip, bzip2 or xz. Its content decides, not its name."""
    for magic, opener in _OPENERS.items():
        if starts_with(path, magic):
            return opener(path, "rb")
    return path.open("rb")


def refuse_bomb(path: Path, unpacked: int, packed: int | None = None, allowed: int = 0) -> None:
    """Raise an `InputError` if the file unpacks to implausibly many bytes.

    Args:
        path: the file.
        unpacked: the bytes that it unpacks to.
        packed: its size, if that is at hand.
        allowed: so many unpacked bytes pass, however small the file is.
    """
    if packed is None:
        packed = path.stat().st_size
    if unpacked > max(allowed, BOMB_BYTES, _BOMB_RATIO * packed):
        raise InputError(
            f"{path} has {packed:,} bytes and unpacks to {unpacked:,} or more, which exceeds the limit of "
            f"{_BOMB_RATIO} times its size, so it may be a decompression bomb. If you trust it, unpack it yourself."
        )


def unpacked_member(size: int, read: Callable[[], bytes]) -> Content:
    """What `read` gives of an archive's member, unless that is too large or damaged."""
    if size > FILE_LIMIT:
        return unreadable(ValueError(f"it unpacks to more than {FILE_LIMIT // 2**20} MiB"))
    try:
        return read()
    except (*DAMAGE, RuntimeError) as error:  # zipfile raises RuntimeError for a password or an unknown compression
        return unreadable(error)
