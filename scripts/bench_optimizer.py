"""Time and memory of one optimizer step, beside Adam and a wrapper that clones the weights.

Usage: python -m scripts.bench_optimizer
"""

import itertools
import os
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from fogda_torch import FOGDAVI
from fogda_torch.gan import Discriminator, Generator
from scripts._timing import interleaved_medians, machine

ADAM = {"lr": 1e-4, "betas": (0.0, 0.9)}


class CloningWrapper:
    """fOGDA as one would first write it: clone the weights, let Adam step, combine out of place."""

    def __init__(self, params: list[Tensor]) -> None:
        self.params, self.adam = params, torch.optim.Adam(params, **ADAM)
        self.state = self.adam.state

    @torch.no_grad()
    def step(self, theta: float = 100 / 101) -> None:
        before = [param.clone() for param in self.params]
        self.adam.step()
        for param, w in zip(self.params, before):
            state, u = self.state[param], w - param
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
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as run:
        step()
    events = [event for event in run.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = (event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
    return max(itertools.accumulate(changes, initial=0))


class Operations(TorchDispatchMode):
    """Collects the names of the operations on tensors that are dispatched inside it."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_dispatch__(
        self, function: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if not str(function).startswith("profiler"):
            self.names.append(str(function))
        return function(*args, **(kwargs or {}))


def operations(step: Callable[[], None]) -> list[str]:
    with Operations() as seen:
        step()
    return seen.names


def main() -> None:
    # The profiler's backend would log each start and stop into the tables.
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    print(machine())
    for title, build in MODELS.items():
        optimizers = {}
        for name, make in OPTIMIZERS.items():
            params = list(build().parameters())
            for param in params:
                param.grad = torch.randn_like(param)
            optimizers[name] = make(params)
        size = sum(param.nbytes for param in params)
        steps = {name: optimizer.step for name, optimizer in optimizers.items()}
        seconds = interleaved_medians(steps, rounds=15, calls=4 if size > 1e8 else 20)
        print(f"\n{title}, {size / 4e6:.1f} M parameters; memory in copies of the parameters\n")
        print("| optimizer | ms | × Adam | × fused Adam | operations | state | peak |\n|---|--:|--:|--:|--:|--:|--:|")
        for name, optimizer in optimizers.items():
            values = [value for state in optimizer.state.values() for value in state.values()]
            held = sum(value.nbytes for value in values if torch.is_tensor(value))
            count = "–" if "compiled" in name else len(operations(steps[name]))
            print(
                f"| {name} | {seconds[name] * 1e3:.2f} | {seconds[name] / seconds['Adam']:.2f} "
                f"| {seconds[name] / seconds['Adam, fused']:.2f} | {count} | {held / size:.1f} "
                f"| {(held + peak_scratch(steps[name])) / size:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
