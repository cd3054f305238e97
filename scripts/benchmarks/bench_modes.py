"""Time of a whole iteration of train.py in each precision, compiled and not, beside plain float32 layers.

Usage: python -m scripts.benchmarks.bench_modes [--rounds 2] [--iterations 3] [--width-divisor 1] [--eager]
"""

import argparse
import statistics
import time

from fogda_torch.report._markdown import markdown_table
from scripts.benchmarks._timing import machine
from scripts.benchmarks.bench_training import BATCH, D_STEPS, D_WIDTH, G_WIDTH, bare_iteration, trainer_seconds
from tests.gan import plain

PLAIN = "plain float32 layers, in a bare loop"
EAGER_MODES = ["trainer.precision=32-true", "trainer.precision=bf16-mixed"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=3, help="that are timed in each round")
    parser.add_argument("--width-divisor", type=int, default=1, help="narrow the paper's networks by this")
    parser.add_argument("--eager", action="store_true", help="leave out the compiled modes")
    options = parser.parse_args()
    g_width = G_WIDTH // options.width_divisor
    d_width = D_WIDTH // options.width_divisor
    modes = list(EAGER_MODES)
    if not options.eager:
        modes += [f"{mode} compile=true" for mode in EAGER_MODES]

    bare = bare_iteration(plain.PlainGenerator(g_width), plain.PlainDiscriminator(d_width), D_STEPS, one_pass=False)
    bare()
    seconds: dict[str, list[float]] = {name: [] for name in (PLAIN, *modes)}
    # The modes take turns, so that a slow period of the machine affects them all.
    for _ in range(options.rounds):
        for _ in range(options.iterations):
            start = time.perf_counter()
            bare()
            seconds[PLAIN].append(time.perf_counter() - start)
        for mode in modes:
            settings = [f"model.g_width={g_width}", f"model.d_width={d_width}", *mode.split()]
            seconds[mode] += trainer_seconds(settings, options.iterations, warm_up=1)

    medians = {name: statistics.median(times) for name, times in seconds.items()}
    rows = [[name, f"{median:.2f}", f"{medians[PLAIN] / median:.2f}"] for name, median in medians.items()]
    print(f"{machine()}\n\nWidths {g_width} and {d_width}, batch {BATCH}, {D_STEPS} D steps\n")
    print(markdown_table(["mode", "s an iteration", "speed-up"], rows))


if __name__ == "__main__":
    main()
