"""What a check is, what it finds, and how it is kept from stopping the others."""

import gc
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch

from fogda_torch._common.checks import Diverged, InputError
from fogda_torch._common.memory import is_out_of_memory

Status = Literal["ok", "failed", "skipped"]


@dataclass
class Finding:
    """What a check has found: a line for people, and its figures for programs."""

    text: str
    status: Status = "ok"
    figures: dict[str, Any] = field(default_factory=dict)


class Check(NamedTuple):
    """A check that has not run yet. It becomes one line of `fogda check`."""

    name: str
    find: Callable[[], Finding]


def within(error: float, limit: float, what: str) -> Finding:
    """The finding that `what` differs by `error`. It fails if that is over the limit, or NaN."""
    status: Status = "ok" if error <= limit else "failed"
    return Finding(f"{what} by {error:.1e} (limit {limit:.0e})", status, {"error": error, "limit": limit})


def guarded(find: Callable[[], Finding]) -> Finding:
    """Run a check, and free its memory for the next. Any error becomes a failed finding."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            finding = find()
    except Exception as error:
        finding = Finding(_described(error), "failed")

    gc.collect()
    try:
        if torch.cuda.is_initialized():
            torch.cuda.empty_cache()
    except RuntimeError as error:
        # After a sticky error, such as an illegal memory access, every CUDA call in the process fails. Kernels run
        # asynchronously, so this may be the first call to report it.
        if finding.status != "failed":
            finding = Finding(_described(error), "failed")
    return finding


def _described(error: Exception) -> str:
    if is_out_of_memory(error):
        return "there is not enough memory; raise accumulate, or lower batch_size"
    lines = str(error).strip().splitlines()
    first_line = lines[0] if lines else ""
    if isinstance(error, InputError | Diverged):
        return first_line
    return f"{type(error).__name__}: {first_line}"
