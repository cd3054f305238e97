"""How soon the commands answer, beside the time that importing torch takes.

Usage: python -m scripts.benchmarks.bench_start [--rounds 5]
"""

import argparse
import subprocess
import sys
from functools import partial
from pathlib import Path

from fogda_torch.report._markdown import markdown_table
from scripts.benchmarks._timing import interleaved_medians

IMPORTING_TORCH = 'python -c "import torch"'
COMMANDS = {
    IMPORTING_TORCH: ["python", "-c", "import torch"],
    "fogda --help": ["fogda", "--help"],
    "fogda-train --help": ["fogda-train", "--help"],
    "fogda-train with a mistyped data.path": ["fogda-train", "data=images", "data.path=no-such-folder"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()

    jobs = {}
    for title, (program, *arguments) in COMMANDS.items():
        command = [Path(sys.executable).with_name(program), *arguments]
        jobs[title] = partial(subprocess.run, command, capture_output=True)
    seconds = interleaved_medians(jobs, options.rounds, warm_up=1)
    rows = [[title, f"{value:.2f}", f"{value / seconds[IMPORTING_TORCH]:.2f}"] for title, value in seconds.items()]
    print(markdown_table(["command", "s", "× importing torch"], rows))


if __name__ == "__main__":
    main()
