"""Time of a training iteration: the package's networks against plain layers, and train.py against a bare loop.

Usage: python -m scripts.benchmarks.bench_training [--rounds 5] [--width-divisor 1] [--iterations 100]
"""

import argparse
import contextlib
import io
import itertools
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from unittest import mock

import torch
from torch import nn

from fogda_torch import FOGDAVI, cli
from fogda_torch.gan import GAN, Discriminator, Generator
from fogda_torch.report._markdown import markdown_table
from fogda_torch.runs._training.evaluation import Evaluation
from scripts.benchmarks._timing import interleaved_medians, machine
from tests.gan import plain

BATCH = 32
# The paper's run.
G_WIDTH = 256
D_WIDTH = 128
D_STEPS = 5


def bare_iteration(G: nn.Module, D: nn.Module, d_steps: int, one_pass: bool) -> Callable[[], None]:
    """An iteration on tensors that are ready: no data, averages, logging or Lightning."""
    reals = torch.rand(d_steps, BATCH, 3, 32, 32) * 2 - 1
    latents = torch.randn(d_steps + 1, BATCH, 128)
    g_optimizer = FOGDAVI(G.parameters())
    d_optimizer = FOGDAVI(D.parameters())
    return lambda: plain.iteration(G, D, g_optimizer, d_optimizer, reals, latents, one_pass)


def print_networks_table(rounds: int, g_width: int, d_width: int) -> None:
    """Time our networks against the same ones in plain layers."""

    def with_plain_layers(layout: torch.memory_format, one_pass: bool) -> Callable[[], None]:
        G = plain.PlainGenerator(g_width).to(memory_format=layout)
        D = plain.PlainDiscriminator(d_width).to(memory_format=layout)
        return bare_iteration(G, D, D_STEPS, one_pass)

    jobs = {
        "plain layers": with_plain_layers(torch.contiguous_format, one_pass=False),
        "plain layers, channels-last, one D pass": with_plain_layers(torch.channels_last, one_pass=True),
        "fogda-torch": bare_iteration(Generator(g_width), Discriminator(d_width), D_STEPS, one_pass=True),
    }
    seconds = interleaved_medians(jobs, rounds, warm_up=1)
    rows = [[name, f"{value:.2f}", f"{seconds['plain layers'] / value:.2f}"] for name, value in seconds.items()]
    print(f"\nWidths {g_width} and {d_width}, batch {BATCH}, {D_STEPS} D steps\n")
    print(markdown_table(["networks", "s an iteration", "speed-up"], rows), flush=True)


def trainer_seconds(settings: list[str], iterations: int, warm_up: int) -> list[float]:
    """The times from the end of one iteration of train.py to the end of the next. It draws no grids."""
    ends = []
    step = GAN.training_step

    def timed(gan: GAN, batch: list[torch.Tensor]) -> None:
        step(gan, batch)
        if gan.between_iterations:
            ends.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as folder:
        arguments = ["train.py", "data=digits", f"batch_size={BATCH}", "metrics=none", "trainer.accelerator=cpu"]
        arguments += [*settings, f"iterations={warm_up + iterations}", f"out_dir={folder}"]
        with (
            mock.patch.object(sys, "argv", arguments),
            mock.patch.object(GAN, "training_step", timed),
            mock.patch.object(Evaluation, "is_due", return_value=False),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            cli.train()
    return [later - earlier for earlier, later in itertools.pairwise(ends[warm_up - 1 :])]


def print_overhead_table(rounds: int, iterations: int) -> None:
    """Time train.py against a bare loop, on networks so small that the difference shows."""
    bare = bare_iteration(Generator(16), Discriminator(16), d_steps=2, one_pass=True)
    bare()
    in_loop = []
    in_trainer = []
    for _ in range(rounds):
        start = time.perf_counter()
        for _ in range(iterations):
            bare()
        in_loop.append((time.perf_counter() - start) / iterations)
        in_trainer.append(statistics.mean(trainer_seconds(["model=small", "d_steps=2"], iterations, warm_up=3)))

    loop = statistics.median(in_loop)
    trainer = statistics.median(in_trainer)
    rows = [["bare loop", f"{loop * 1e3:.1f}", "1.00"], ["train.py", f"{trainer * 1e3:.1f}", f"{trainer / loop:.2f}"]]
    print(f"\nmodel=small, batch {BATCH}, 2 D steps\n")
    print(markdown_table(["loop", "ms an iteration", "× bare loop"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--width-divisor", type=int, default=1, help="narrow the paper's networks by this")
    parser.add_argument("--iterations", type=int, default=100, help="of train.py, in each round")
    options = parser.parse_args()
    print(machine())
    print_networks_table(options.rounds, G_WIDTH // options.width_divisor, D_WIDTH // options.width_divisor)
    print_overhead_table(options.rounds, options.iterations)


if __name__ == "__main__":
    main()
