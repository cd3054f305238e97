"""From `data.path` to the files that it stands for. It imports nothing slow, so a mistyped path is named at once."""

import difflib
import glob
import hashlib
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fogda_torch._common.checks import InputError

_CLUTTER = ("__MACOSX", "@eaDir", ".DS_Store", ".git", ".gitattributes", ".ipynb_checkpoints", ".cache")
_MOST_SHARDS = 100_000


@dataclass
class Files:
    root: Path
    names: list[str]  # below `root`, with forward slashes
    hidden: list[str] = field(default_factory=list)  # files, and folders with a slash at their end

    def signature(self) -> str:
        """It changes whenever a file does. The status time also catches a copy that keeps size and date."""
        digest = hashlib.sha256(ascii(self.hidden).encode())
        for name in self.names:
            try:
                status = os.stat(os.path.join(self.root, name))
                stamp = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            except OSError:  # a broken link is named when it is read
                stamp = (0, 0, 0)
            digest.update(ascii((name, stamp)).encode())
        return digest.hexdigest()[:16]


def matches(path: str | None) -> list[Path]:
    """The path itself, or the files of a pattern such as `*.tar` or `shard-{000..127}.tar`."""
    if path is None:
        raise InputError("data=images needs data.path: a folder, an archive, shards or an array")
    if "://" in path:
        raise InputError(f"data=images reads files on a disk; download {path}, and set data.path to the copy")
    if os.path.exists(path):
        return [Path(path)]
    found: list[Path] = []
    for pattern in itertools.islice(_expanded(path), _MOST_SHARDS):
        if not (files := [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern))):
            raise InputError(f"data.path names {pattern}, which does not exist{_suggestion(Path(pattern))}")
        found += map(Path, files)
    return found


def files_of(path: str | None) -> Files:
    found = matches(path)
    root = found[0] if len(found) == 1 and found[0].is_dir() else Path(os.path.commonpath([p.parent for p in found]))
    files = Files(root, [])
    for match in found:
        if match.is_dir():
            _walk(match, files)
        else:
            files.names.append(match.relative_to(root).as_posix())
    files.names.sort()
    return files


def is_clutter(name: str) -> bool:
    """What systems and tools leave beside people's files."""
    return any(part in _CLUTTER or part.startswith("._") for part in name.split("/"))


def is_hidden(name: str) -> bool:
    return is_clutter(name) or any(part.startswith(".") and part not in (".", "..") for part in name.split("/"))


def _walk(top: Path, files: Files) -> None:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot list {error.filename} ({error.strerror}); mend its permissions or move it")

    seen = set()
    for folder, children, names in os.walk(top, onerror=refuse, followlinks=True):
        # A link may lead to a folder that has been read, or in a circle.
        if (real := os.path.realpath(folder)) in seen:
            children.clear()
            continue
        seen.add(real)
        prefix = "".join(f"{part}/" for part in Path(folder).relative_to(files.root).parts)
        entries = [*(f"{child}/" for child in children), *names]
        files.hidden += sorted(prefix + name for name in entries if is_hidden(name) and not is_clutter(name))
        children[:] = sorted(child for child in children if not is_hidden(child))
        files.names += (prefix + name for name in names if not is_hidden(name))


def _expanded(pattern: str) -> Iterator[str]:
    if not (span := re.search(r"\{(\d+)\.\.(\d+)\}", pattern)) or int(span[1]) > int(span[2]):
        yield pattern
        return
    for number in range(int(span[1]), int(span[2]) + 1):
        yield from _expanded(f"{pattern[: span.start()]}{number:0{len(span[1])}d}{pattern[span.end() :]}")


def _suggestion(path: Path) -> str:
    try:
        close = difflib.get_close_matches(path.name, os.listdir(path.parent)[:2000], n=1)
    except OSError:
        close = []
    return f"; did you mean {close[0]}?" if close else "; check its spelling"
