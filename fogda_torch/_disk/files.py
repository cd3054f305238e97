"""Atomic writes, so that a crash or a full disk never leaves a partial file."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


@contextmanager
def replacing(path: Path, writer: str = "") -> Iterator[IO[bytes]]:
    """Open a temporary file that atomically replaces `path`, after all its content has reached the disk.

    Processes that may write the same file at once each give a `writer` of their own.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}{writer}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"could not write {path}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | memoryview | str, writer: str = "") -> None:
    """Replace `path` by the content, as `replacing` does. Text is written as UTF-8."""
    with replacing(path, writer) as file:
        if isinstance(content, str):
            # A file's name in the text may hold bytes that are not valid UTF-8.
            content = content.encode(errors="backslashreplace")
        file.write(content)


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Replace `path` by a table of these rows, as `replacing` does."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    write_atomically(path, text.getvalue())
