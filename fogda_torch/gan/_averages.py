"""The averages of one generator's weights."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import FogdaWarning
from fogda_torch._disk.storage import fingerprint
from fogda_torch.gan._copies import uncompiled_name

Weights = dict[str, Tensor]  # by parameter name

_PAPERS_DECAY = 0.9999


class Averages:
    """The running averages of a generator's weights. `Averaging` gives their formulas.

    They are float64: in float32 a step of 1/500,000 of a small difference is rounded away.

    Attributes:
        means: each kind of average. There is none until `start`.
        counts: the updates that each has had.
        decay: the EMA's, or `None` for one that grows with the count.
        slow_decay: that of `ema_slow`, if it is another.
    """

    def __init__(self) -> None:
        self.means: dict[str, Weights] = {}
        self.counts: dict[str, int] = {}
        self.decay: float | None = None
        self.slow_decay: float | None = None
        self._generator: nn.Module | None = None
        self._flat: dict[str, Tensor] = {}  # the memory of which `means` are views
        self._left_at: str | None = None  # the fingerprint of the weights at the end of the last fit

    def belong_to(self, generator: nn.Module) -> bool:
        """Whether these are the generator's averages. Loaded ones belong to any generator that has their shapes."""
        if self._generator is not None and self._generator is not generator:
            return False
        params = dict(generator.named_parameters())
        return all(_shapes(mean) == _shapes(params) for mean in self.means.values())

    def is_kept_for(self, generator: nn.Module) -> bool:
        """Whether they were last started for this very generator."""
        return self._generator is generator

    def start(self, generator: nn.Module, with_slow: bool) -> None:
        """Get ready for a fit: put the averages where the generator is, and begin those that are missing."""
        if not self.belong_to(generator):
            warnings.warn(
                "the averages were those of another generator, so they start again", FogdaWarning, stacklevel=1
            )
            self.load_state_dict({"counts": {}, "means": {}})
        if self._left_at is not None and self._left_at != fingerprint(generator.parameters()):
            warnings.warn(
                "the generator's weights have changed since the last fit, and its averages go on from the earlier "
                "ones; to start them again, make a new module and a new Averaging",
                FogdaWarning,
                stacklevel=1,
            )
        self._generator = generator
        self._left_at = None

        earlier = self.means
        kinds = ("uniform", "ema", "ema_slow") if with_slow else ("uniform", "ema")
        self._flat = {kind: _flattened(generator) for kind in kinds}
        self.means = {kind: _named(self._flat[kind], generator) for kind in kinds}
        self.counts = {kind: self.counts.get(kind, 0) for kind in kinds}
        for kind in earlier.keys() & self.means.keys():
            stored = {uncompiled_name(name): value for name, value in earlier[kind].items()}
            for name, view in self.means[kind].items():
                view.copy_(stored[uncompiled_name(name)])

    def update(self, at_slow_weights: bool) -> None:
        """Take in the weights after an iteration. Just after lookahead's sync they are the slow weights."""
        if self._generator is None:
            return
        weights = _flattened(self._generator)
        for kind, mean in self._flat.items():
            if kind != "ema_slow" or at_slow_weights:
                self.counts[kind] += 1
                mean.lerp_(weights, self._share_of_newest(kind))

    def _share_of_newest(self, kind: str) -> float:
        count = self.counts[kind]
        if kind == "uniform":
            return 1 / count
        if kind == "ema_slow" and self.slow_decay is not None:
            return 1 - self.slow_decay
        if self.decay is None:
            growing_decay = (1 + count) / (10 + count)
            return 1 - min(growing_decay, _PAPERS_DECAY)
        return 1 - self.decay

    def note_end_of_fit(self) -> None:
        if self._generator is not None:
            self._left_at = fingerprint(self._generator.parameters())

    def state_dict(self) -> dict[str, Any]:
        return {"counts": dict(self.counts), "means": dict(self.means)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.counts = dict(state["counts"])
        self.means = dict(state["means"])
        self._generator = None
        self._flat = {}
        self._left_at = None


def _shapes(weights: dict[str, Any]) -> dict[str, torch.Size]:
    return {uncompiled_name(name): value.shape for name, value in weights.items()}


def _flattened(network: nn.Module) -> Tensor:
    """A copy of all the network's parameters as one vector, in float64."""
    flat = torch.cat([param.detach().flatten() for param in network.parameters()])
    if flat.is_mps:
        # Apple's GPUs have no float64, so there the host waits for the weights at each iteration.
        flat = flat.cpu()
    return flat.to(torch.promote_types(flat.dtype, torch.float64))


def _named(flat: Tensor, network: nn.Module) -> Weights:
    """Views of that vector, with the names and shapes of the parameters."""
    parts = flat.split([param.numel() for param in network.parameters()])
    return {name: part.view(param.shape) for (name, param), part in zip(network.named_parameters(), parts)}
