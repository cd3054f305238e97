"""Each built-in feature extractor's images a second, and the peak memory of a process that runs it.

Usage: python -m scripts.benchmarks.bench_extractors [--only EXTRACTOR ...] [--seconds 10]

The weights are random, which takes the same time and needs no download. The images have 32 pixels.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch

from fogda_torch._common.devices import default_device, full_float32, synchronize
from fogda_torch.metrics._extractors import untrained
from fogda_torch.metrics._table import EXTRACTORS
from fogda_torch.report._markdown import markdown_table
from scripts.benchmarks._timing import machine

BATCH = 250  # the default of `metrics.batch_size`
# On a CPU DINOv2 takes four images at a time whatever the batch, and a whole one would take many minutes.
BATCH_OF_DINOV2_ON_CPU = 4


def measure(kind: str, seconds: float) -> tuple[float, float]:
    """Images a second, and this process's peak resident memory in GiB."""
    device = default_device()
    extractor = untrained(kind, classes=10).to(device).eval()
    size = BATCH_OF_DINOV2_ON_CPU if kind.startswith("dinov2") and device.type == "cpu" else BATCH
    images = torch.randint(256, (size, 3, 32, 32), dtype=torch.uint8).to(device)
    with torch.no_grad(), full_float32(device):
        extractor(images[:1])
        done = 0
        start = time.perf_counter()
        while done == 0 or time.perf_counter() - start < seconds:
            extractor(images)
            synchronize(device)
            done += size
    unit = 1 if sys.platform == "darwin" else 1024
    return done / (time.perf_counter() - start), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXTRACTORS, default=EXTRACTORS)
    parser.add_argument("--seconds", type=float, default=10, help="at least, for each extractor")
    options = parser.parse_args()

    found = {}
    for kind in options.only:
        # A new process for each, since a peak never falls.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            found[kind] = process.submit(measure, kind, options.seconds).result()
    first, _ = found[options.only[0]]
    rows = [[kind, f"{speed:.3g}", f"{first / speed:.2g}", f"{peak:.1f}"] for kind, (speed, peak) in found.items()]
    print(machine())
    print(markdown_table(["extractor", "images a second", f"time ÷ {options.only[0]}'s", "peak GiB"], rows))


if __name__ == "__main__":
    main()
