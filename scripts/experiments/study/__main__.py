"""The study of docs/ring.md: six methods on a ring of Gaussians.

Usage: python -m scripts.experiments.study [--scores docs/study/ring.csv] [--jobs 2] [--docs docs]

Each score is written as it comes. Stopped half way, the study goes on where it was when it is run again.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from scripts.experiments.study._ledger import Ledger
from scripts.experiments.study._page import publish, tables
from scripts.experiments.study._protocol import carry_out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scores", type=Path, default=Path("docs/study/ring.csv"), help="a new file starts from scratch"
    )
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    parser.add_argument("--docs", type=Path, help="write the tables into ring.md in this folder")
    # Released commands may give these two.
    parser.add_argument("images", nargs="?", help=argparse.SUPPRESS)
    parser.add_argument("--out", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.images:
        print("This runs the ring. The study on images is `python train.py experiment=miniature`.", file=sys.stderr)

    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as workers:
        ledger = Ledger(options.scores, workers)
        findings = carry_out(ledger, options.jobs)
    found = tables(findings, ledger)
    print("\n\n".join(found.values()))
    if options.docs:
        publish(found, options.docs / "ring.md")


if __name__ == "__main__":
    main()
