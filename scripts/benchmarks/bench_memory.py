"""Resident memory over a run five times the demo's length.

Usage: python -m scripts.benchmarks.bench_memory [key=value ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import psutil

from fogda_torch.report._markdown import markdown_table

TRAIN = Path(__file__).resolve().parents[2] / "train.py"
PARTS = 5


def current_part(record_file: Path) -> int | None:
    """Which of its equal parts the run is in, from 0. It is `None` before and after the training."""
    if not record_file.exists():
        return None
    record = json.loads(record_file.read_text())
    if record["status"] != "running":
        return None
    return min(PARTS * record["iteration"] // record["settings"]["iterations"], PARTS - 1)


def peaks_of_a_run(settings: list[str]) -> dict[int, int]:
    """Train in another process, and return its most resident bytes in each part of the run."""
    peaks: dict[int, int] = defaultdict(int)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(TRAIN), "experiment=demo", "iterations=15000", *settings, f"out_dir={folder}"]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            part = current_part(Path(folder, "run.json"))
            if part is not None:
                peaks[part] = max(peaks[part], process.memory_info().rss)
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(process.returncode)
    return dict(peaks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE", help="settings of train.py")
    peaks = peaks_of_a_run(parser.parse_args().settings)
    rows = []
    for part, peak in peaks.items():
        rows.append([f"{part + 1} of {PARTS}", f"{peak / 2**20:.0f}", f"{peak / peaks[0]:.2f}"])
    print(markdown_table(["part of the run", "peak MiB", "× the first"], rows))


if __name__ == "__main__":
    main()
