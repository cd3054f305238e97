"""From a path or pattern to the files that it stands for.

This module imports nothing slow, so a mistyped path is named at once.
"""

import difflib
import functools
import glob
import hashlib
import itertools
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fogda_torch._common.checks import InputError
from fogda_torch._disk.walking import walk
from fogda_torch.data._wording import ARGUMENT_NAMES, OptionNames

_CLUTTER = ("__MACOSX", "@eaDir", ".DS_Store", ".git", ".gitattributes", ".ipynb_checkpoints", ".cache")
_NUMBER_RANGE = re.compile(r"\{(?P<first>\d+)\.\.(?P<last>\d+)\}")
_MAX_SHARDS = 100_000
_MAX_NAMES_TO_COMPARE = 2000  # with a mistyped one


@dataclass
class Files:
    """The files that a path or pattern stands for.

    Attributes:
        root: a folder that holds them all.
        names: their paths below `root`, with forward slashes.
        hidden: the hidden files and folders that were skipped. A folder ends in a slash.
        runs: the folders of training runs that were skipped. They change all the time, so `signature` ignores them.
    """

    root: Path
    names: list[str] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)
    runs: set[Path] = field(default_factory=set)

    def signature(self) -> str:
        """A hash that changes whenever a file does."""
        digest = hashlib.sha256(ascii(self.hidden).encode())
        for name in self.names:
            try:
                status = os.stat(os.path.join(self.root, name))
                # The status time also catches a copy that keeps size and date.
                stamp = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            except OSError:  # a broken link is named when it is read
                stamp = (0, 0, 0)
            digest.update(ascii((name, stamp)).encode())
        return digest.hexdigest()[:16]


def matching_paths(path: str | None, option_names: OptionNames = ARGUMENT_NAMES) -> list[Path]:
    """The path itself, or what fits a pattern such as `*.tar` or `shard-{000..127}.tar`.

    Raises:
        InputError: if there is no path, if it is a URL, or if something that it names does not exist.
    """
    if path is None:
        raise InputError(
            f"{option_names.own_images} needs {option_names.path}: a folder, an archive, shards or an array"
        )
    if "://" in path:
        raise InputError(
            f"{option_names.own_images} reads files on a disk; download {path}, and set {option_names.path} to the copy"
        )
    if os.path.exists(path):
        return [Path(path)]

    found = []
    for pattern in itertools.islice(_with_ranges_expanded(path), _MAX_SHARDS):
        files = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern))
        if not files:
            raise InputError(f"{option_names.path} names {pattern}, which does not exist; {_suggestion(Path(pattern))}")
        found += [Path(file) for file in files]
    return found


def files_of(path: str | None, option_names: OptionNames) -> Files:
    """Every file that the path or pattern stands for, with those in its folders, but without the output of runs."""
    found, runs = _without_runs(matching_paths(path, option_names), str(path))
    if not found:
        raise InputError(
            f"{option_names.path} names only the output of a training run, in {min(runs)}; name a folder of images"
        )
    files = Files(_root_of(found), runs=runs)
    for match in found:
        if match.is_dir():
            _add_folder(files, match)
        else:
            files.names.append(match.relative_to(files.root).as_posix())
    files.names.sort()
    return files


def is_clutter(name: str) -> bool:
    """Whether this is something that systems and tools leave beside people's files."""
    return any(part in _CLUTTER or part.startswith("._") for part in name.split("/"))


def is_hidden(name: str) -> bool:
    """Whether this is clutter, or has a part that begins with a dot."""
    if is_clutter(name):
        return True
    return any(part.startswith(".") and part not in (".", "..") for part in name.split("/"))


def _is_run(folder: Path) -> bool:
    """Whether a training run writes to this folder. Its grids of samples must never be read as real images."""
    try:
        record = json.loads((folder / "run.json").read_bytes())
    except (OSError, ValueError):
        return False
    # Other programs use this file name too.
    return isinstance(record, dict) and {"format", "settings", "recipe"} <= record.keys()


def _without_runs(matches: list[Path], pattern: str) -> tuple[list[Path], set[Path]]:
    """The matches that are neither a run nor inside one, and the runs that were left out.

    A run counts only if a wildcard led into it. A user who names something inside a run means it.
    """
    is_run = functools.cache(_is_run)
    named_folders = set(Path(pattern).parents)
    kept = []
    runs = set()
    for match in matches:
        around = [folder for folder in (match, *match.parents) if folder not in named_folders and is_run(folder)]
        runs.update(around)
        if not around:
            kept.append(match)
    return kept, runs


def _root_of(paths: list[Path]) -> Path:
    if len(paths) == 1 and paths[0].is_dir():
        return paths[0]
    return Path(os.path.commonpath([path.parent for path in paths]))


def _add_folder(files: Files, top: Path) -> None:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot list {error.filename} ({error.strerror}); fix its permissions or move it")

    for folder, subfolders, names in walk(top, on_error=refuse):
        if _is_run(folder):
            files.runs.add(folder)
            subfolders.clear()
            continue
        prefix = "".join(f"{part}/" for part in folder.relative_to(files.root).parts)
        entries = [f"{subfolder}/" for subfolder in subfolders] + names
        files.hidden += sorted(prefix + name for name in entries if is_hidden(name) and not is_clutter(name))
        files.names += [prefix + name for name in names if not is_hidden(name)]
        # The walk goes on into what is left in this list.
        subfolders[:] = sorted(subfolder for subfolder in subfolders if not is_hidden(subfolder))


def _with_ranges_expanded(pattern: str) -> Iterator[str]:
    """`a-{08..10}` gives `a-08`, `a-09` and `a-10`."""
    braces = _NUMBER_RANGE.search(pattern)
    if braces is None or int(braces["first"]) > int(braces["last"]):
        yield pattern
        return
    before = pattern[: braces.start()]
    after = pattern[braces.end() :]
    digits = len(braces["first"])
    for number in range(int(braces["first"]), int(braces["last"]) + 1):
        yield from _with_ranges_expanded(f"{before}{number:0{digits}d}{after}")


def _suggestion(missing: Path) -> str:
    try:
        neighbours = os.listdir(missing.parent)[:_MAX_NAMES_TO_COMPARE]
    except OSError:
        neighbours = []
    close = difflib.get_close_matches(missing.name, neighbours, n=1)
    return f"did you mean {close[0]}?" if close else "check its spelling"
