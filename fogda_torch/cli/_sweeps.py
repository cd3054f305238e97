"""What concerns a sweep as a whole: which of its runs a job continues, and how they have ended."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch.runs.internal import RunFolder

Record = dict[str, Any]  # the content of a run.json


def runs_in(sweep: Path) -> dict[Path, Record]:
    """The sweep's runs by their folders, in the order of their numbers."""
    runs = {}
    for file in sorted(sweep.glob("*/run.json"), key=lambda file: (len(file.parent.name), file)):
        with suppress(InputError):  # the job whose folder this is says what is wrong with it
            runs[file.parent] = RunFolder(file.parent).read_record()
    return runs


def folder_to_continue(
    own: Path, matches_command: Callable[[Record], bool], is_compatible: Callable[[Record], bool]
) -> Path:
    """The folder of the run that a job continues, or a free one for a new run.

    Hydra numbers the jobs by their place in the grid, which shifts when a value is added.

    Args:
        own: the folder that Hydra has given the job.
        matches_command: whether a run has the values that the command line gives this job.
        is_compatible: whether it also agrees in all else. The caller refuses one that only matches.
    """
    runs = runs_in(own.parent)
    if RunFolder(own).record_file.exists() and own not in runs:
        return own  # its run.json cannot be read
    matching = [path for path, record in runs.items() if matches_command(record)]
    compatible = [path for path in matching if is_compatible(runs[path])]
    if own in compatible:
        return own
    if len(compatible) > 1:
        raise InputError(
            f"both {compatible[0]} and {compatible[1]} have this job's settings; sweep over the setting that tells "
            "them apart, or resume each by its folder"
        )
    if matching:
        return (compatible or matching)[0]

    # The name keeps the job's number, so jobs that start at once never take the same folder.
    free = own
    number = 1
    while RunFolder(free).record_file.exists():
        number += 1
        free = own.with_name(f"{own.name}-{number}")
    return free


def closing_line(sweep: Path) -> str | None:
    """How many of the sweep's runs have each status, with the names of those that have not finished."""
    names = defaultdict(list)
    for path, record in runs_in(sweep).items():
        names[record["status"]].append(path.name)
    if not names:
        return None
    counts = [f"{len(names.pop('finished', []))} finished"]
    counts += [f"{len(found)} {status} ({', '.join(found)})" for status, found in names.items()]
    return f"Runs in {sweep}: {', '.join(counts)}."
