"""The fraction of one of the paper's iterations that pytorch_optimizer's SOAP takes, beside Adam.

Usage: python -m scripts.benchmarks.bench_soap [--rounds 3] [--width-divisor 1]
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import nn
from torch.optim import Optimizer

from fogda_torch import FOGDAVI
from fogda_torch.gan import GAN, Discriminator, Generator
from fogda_torch.report._markdown import markdown_table
from scripts.benchmarks._timing import interleaved_medians, machine
from scripts.benchmarks.bench_training import D_STEPS, D_WIDTH, G_WIDTH
from scripts.experiments.recipe_trials import SOAP_PERIOD, soap

BATCH = 128
OPTIMIZERS: dict[str, Callable[[Iterator[nn.Parameter]], Optimizer]] = {
    "Adam": partial(torch.optim.Adam, lr=1e-4, betas=(0.0, 0.9)),
    "FOGDAVI": FOGDAVI,
    "SOAP": partial(soap, lr=1e-4, beta1=0.0),
    "FOGDAVI(SOAP)": lambda params: FOGDAVI(soap(params, lr=1e-4, beta1=0.5)),
}


def gradients_of_one_iteration(gan: GAN, real: torch.Tensor) -> None:
    for _ in range(D_STEPS):
        gan.discriminator_loss(real).backward()
    gan.discriminator.requires_grad_(False)
    gan.generator_loss(real).backward()
    gan.discriminator.requires_grad_(True)


def steps_of_one_period(optimizer: Optimizer) -> None:
    """So many steps that SOAP updates its eigenbases once. That step is far slower than the others."""
    for _ in range(SOAP_PERIOD):
        optimizer.step()


def with_random_gradients(network: nn.Module) -> Iterator[nn.Parameter]:
    """Copies of the parameters, so that no optimizer moves the network that is timed."""
    for param in network.parameters():
        copy = nn.Parameter(param.detach().clone())
        copy.grad = torch.randn_like(copy)
        yield copy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--width-divisor", type=int, default=1, help="narrow the paper's networks by this")
    options = parser.parse_args()
    gan = GAN(Generator(G_WIDTH // options.width_divisor), Discriminator(D_WIDTH // options.width_divisor))

    jobs = {"gradients": partial(gradients_of_one_iteration, gan, torch.rand(BATCH, 3, 32, 32) * 2 - 1)}
    for name, make in OPTIMIZERS.items():
        jobs[f"{name} G"] = partial(steps_of_one_period, make(with_random_gradients(gan.generator)))
        jobs[f"{name} D"] = partial(steps_of_one_period, make(with_random_gradients(gan.discriminator)))
    seconds = interleaved_medians(jobs, options.rounds, warm_up=1)

    rows = []
    for name in OPTIMIZERS:
        g_step, d_step = (seconds[f"{name} {player}"] / SOAP_PERIOD for player in "GD")
        steps = g_step + D_STEPS * d_step
        fraction = steps / (steps + seconds["gradients"])
        rows.append([name, f"{1000 * g_step:.1f}", f"{1000 * d_step:.1f}", f"{fraction:.1%}"])
    print(f"{machine()}\n\nThe gradients of an iteration take {seconds['gradients']:.3g} s\n")
    print(markdown_table(["optimizer", "generator's step, ms", "discriminator's step, ms", "of an iteration"], rows))


if __name__ == "__main__":
    main()
