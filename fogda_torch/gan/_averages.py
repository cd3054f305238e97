"""The averages of one generator's weights. The callback that asks for them is in `_averaging.py`."""

import warnings
from collections.abc import Collection, Iterable, Mapping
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

    Only the parameters that train, or have trained, are averaged: a frozen one is its own average. The averages are
    float64, since in float32 an update of 1/500,000 of a small difference is rounded away.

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
        self._params: Weights = {}  # those of its parameters that are averaged
        self._flat: dict[str, Tensor] = {}  # the memory of which `means` are views
        self._left_at: str | None = None  # the fingerprint of the weights at the end of the last fit

    def belong_to(self, generator: nn.Module) -> bool:
        """Whether these are the generator's averages. Loaded ones belong to any generator that has their shapes."""
        if self._generator is not None:
            return self._generator is generator
        shapes = set(_layout(dict(generator.named_parameters())))
        return all(shapes.issuperset(_layout(mean)) for mean in self.means.values())

    def is_kept_for(self, generator: nn.Module) -> bool:
        """Whether they were last started for this very generator."""
        return self._generator is generator

    def of(self, kind: str, params: Mapping[str, Tensor]) -> Weights:
        """One kind of average for all of these parameters. One that is not averaged is returned as it is."""
        mean = dict(zip(_layout(self.means[kind]), self.means[kind].values()))
        return {name: mean.get(key, params[name]) for name, key in zip(params, _layout(params))}

    def whole(self, generator: nn.Module) -> dict[str, Weights]:
        """Each kind of average for all of the generator's parameters. The kinds share one copy of the frozen ones."""
        averaged = {key for mean in self.means.values() for key in _layout(mean)}
        params: Weights = dict(generator.named_parameters())
        for name, key in zip(params, _layout(params)):
            if key not in averaged:
                params[name] = _flattened([params[name]]).view(params[name].shape)
        return {kind: self.of(kind, params) for kind in self.means}

    def start(self, generator: nn.Module, with_slow: bool) -> None:
        """Get ready for a fit: put the averages on the generator's device, and begin those that are missing."""
        if not self.belong_to(generator):
            warnings.warn(
                "the averages were those of another generator, so they start again", FogdaWarning, stacklevel=1
            )
            self.load_state_dict({"counts": {}, "means": {}})
        if self._left_at is not None and self._left_at != fingerprint(generator.parameters()):
            warnings.warn(
                "the generator's weights have changed since the last fit, and its averages continue from the earlier "
                "ones; to start them again, make a new module and a new Averaging",
                FogdaWarning,
                stacklevel=1,
            )
        self._generator = generator
        self._left_at = None

        # A loaded state may hold frozen parameters too. Those that differ from their averages have trained before.
        params: Weights = dict(generator.named_parameters())
        earlier = [self.of(kind, params) for kind in self.means]
        self._params = {
            name: param
            for name, param in params.items()
            if param.requires_grad or any(_differs(mean[name], param) for mean in earlier)
        }
        self._allocate(["uniform", "ema", "ema_slow"] if with_slow else ["uniform", "ema"], params)

    def follow(self, generator: nn.Module) -> None:
        """Follow parameters that were unfrozen, added or removed during the fit. Call this before they move."""
        if self._generator is None:
            return
        self._generator = generator
        params: Weights = dict(generator.named_parameters())
        self._params = {name: param for name, param in params.items() if param.requires_grad or name in self._params}
        if _layout(self._params) != _layout(self.means["uniform"]):
            self._allocate(list(self.means), params)

    def _allocate(self, kinds: list[str], all_params: Weights) -> None:
        """Lay the averages out for `_params`. A parameter that has none yet starts from its present value."""
        present = set(_layout(all_params))
        lost = [name for name, shape in _layout(self.means.get("uniform", {})) if (name, shape) not in present]
        if lost:
            warnings.warn(
                f"the generator's parameter {lost[0]} has been removed, renamed or resized, so its averages are "
                "dropped; a parameter that replaces it is averaged from its present value",
                FogdaWarning,
                stacklevel=1,
            )
        earlier = {kind: self.of(kind, self._params) for kind in kinds if kind in self.means}
        self._flat = {kind: _flattened(self._params.values()) for kind in kinds}
        self.means = {kind: _named(self._flat[kind], self._params) for kind in kinds}
        self.counts = {kind: self.counts.get(kind, 0) for kind in kinds}
        for kind, values in earlier.items():
            for name, view in self.means[kind].items():
                view.copy_(values[name].detach())

    def update(self, synced: Collection[Tensor]) -> None:
        """Update the averages after an iteration. `synced` are those that lookahead has set to its slow weights."""
        if self._generator is None:
            return
        weights = _flattened(self._params.values())
        slow = [name for name, param in self._params.items() if param in synced] if synced else []
        for kind, mean in self._flat.items():
            if kind == "ema_slow" and not slow:
                continue
            self.counts[kind] += 1
            if kind != "ema_slow" or len(slow) == len(self._params):
                mean.lerp_(weights, self._weight_of_newest(kind))
            else:
                # The generator's parameters are in lookahead groups with different periods.
                by_name = _named(weights, self._params)
                for name in slow:
                    self.means[kind][name].lerp_(by_name[name], self._weight_of_newest(kind))

    def _weight_of_newest(self, kind: str) -> float:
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
        self._params = {}
        self._flat = {}
        self._left_at = None


def _layout(weights: Mapping[str, Tensor]) -> list[tuple[str, torch.Size]]:
    """The name and the shape by which each tensor is matched with its average."""
    return [(uncompiled_name(name), value.shape) for name, value in weights.items()]


def _differs(mean: Tensor, param: Tensor) -> bool:
    """Whether the average differs from the parameter. This is a host sync."""
    return mean is not param and not torch.equal(mean, param.detach().to(mean.device).to(mean.dtype))


def _flattened(params: Iterable[Tensor]) -> Tensor:
    """A copy of the parameters as one vector, in float64."""
    flat = torch.cat([param.detach().flatten() for param in params] or [torch.zeros(0, device="cpu")])
    if flat.is_mps:
        # Apple's GPUs have no float64, so there the host waits for the weights at each iteration.
        flat = flat.cpu()
    return flat.to(torch.promote_types(flat.dtype, torch.float64))


def _named(flat: Tensor, params: Weights) -> Weights:
    """Views of that vector, with the names and shapes of the parameters."""
    parts = flat.split([param.numel() for param in params.values()] or [0])
    return {name: part.view(param.shape) for (name, param), part in zip(params.items(), parts)}
