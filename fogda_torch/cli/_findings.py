"""What `fogda check` prints: a line for each check as it ends, or one JSON object after the last."""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

from fogda_torch.cli._errors import printable

if TYPE_CHECKING:
    from fogda_torch.check.internal import Finding

_STATUS_WIDTH = 8
_NAME_WIDTH = 32
_ERASE_LINE = "\r\x1b[K"


def print_findings(findings: Iterator[tuple[str, "Finding"]], settings: list[str], as_json: bool) -> bool:
    """Print each check's finding, and say whether all have passed. Iterating over `findings` runs the checks."""
    stdout = sys.stdout
    entries = []
    failed = []
    # Whatever a user's class prints must not get into the JSON.
    with redirect_stdout(sys.stderr):
        for name, finding in findings:
            announce("")
            entries.append(_entry(name, finding))
            if finding.status == "failed":
                failed.append(name)
            if not as_json:
                print(_line(name, finding), file=stdout, flush=True)

    if as_json:
        print(json.dumps(_finite({"ok": not failed, "settings": settings, "checks": entries})))
    else:
        print(f"\nSettings: {printable(' '.join(settings)) or 'those of the paper'}")
        print(f"Failed: {'; '.join(failed)}" if failed else "No check failed.")
    return not failed


def announce(progress: str) -> None:
    """Show which check is running. On a terminal each line is written over the last, and an empty one erases it."""
    if sys.stderr.isatty():
        print(_ERASE_LINE + progress, end="", file=sys.stderr, flush=True)
    elif progress:
        print(progress, file=sys.stderr, flush=True)


def _line(name: str, finding: "Finding") -> str:
    status = "FAILED" if finding.status == "failed" else finding.status
    return status.ljust(_STATUS_WIDTH) + name.ljust(_NAME_WIDTH) + printable(finding.text)


def _entry(name: str, finding: "Finding") -> dict[str, object]:
    """A check's part of the JSON object."""
    is_ok = finding.status != "failed"
    return {"name": name, "ok": is_ok, "status": finding.status, "text": finding.text, **finding.figures}


def _finite(value: Any) -> Any:
    """`value` with `None` in place of each NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_finite(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
