"""Folders, zips and tars as lists of members. An archive is read in place, and never unpacked."""

import bz2
import gzip
import lzma
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, Protocol

from fogda_torch._common.checks import InputError
from fogda_torch.data._listing import Content

FILE_LIMIT = 2**29  # bytes of one image file in an archive, unpacked
# An archive is a bomb if it unpacks to more than this many bytes, and to more than this many times its size.
BOMB_BYTES, _BOMB_RATIO = 2**28, 200
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, tarfile.TarError, zipfile.BadZipFile)


class Container(Protocol):
    names: list[str]  # with forward slashes

    def read(self, members: Sequence[int]) -> Iterator[tuple[int, Content]]:
        """Each of these members with its place in `members`, in any order."""


class Folder:
    def __init__(self, root: Path, names: list[str]) -> None:
        self._root, self.names = root, names

    def read(self, members: Sequence[int]) -> Iterator[tuple[int, Content]]:
        return ((place, (self._root / self.names[member]).read_bytes) for place, member in enumerate(members))


class Zip:
    def __init__(self, path: Path, bombs_pass: bool = False) -> None:
        self._path = path
        with self._opened() as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
        if not bombs_pass:
            check_unpacked_size(path, sum(member.file_size for member in members))
        self.names = [_zip_name(member) for member in members]

    def read(self, members: Sequence[int]) -> Iterator[tuple[int, Content]]:
        with self._opened() as archive:
            files = [member for member in archive.infolist() if not member.is_dir()]
            for place, member in enumerate(members):
                yield place, _content(files[member].file_size, partial(archive.read, files[member]))

    def _opened(self) -> zipfile.ZipFile:
        try:
            return zipfile.ZipFile(self._path)
        except zipfile.BadZipFile:
            raise InputError(f"{self._path} is not a whole zip; get it again, or join its parts") from None


class Tar:
    def __init__(self, path: Path) -> None:
        self._path, self.names = path, []
        self._spans: list[tuple[int, int] | None] = []
        links, files = {}, {}
        with self._opened() as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
            while (member := archive.next()) is not None:
                archive.members.clear()  # type: ignore[attr-defined]
                if member.isdir():
                    continue
                self.names.append(name := posixpath.normpath(member.name))
                self._spans.append((member.offset_data, member.size) if member.isfile() and not member.sparse else None)
                files[name] = len(self.names) - 1
                if member.islnk() or member.issym():
                    start = posixpath.dirname(name) if member.issym() else ""
                    links[files[name]] = posixpath.normpath(posixpath.join(start, member.linkname))
            # tarfile takes a cut or damaged header for the end of the archive.
            whole = stream.tell() == archive.offset + tarfile.BLOCKSIZE
            while whole and (rest := stream.read(2**20)):
                whole = not rest.strip(b"\0")
            if not whole:
                raise tarfile.ReadError("it is cut short, or something follows its end")
        for link, target in links.items():
            self._spans[link] = self._spans[files[target]] if target in files else None

    def read(self, members: Sequence[int]) -> Iterator[tuple[int, Content]]:
        """In the stored order: going back in a compressed stream means reading it again."""
        last, content = None, _failing(ValueError("it is no plain file, or a link that leaves the archive"))
        with self._opened() as stream:
            for place in sorted(range(len(members)), key=lambda place: self._spans[members[place]] or (-1, 0)):
                if (span := self._spans[members[place]]) and span != last:
                    stream.seek(span[0])
                    last, content = span, _content(span[1], partial(stream.read, span[1]))
                yield place, content

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with decompressed(self._path) as stream:
                yield _Bounded(stream, self._path)
        except DAMAGE as error:
            raise InputError(f"{self._path} is not a whole tar archive ({error}); get it again") from None


class _Bounded:
    """Refuses a bomb from a header's sizes, before anything of that size is unpacked."""

    def __init__(self, stream: IO[bytes], path: Path) -> None:
        self._stream, self._path, self._packed, self.tell = stream, path, path.stat().st_size, stream.tell

    def read(self, count: int) -> bytes:
        check_unpacked_size(self._path, self.tell() + count, self._packed)
        return self._stream.read(count)

    def seek(self, position: int) -> int:
        check_unpacked_size(self._path, position, self._packed)
        return self._stream.seek(position)


def decompressed(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(6)
    return next((opener for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)), open)(path, "rb")


def check_unpacked_size(path: Path, unpacked: int, packed: int | None = None, allowed: int = 0) -> None:
    packed = path.stat().st_size if packed is None else packed
    if unpacked > max(allowed, BOMB_BYTES, _BOMB_RATIO * packed):
        raise InputError(
            f"{path} has {packed:,} bytes and unpacks to {unpacked:,} or more, which is past the limit of "
            f"{_BOMB_RATIO} times its size, as an archive bomb is. If you trust it, unpack it yourself."
        )


def _content(size: int, read: Callable[[], bytes]) -> Content:
    if size > FILE_LIMIT:
        return _failing(ValueError(f"it unpacks to more than {FILE_LIMIT // 2**20} MiB"))
    try:
        return read()
    except (*DAMAGE, RuntimeError) as error:  # zipfile's word for a password or an unknown compression
        return _failing(error)


def _failing(error: Exception) -> Content:
    def fail() -> bytes:
        raise error

    return fail


def _zip_name(member: zipfile.ZipInfo) -> str:
    name = member.filename
    # Many tools write UTF-8 names without setting the flag that says so.
    if not member.flag_bits & 0x800:
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")
