"""Time and memory of one optimizer step, beside Adam and a wrapper that clones the weights.

Usage: python -m scripts.benchmarks.bench_optimizer [--model generator] [--against CHECKOUT]
"""

import argparse
import importlib
import itertools
import os
import sys
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from fogda_torch import FOGDAVI
from fogda_torch.gan import Discriminator, Generator
from scripts.benchmarks._timing import interleaved_medians, machine

ADAM = {"lr": 1e-4, "betas": (0.0, 0.9)}
LARGE_MODEL_BYTES = 1e8  # beyond which fewer steps are timed


class CloningWrapper:
    """fOGDA as one would first write it: clone the weights, let Adam step, combine out of place."""

    def __init__(self, params: list[Tensor]) -> None:
        self.params = params
        self.adam = torch.optim.Adam(params, **ADAM)
        self.state = self.adam.state

    @torch.no_grad()
    def step(self, theta: float = 100 / 101) -> None:
        before = [param.clone() for param in self.params]
        self.adam.step()
        for param, w in zip(self.params, before):
            state = self.state[param]
            u = w - param
            z = w - (2 - theta) * (u - state.get("u", u))
            param.copy_(z + (1 - theta) * (z - state.get("z", w)) - theta * u)
            state.update(z=z, u=u)


OPTIMIZERS: dict[str, Callable] = {
    "Adam": lambda params: torch.optim.Adam(params, **ADAM),
    "Adam, fused": lambda params: torch.optim.Adam(params, fused=True, **ADAM),
    "cloning wrapper": CloningWrapper,
    "FOGDAVI": FOGDAVI,
    "FOGDAVI, capturable": lambda params: FOGDAVI(params, capturable=True),
    "FOGDAVI, compiled": lambda params: FOGDAVI(params, compile=True),
    "FOGDAVI(fused Adam)": lambda params: FOGDAVI(torch.optim.Adam(params, fused=True, **ADAM)),
}
MODELS = {
    "generator": Generator,
    "discriminator": Discriminator,
    "ten times the generator": lambda: Generator(width=848),
}


def peak_scratch(step: Callable[[], None]) -> int:
    """The most bytes that one step holds beyond what was allocated before it."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        step()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    changes = [event.nbytes() for event in events]  # negative where memory is freed
    return max(itertools.accumulate(changes, initial=0))


def with_gradients(model: torch.nn.Module) -> list[Tensor]:
    """The model's parameters, each with a random gradient."""
    params: list[Tensor] = list(model.parameters())
    for param in params:
        param.grad = torch.randn_like(param)
    return params


def state_bytes(optimizer: torch.optim.Optimizer) -> int:
    total = 0
    for state in optimizer.state.values():
        total += sum(value.nbytes for value in state.values() if torch.is_tensor(value))
    return total


def print_table(title: str) -> None:
    """Measure every optimizer on the model of that title."""
    build = MODELS[title]
    optimizers = {name: make(with_gradients(build())) for name, make in OPTIMIZERS.items()}
    params = list(build().parameters())
    count = sum(param.numel() for param in params)
    size = sum(param.nbytes for param in params)
    steps = {name: optimizer.step for name, optimizer in optimizers.items()}
    seconds = interleaved_medians(steps, rounds=15, calls=4 if size > LARGE_MODEL_BYTES else 20)

    print(f"\n{title}, {count / 1e6:.1f} M parameters; memory in copies of the parameters\n")
    print("| optimizer | ms | × Adam | × fused Adam | state | peak |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, optimizer in optimizers.items():
        state = state_bytes(optimizer)
        peak = state + peak_scratch(optimizer.step)
        print(
            f"| {name} | {seconds[name] * 1e3:.2f} | {seconds[name] / seconds['Adam']:.2f} "
            f"| {seconds[name] / seconds['Adam, fused']:.2f} | {state / size:.1f} | {peak / size:.2f} |",
            flush=True,
        )


def fogdavi_of(checkout: Path) -> type:
    """The class as another checkout has it. The modules of this one are put back afterwards."""

    def take_modules() -> dict:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith("fogda_torch")}

    ours = take_modules()
    sys.path.insert(0, str(checkout))
    try:
        return importlib.import_module("fogda_torch.optim").FOGDAVI
    finally:
        sys.path.pop(0)
        take_modules()
        sys.modules.update(ours)


def print_comparison(titles: list[str], checkout: Path) -> None:
    """Time this checkout's step and another's in turns."""
    kinds = {"here": FOGDAVI, "there": fogdavi_of(checkout)}
    print("\n| model | optimizer | ms here | ms there | here ÷ there |\n|---|---|--:|--:|--:|")
    for title, wraps in itertools.product(titles, (False, True)):
        steps = {}
        for name, kind in kinds.items():
            params = with_gradients(MODELS[title]())
            steps[name] = kind(torch.optim.Adam(params, fused=True, **ADAM) if wraps else params).step
        here, there = interleaved_medians(steps, rounds=60, calls=3).values()
        name = "FOGDAVI(fused Adam)" if wraps else "FOGDAVI"
        print(f"| {title} | {name} | {here * 1e3:.2f} | {there * 1e3:.2f} | {here / there:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", choices=MODELS, help="time this one alone")
    parser.add_argument("--against", type=Path, help="compare the step with that of this checkout instead")
    options = parser.parse_args()
    # The profiler's backend would log each start and stop into the tables.
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    print(machine())
    titles = [options.model] if options.model else list(MODELS)
    if options.against:
        print_comparison(titles, options.against)
        return
    for title in titles:
        print_table(title)


if __name__ == "__main__":
    main()
