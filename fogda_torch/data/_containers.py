"""Folders and zips as lists of members. An archive is read in place, and never unpacked. `_tar.py` adds tars."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Protocol

from fogda_torch._common.checks import InputError
from fogda_torch.data._listing import Content
from fogda_torch.data._unpacking import refuse_bomb, starts_with, unpacked_member

_NAME_IS_UTF8 = 0x800  # a bit among the flags of a zip's member


class Container(Protocol):
    """A folder or an archive. Its members are its files, and a member's number is its index in `names`."""

    names: list[str]  # with forward slashes

    def read(self, numbers: Sequence[int]) -> Iterator[tuple[int, Content]]:
        """The content of each of these members, with its index in `numbers`, in any order."""


class Folder:
    """Files on the disk, as a `Container`."""

    def __init__(self, root: Path, names: list[str]) -> None:
        self._root = root
        self.names = names

    def read(self, numbers: Sequence[int]) -> Iterator[tuple[int, Content]]:
        for index, number in enumerate(numbers):
            path = self._root / self.names[number]
            yield index, path.read_bytes  # not called here, so that the workers read in parallel


class Zip:
    """A zip archive, as a `Container`."""

    def __init__(self, path: Path, bombs_pass: bool = False) -> None:
        self._path = path
        with self._opened() as archive:
            members = _files_in(archive)
        if not bombs_pass:
            refuse_bomb(path, sum(member.file_size for member in members))
        self.names = [_name_of(member) for member in members]

    def read(self, numbers: Sequence[int]) -> Iterator[tuple[int, Content]]:
        with self._opened() as archive:
            members = _files_in(archive)
            for index, number in enumerate(numbers):
                member = members[number]
                yield index, unpacked_member(member.file_size, partial(archive.read, member))

    def _opened(self) -> zipfile.ZipFile:
        try:
            return zipfile.ZipFile(self._path)
        except zipfile.BadZipFile:
            raise InputError(
                f"{self._path} is not a complete zip archive; download it again, or join its parts"
            ) from None


def is_zip(path: Path) -> bool:
    """Whether the file begins as a zip does. Unlike `zipfile.is_zipfile`, this knows one that is cut short."""
    return starts_with(path, b"PK")


def _files_in(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    return [member for member in archive.infolist() if not member.is_dir()]


def _name_of(member: zipfile.ZipInfo) -> str:
    name = member.filename
    # Many tools write UTF-8 names without setting the flag that says so.
    if not member.flag_bits & _NAME_IS_UTF8:
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")
