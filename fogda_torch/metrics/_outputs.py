"""A generator's outputs for the user's `inputs`, computed without changing the training's random state."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import full_float32
from fogda_torch._common.seeding import derived_seed, reseeded
from fogda_torch._disk.storage import fingerprint
from fogda_torch.gan import Adversarial
from fogda_torch.gan.internal import described, pl, ranks_of

Generate = Callable[[Any, Any], Tensor]


class Outputs:
    """`Scoring`'s arguments `inputs` and `generate`.

    Args:
        inputs: batches that can be read again and again, or one tensor.
        generate: from a snapshot of the generator and a batch to the samples. By default it calls the snapshot.
        most: at most this many samples are generated.
        batch_size: that of the batches into which one tensor is split.
    """

    def __init__(self, inputs: Iterable[object], generate: Generate | None, most: int | None, batch_size: int) -> None:
        if not isinstance(inputs, Iterable) or isinstance(inputs, Iterator | Mapping | str):
            raise InputError(
                "inputs are read again at each scoring, so they must be a DataLoader, a list of batches or a tensor; "
                f"got {described(inputs)}"
            )
        if generate is not None and not callable(generate):
            raise InputError(f"generate must be a function of the generator and a batch; got {described(generate)}")
        self._inputs = inputs.split(batch_size) if isinstance(inputs, Tensor) else inputs
        self._generate = generate
        self._most = most

    def check_apart_from_training(self, trainer: pl.Trainer) -> None:
        """Refuse the training loader, if reading it here would restart its workers in the middle of an epoch."""
        if self._inputs is trainer.train_dataloader and getattr(self._inputs, "persistent_workers", False):
            raise InputError(
                "inputs is the training loader, whose persistent workers cannot serve both; make a second DataLoader "
                "of the same dataset"
            )

    @contextmanager
    def in_fixed_order(self, device: torch.device) -> Iterator[None]:
        """As `own_randomness`, and also for the generators of a loader, which the training loader may share."""
        sampler = getattr(getattr(self._inputs, "batch_sampler", None), "sampler", None)
        owners = (self._inputs, getattr(self._inputs, "sampler", None), sampler)
        with own_randomness(device), ExitStack() as at_exit:
            for generator in {getattr(owner, "generator", None) for owner in owners}:
                if isinstance(generator, torch.Generator):
                    at_exit.callback(generator.set_state, generator.get_state())
                    generator.manual_seed(0)
            yield

    def of(self, generator: nn.Module, module: Adversarial) -> Iterator[tuple[int, Tensor]]:
        """This rank's batches of samples, each after its position. All ranks must call this, inside `in_fixed_order`.

        Every rank reads all of the inputs and takes its turn, so the samples do not depend on the number of ranks.
        """
        ranks = ranks_of(module)
        drawn = 0
        for position, batch in enumerate(self._inputs):
            if position == 0 and ranks.count > 1 and not ranks.agree(fingerprint(_tensors_in(batch))):
                raise InputError(
                    "the ranks read different inputs; give all of them the same loader, with no DistributedSampler, "
                    "since Scoring splits the batches among the ranks"
                )
            samples = None
            if position % ranks.count == ranks.index:
                samples = self._samples(generator, batch, position, module)
            if self._most is None:
                if samples is not None:
                    yield position, samples
                continue

            # Only the rank that has made a batch knows how many samples it has.
            size = ranks.max(0 if samples is None else len(samples))
            if samples is not None:
                yield position, samples[: self._most - drawn]
            drawn += size
            if drawn >= self._most:
                return

    @torch.no_grad()
    def _samples(self, generator: nn.Module, batch: object, position: int, module: Adversarial) -> Tensor:
        if self._generate is None and not isinstance(batch, Tensor):
            raise InputError(
                f"a batch of inputs is {described(batch)}, so say how the generator takes it, as in "
                "generate=lambda G, batch: G(batch[0])"
            )
        batch = module.trainer.precision_plugin.convert_input(batch)
        batch = pl.utilities.move_data_to_device(batch, module.device)
        with reseeded(derived_seed(module.seed, "scoring noise", position), module.device), full_float32(module.device):
            samples = generator(batch) if self._generate is None else self._generate(generator, batch)
        if not isinstance(samples, Tensor) or samples.ndim == 0:
            raise InputError(f"generate must return one tensor with a batch of samples; got {described(samples)}")
        return samples


@contextmanager
def own_randomness(device: torch.device) -> Iterator[None]:
    """Inside the block the global generators of torch, NumPy and Python start from one seed. Then they are restored.

    A loader's shuffling and a dataset's transforms use these, in training too.
    """
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    random.seed(0)
    np.random.seed(0)
    try:
        with reseeded(0, device):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _tensors_in(batch: object) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif isinstance(batch, Mapping | list | tuple):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _tensors_in(part)
