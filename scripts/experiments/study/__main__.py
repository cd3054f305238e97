"""The study of docs/study.md: six methods on a ring of Gaussians and on CIFAR-10.

Usage: python -m scripts.study IMAGES [--scores docs/study/scores.csv] [--out runs/study] [--jobs 2] [--docs docs]

Each score is written as it comes. Stopped half way, the study goes on where it was when it is run again.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from scripts.study._ledger import Ledger
from scripts.study._page import publish, tables
from scripts.study._problems import Problem
from scripts.study._protocol import carry_out


def problems(images: Path) -> list[Problem]:
    twenty = range(1, 21)
    return [
        Problem("ring", "overlap", 4000, 1e-3, range(101, 107), twenty, twenty, twenty),
        Problem("cifar10", "efficientnet_fd", 2000, 1e-3, (101,), range(1, 9), range(1, 5), (1,), images),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="the CIFAR-10 training images, in any form that data=images reads")
    parser.add_argument(
        "--scores", type=Path, default=Path("docs/study/scores.csv"), help="name a new file to start anew"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/study"), help="for each run's samples")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    parser.add_argument("--docs", type=Path, help="write the tables and the picture into study.md in this folder")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as workers:
        ledger = Ledger(options.scores, workers, options.out)
        findings = {problem: carry_out(problem, ledger, options.jobs) for problem in problems(options.images)}
    print(*(found := tables(findings, ledger)).values(), sep="\n\n")
    if options.docs:
        publish(found, findings, options.out, options.docs)


if __name__ == "__main__":
    main()
