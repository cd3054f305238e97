"""Resident memory over a run five times the demo's length.

Usage: python -m scripts.benchmarks.bench_memory [key=value ...]
"""

import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import psutil

from fogda_torch.report._markdown import markdown_table

PARTS = 5


def main() -> None:
    samples: dict[int, list[int]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(Path(__file__).parents[2] / "train.py"), "experiment=demo", "iterations=15000"]
        process = psutil.Popen([*command, *sys.argv[1:], f"out_dir={folder}"], stdout=subprocess.DEVNULL)
        record = Path(folder, "run.json")
        while process.poll() is None:
            if record.exists() and (run := json.loads(record.read_text()))["status"] == "running":
                part = min(PARTS * run["iteration"] // run["settings"]["iterations"], PARTS - 1)
                samples[part].append(process.memory_info().rss)
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(process.returncode)
    peaks = {part: max(values) for part, values in samples.items()}
    rows = [[f"{part + 1} of {PARTS}", f"{peak / 2**20:.0f}", f"{peak / peaks[0]:.2f}"] for part, peak in peaks.items()]
    print(markdown_table(["part of the run", "peak MiB", "× the first"], rows))


if __name__ == "__main__":
    main()
