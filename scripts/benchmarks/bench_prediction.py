"""The time that `fogda check` predicts for a run, against the time that `train.py` then takes.

Usage: python -m scripts.benchmarks.bench_prediction [SETTING=VALUE ...]. By default it is the demo.
"""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from fogda_torch._common.devices import default_device
from fogda_torch.check._cost import Cost
from fogda_torch.check._results import guarded
from fogda_torch.cli._hydra import planned_job
from fogda_torch.report._markdown import markdown_table
from scripts.benchmarks._timing import machine

TRAIN = Path(__file__).resolve().parents[2] / "train.py"


def predicted_seconds(settings: list[str]) -> float:
    """Carry out only the checks that the prediction rests on. Compiling the other modes would take minutes."""
    checks = dict(Cost(planned_job(settings).settings, default_device()).checks())
    own_iteration = next(iter(checks.values()))  # the run's own mode comes first
    with contextlib.redirect_stderr(io.StringIO()):
        guarded(own_iteration)
        guarded(checks["scoring"])
        return guarded(checks["the run"]).figures["seconds"]


def main() -> None:
    settings = sys.argv[1:] or ["experiment=demo"]
    predicted = predicted_seconds(settings)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run([sys.executable, TRAIN, *settings, f"out_dir={folder}"], check=True, capture_output=True)
        taken = time.perf_counter() - start
    row = [" ".join(settings), f"{predicted:.0f}", f"{taken:.0f}", f"{predicted / taken:.2f}"]
    print(f"{machine()}\n")
    print(markdown_table(["settings", "predicted, s", "taken, s", "predicted ÷ taken"], [row]))


if __name__ == "__main__":
    main()
