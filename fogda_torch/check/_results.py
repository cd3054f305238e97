"""The result of one check."""

import gc
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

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


def within(error: float, limit: float, what: str) -> Finding:
    """NaN fails."""
    figures = {"error": error, "limit": limit}
    return Finding(f"{what} by {error:.1e} (limit {limit:.0e})", "ok" if error <= limit else "failed", figures)


def guarded(check: Callable[[], Finding]) -> Finding:
    """Whatever goes wrong becomes the check's own line, and leaves the memory to the next."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return check()
    except Exception as error:
        first_line = (str(error).strip().splitlines() or [""])[0]
        if is_out_of_memory(error):
            return Finding("there is not enough memory; raise accumulate, or lower batch_size", "failed")
        is_ours = isinstance(error, InputError | Diverged)
        return Finding(first_line if is_ours else f"{type(error).__name__}: {first_line}", "failed")
    finally:
        gc.collect()
        if torch.cuda.is_initialized():
            torch.cuda.empty_cache()
