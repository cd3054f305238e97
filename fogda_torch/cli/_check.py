"""What `fogda check` prints."""

import argparse
import json
import math
import sys
from contextlib import redirect_stdout
from typing import Any

from fogda_torch.cli._errors import complain, printable
from fogda_torch.cli._hydra import planned_job

_NAME_WIDTH = 32


def check(options: argparse.Namespace) -> None:
    job = planned_job(options.settings, options.config_dir)
    for remark in job.remarks:
        complain(remark, "warning")
    # Lightning takes seconds to import, so the settings are checked first.
    from fogda_torch.check.internal import run_checks

    out = sys.stdout
    results = []
    # Whatever a user's class prints must not get into the JSON.
    with redirect_stdout(sys.stderr):
        for name, finding in run_checks(
            job.settings, planned_job([]).settings, options.device, options.scores, _announce
        ):
            _announce("")
            is_ok = finding.status != "failed"
            results.append(
                {"name": name, "ok": is_ok, "status": finding.status, "text": finding.text, **finding.figures}
            )
            if not options.json:
                status = finding.status if is_ok else "FAILED"
                print(f"{status:<8}{name:<{_NAME_WIDTH}}{printable(finding.text)}", file=out, flush=True)

    failed = [result["name"] for result in results if not result["ok"]]
    if options.json:
        print(json.dumps(_finite({"ok": not failed, "settings": options.settings, "checks": results})))
    else:
        print(f"\nSettings: {printable(' '.join(options.settings)) or 'those of the paper'}")
        print(f"Failed: {'; '.join(failed)}" if failed else "No check failed.")
    if failed:
        raise SystemExit(1)


def _announce(progress: str) -> None:
    """On a terminal, each line of progress is written over the last."""
    if sys.stderr.isatty():
        print(f"\r\x1b[K{progress}", end="", file=sys.stderr, flush=True)
    elif progress:
        print(progress, file=sys.stderr, flush=True)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
