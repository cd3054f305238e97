"""The `${fogda.…}` OmegaConf resolvers, with which a preset adapts to the run's length, data and optimizer."""

from collections.abc import Mapping
from decimal import Decimal

from omegaconf import OmegaConf

from fogda_torch._common.checks import number, whole

_PAPERS_LR = 2e-4  # for LA-GDA


def register_resolvers() -> None:
    """Register the resolvers. It may be called more than once."""
    OmegaConf.register_new_resolver("fogda.equals", _equals, replace=True)
    OmegaConf.register_new_resolver("fogda.part", _part, replace=True)
    OmegaConf.register_new_resolver("fogda.decay", _decay, replace=True)
    OmegaConf.register_new_resolver("fogda.rate_times", _scaled_lr, replace=True)
    OmegaConf.register_new_resolver("fogda.choose", _choose, replace=True)
    OmegaConf.register_new_resolver("fogda.recommended_rate", _recommended_lr, replace=True)
    OmegaConf.register_new_resolver("fogda.if_narrow", _if_narrow, replace=True)


def _equals(a: object, b: object) -> bool:
    return a == b


def _part(iterations: object, parts: float) -> int:
    """`iterations / parts`, rounded, and at least 1."""
    return max(1, round(_length(iterations) / parts))


def _decay(iterations: object, spans: float, period: object = 1) -> float:
    """The decay of an EMA that is updated every `period` iterations, and averages over 1/`spans` of the run."""
    updates = max(_length(iterations) // whole("optimizer.lookahead_k", period), 1)
    return max(0, 1 - spans / updates)


def _scaled_lr(lr: object, factor: float) -> float:
    """`factor * lr` in decimal arithmetic, so that 3 times 1e-4 is exactly the 3e-4 that one would type."""
    value = number("lr", lr, above=0)
    return float(Decimal(str(factor)) * Decimal(str(value)))


def _choose(name: str, by_name: Mapping[str, object]) -> object:
    """The value for this name, or the one under `other`."""
    value = by_name.get(name, by_name["other"])
    # `--cfg job --resolve` stores the result in the config, which takes no plain list.
    return OmegaConf.create(value) if isinstance(value, list) else value


def _recommended_lr(model: str, g_width: object) -> float:
    """LA-GDA's learning rate for these networks. docs/study.md has the evidence for each."""
    tuned = 5.1e-3 if model == "dcgan" else 1e-3
    return _if_narrow(model, g_width, narrow=tuned, other=_PAPERS_LR)


def _if_narrow(model: str, width: object, narrow: float, other: float) -> float:
    """`narrow` for built-in networks of a generator's width up to 32, and `other` for all else."""
    return narrow if model != "custom" and whole("model.g_width", width) <= 32 else other


def _length(iterations: object) -> int:
    return whole("iterations", iterations)
