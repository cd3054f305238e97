"""Random numbers as a function of a seed, a purpose and a count.

No generator's state carries over from one step to the next, so nothing else in the process can disturb a
run, and a checkpoint's seed and iteration are its whole random state and data position.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch

CPU = torch.device("cpu")
_SEED_BYTES = 7  # of torch's 8, which leaves room to add any count


def derived_seed(seed: int, purpose: str, count: int = 0) -> int:
    """The `count`-th seed of a run for one purpose. Those of other runs and purposes are unrelated to it."""
    digest = hashlib.sha256(f"{seed} {purpose}".encode()).digest()
    return int.from_bytes(digest[:_SEED_BYTES], "big") + count


def seeded_generator(seed: int, purpose: str, count: int = 0) -> torch.Generator:
    """The `count`-th random generator of a run for one purpose. It is the CPU's, so every device gets the same."""
    return torch.Generator(CPU).manual_seed(derived_seed(seed, purpose, count))


@contextmanager
def reseeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Inside the block torch's global generators, which dropout uses, start from `seed`. Then they are restored."""
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        elif device.type != "cpu":
            torch.get_device_module(device).manual_seed(seed)
        yield


def random_state(device: torch.device) -> torch.Tensor:
    """The state of the global generators that `reseeded` covers."""
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.cat([torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)])
