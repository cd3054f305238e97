"""Averages of the generator's weights."""

from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from fogda_torch._checks import InputError, number
from fogda_torch.gan._module import GAN, Weights, as_gan

_PAPERS_DECAY = 0.9999


class Averaging(Callback):
    """Keeps averages of the generator's weights, which `gan.snapshot(kind)` gives as a module.

    `uniform` is the mean over all iterations and `ema` the exponential moving average, from the initial
    weights on. With lookahead, `ema_slow` is that average of the slow weights, updated at each sync.
    They are float64: in float32 a step of 1/500,000 of a small difference is rounded away.

    Args:
        decay: the EMA's. By default it is (1 + t)/(10 + t) at update t, up to the paper's 0.9999, so that a
            run of any length forgets its start.
    """

    def __init__(self, decay: float | None = None) -> None:
        self._decay = None if decay is None else number("decay", decay, least=0, below=1)
        self._counts: dict[str, int] = {}
        self._means: dict[str, Weights] = {}
        self._flat: dict[str, Tensor] = {}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        gan = as_gan(pl_module, self)
        for kind in ("uniform", "ema", "ema_slow") if gan.lookahead else ("uniform", "ema"):
            self._flat[kind] = _flattened(gan.generator)
            views = _named(self._flat[kind], gan.generator)
            if kind in self._means:
                if {k: v.shape for k, v in self._means[kind].items()} != {k: v.shape for k, v in views.items()}:
                    raise InputError("this Averaging holds the weights of another generator; make a new one")
                torch._foreach_copy_(list(views.values()), [self._means[kind][name] for name in views])
            self._means[kind] = views
            self._counts.setdefault(kind, 0)
        # The GAN calls the update itself, so every callback sees current averages, wherever it is in the list.
        gan._attach_averages(self._means, self._update)

    def _update(self, gan: GAN) -> None:
        weights = _flattened(gan.generator)
        for kind, mean in self._flat.items():
            # Just after a sync the weights are the slow weights.
            if kind != "ema_slow" or (gan.lookahead and gan.iteration % gan.lookahead.defaults["k"] == 0):
                count = self._counts[kind] = self._counts[kind] + 1
                decay = min((1 + count) / (10 + count), _PAPERS_DECAY) if self._decay is None else self._decay
                mean.lerp_(weights, 1 / count if kind == "uniform" else 1 - decay)

    def state_dict(self) -> dict[str, Any]:
        return {"counts": dict(self._counts), "means": dict(self._means)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._counts, self._means = dict(state_dict["counts"]), dict(state_dict["means"])


def _flattened(network: nn.Module) -> Tensor:
    flat = torch.cat([param.detach().flatten() for param in network.parameters()])
    # Apple's GPUs have no float64.
    return (flat.cpu() if flat.is_mps else flat).to(torch.promote_types(flat.dtype, torch.float64))


def _named(flat: Tensor, network: nn.Module) -> Weights:
    parts = flat.split([param.numel() for param in network.parameters()])
    return {name: part.view(param.shape) for (name, param), part in zip(network.named_parameters(), parts)}
