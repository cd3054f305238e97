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

COMMANDS = {
    'python -c "import torch"': ["python", "-c", "import torch"],
    "fogda --help": ["fogda", "--help"],
    "fogda-train --help": ["fogda-train", "--help"],
    "fogda-train with a mistyped data.path": ["fogda-train", "data=images", "data.path=no-such-folder"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    jobs = {
        title: partial(subprocess.run, [Path(sys.executable).with_name(program), *words], capture_output=True)
        for title, (program, *words) in COMMANDS.items()
    }
    seconds = interleaved_medians(jobs, parser.parse_args().rounds, warm_up=1)
    rows = [[title, f"{value:.2f}", f"{value / next(iter(seconds.values())):.2f}"] for title, value in seconds.items()]
    print(markdown_table(["command", "s", "× importing torch"], rows))


if __name__ == "__main__":
    main()
