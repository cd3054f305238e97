"""A tar archive, compressed or not, as a list of members. It is read in place, and never unpacked.

This module alone uses the attributes of `TarFile` that are not documented: `members` and `offset`.
"""

import posixpath
import tarfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from fogda_torch._common.checks import InputError
from fogda_torch.data._listing import Content, unreadable
from fogda_torch.data._unpacking import DAMAGE, decompressed, refuse_bomb, unpacked_member

_MAGIC = b"ustar"
_MAGIC_OFFSET = 257  # in a member's header
_READ_BYTES = 2**20


class _Extent(NamedTuple):
    """Where a member's bytes lie in the uncompressed archive."""

    start: int
    size: int


class Tar:
    """A tar archive, as a `Container`. A link to another member has that member's content."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.names: list[str] = []
        self._extents: list[_Extent | None] = []  # `None` for a member that has no bytes to read

        link_targets = {}
        with self._opened() as stream:
            for number, member in enumerate(_members_in(stream)):
                self.names.append(posixpath.normpath(member.name))
                self._extents.append(_extent_of(member))
                if member.islnk() or member.issym():
                    link_targets[number] = _target_of(member)

        numbers = {name: number for number, name in enumerate(self.names)}
        for link, target in link_targets.items():
            if target in numbers:
                self._extents[link] = self._extents[numbers[target]]

    def read(self, numbers: Sequence[int]) -> Iterator[tuple[int, Content]]:
        """The members come in their stored order, since going back in a compressed stream means reading it again."""
        with self._opened() as stream:
            wanted = []
            for index, number in enumerate(numbers):
                extent = self._extents[number]
                if extent is None:
                    yield (
                        index,
                        unreadable(ValueError("it is not a regular file, or it links to a file outside the archive")),
                    )
                else:
                    wanted.append((extent, index))

            previous = None
            for extent, index in sorted(wanted):
                # A link has the extent of its target, whose content is then at hand.
                if extent != previous:
                    stream.seek(extent.start)
                    content = unpacked_member(extent.size, partial(stream.read, extent.size))
                    previous = extent
                yield index, content

    @contextmanager
    def _opened(self) -> Iterator["_BoundedStream"]:
        try:
            with decompressed(self._path) as stream:
                yield _BoundedStream(stream, self._path)
        except DAMAGE as error:
            raise InputError(f"{self._path} is not a complete tar archive ({error}); download it again") from None


def is_tar(path: Path) -> bool:
    """Whether the file begins as a tar does, once it is decompressed."""
    try:
        with decompressed(path) as stream:
            header = stream.read(tarfile.BLOCKSIZE)
    except (OSError, *DAMAGE):
        return False
    return header.startswith(_MAGIC, _MAGIC_OFFSET)


class _BoundedStream:
    """A stream that refuses a decompression bomb from the sizes in its headers, before it is unpacked."""

    def __init__(self, stream: IO[bytes], path: Path) -> None:
        self._stream = stream
        self._path = path
        self._packed = path.stat().st_size

    def tell(self) -> int:
        return self._stream.tell()

    def read(self, count: int) -> bytes:
        refuse_bomb(self._path, self.tell() + count, self._packed)
        return self._stream.read(count)

    def seek(self, position: int) -> int:
        refuse_bomb(self._path, position, self._packed)
        return self._stream.seek(position)


def _members_in(stream: Any) -> Iterator[tarfile.TarInfo]:
    """The header of each member that is not a folder. Raises `tarfile.ReadError` unless the archive is whole."""
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        for member in iter(archive.next, None):
            # tarfile keeps every header that it has read, which for millions of members is much memory.
            archive.members.clear()  # type: ignore[attr-defined]
            if not member.isdir():
                yield member

        # tarfile takes a cut or damaged header for the end of the archive.
        has_end_block = stream.tell() == archive.offset + tarfile.BLOCKSIZE
        if not (has_end_block and _only_zeros_follow(stream)):
            raise tarfile.ReadError("it is truncated, or something follows its end")


def _only_zeros_follow(stream: _BoundedStream) -> bool:
    while chunk := stream.read(_READ_BYTES):
        if chunk.strip(b"\0"):
            return False
    return True


def _extent_of(member: tarfile.TarInfo) -> _Extent | None:
    if member.isfile() and not member.sparse:
        return _Extent(member.offset_data, member.size)
    return None


def _target_of(link: tarfile.TarInfo) -> str:
    """A symbolic link's target is relative to its own folder, and a hard link's to the archive."""
    folder = posixpath.dirname(posixpath.normpath(link.name)) if link.issym() else ""
    return posixpath.normpath(posixpath.join(folder, link.linkname))
