"""A run's settings as plain, checked values. Their defaults are in `configs/`.

Nothing here imports torch, so a mistake is named at once.
"""

import dataclasses
import difflib
import functools
import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fogda_torch._common.checks import InputError, number, whole
from fogda_torch._common.checks import one_of as _one_of
from fogda_torch.gan.internal import SCHEDULES
from fogda_torch.metrics.internal import EXTRACTORS, EXTRAS, FEWEST_SAMPLES


def _setting(check: Callable[..., Any], **arguments: Any) -> Any:
    return field(metadata={"check": partial(check, **arguments)})


_switch = partial(_one_of, options=(True, False))


def _text(name: str, value: Any) -> str | None:
    return None if value is None else str(value)


def _location(name: str, value: Any) -> str | None:
    """A URL, or a path made absolute so that a resumed run finds it from any folder."""
    if value is None or "://" in str(value):
        return value
    return os.path.abspath(os.path.expanduser(str(value)))


def _pair(name: str, value: Any, optional: bool = False, **bounds: Any) -> list[float] | None:
    if value is None and optional:
        return None
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{name} must be two numbers in brackets, such as [0,0.9]; got {value!r}")
    return [number(f"each of {name}", entry, **bounds) for entry in value]


def _optional_whole(name: str, value: Any) -> int | None:
    return None if value is None else whole(name, value)


def _optional_number(name: str, value: Any, **bounds: Any) -> float | None:
    return None if value is None else number(name, value, **bounds)


def _rising_pair(name: str, value: Any) -> list[float]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{name} must be two numbers in brackets, such as [0,1]; got {value!r}")
    low = number(f"the start of {name}", value[0])
    return [low, number(f"the end of {name}", value[1], above=low)]


def _length_or_shape(name: str, value: Any) -> int | list[int]:
    if isinstance(value, list) and value:
        return [whole(f"each of {name}", size) for size in value]
    return whole(name, value)


def _words(name: str, value: Any, options: Collection[str] | None = None) -> list[str]:
    words = list(dict.fromkeys(map(str, value if isinstance(value, list) else [] if value is None else [value])))
    return [_one_of(f"each of {name}", word, options or words) for word in words]


def _mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} is a group of settings; set one of them, as in {name}.KEY=VALUE")
    return dict(value)


def _section(name: str, value: Any, kind: type) -> Any:
    values, prefix = _mapping(name, value), f"{name}." if name else ""
    checks = {entry.name: entry.metadata["check"] for entry in dataclasses.fields(kind)}
    for key in sorted(values.keys() - checks.keys()):
        raise unknown_setting(prefix + key, [prefix + known for known in checks])
    for key in sorted(checks.keys() - values.keys()):
        raise InputError(f"the setting {prefix}{key} is missing; give it a value instead of deleting it")
    return kind(**{key: check(prefix + key, values[key]) for key, check in checks.items()})


def unknown_setting(key: str, known: Collection[str]) -> InputError:
    close = difflib.get_close_matches(key, known, n=1) or [k for k in known if k.endswith(f".{key}")]
    return InputError(f"there is no setting {key}; " + (f"did you mean {close[0]}?" if close else "see --help"))


@dataclass(frozen=True)
class OptimizerSettings:
    name: str = _setting(_text)
    player: str = _setting(_text)
    betas: list[float] = _setting(_pair, least=0, below=1)
    lookahead: bool = _setting(_switch)
    lookahead_k: int = _setting(whole)
    lookahead_alpha: float = _setting(number, above=0, most=1)
    lookahead_outer_k: int | None = _setting(_optional_whole)


@dataclass(frozen=True)
class LossSettings:
    name: str = _setting(_text)
    r1: float = _setting(number, least=0)
    r2: float = _setting(number, least=0)
    gp: float = _setting(number, least=0)


@dataclass(frozen=True)
class DataSettings:
    name: str = _setting(_text)
    path: str | None = _setting(_location)
    size: int = _setting(_one_of, options=(32, 64, 128, 256))
    range: list[float] | None = _setting(_pair, optional=True)
    skip_unreadable: bool = _setting(_switch)
    decoder: int = _setting(_one_of, options=(1, 2))


@dataclass(frozen=True)
class ModelSettings:
    name: str = _setting(_text)
    g_width: int | None = _setting(_optional_whole)
    d_width: int | None = _setting(_optional_whole)
    latent_dim: int | list[int] = _setting(_length_or_shape)
    generator: dict[str, Any] = _setting(_mapping)
    discriminator: dict[str, Any] = _setting(_mapping)

    @property
    def latent_size(self) -> int:
        return math.prod(self.latent_dim) if isinstance(self.latent_dim, list) else self.latent_dim

    @property
    def classes(self) -> dict[str, str]:
        """The user's classes that a custom model names, by their settings."""
        nodes = {"generator": self.generator, "discriminator": self.discriminator}
        return {f"model.{key}._target_": str(n["_target_"]) for key, n in nodes.items() if n.get("_target_")}


@dataclass(frozen=True)
class MetricsSettings:
    name: str = _setting(_one_of, options=(*EXTRACTORS, "none"))
    extra: list[str] = _setting(_words, options=EXTRAS)
    every: int = _setting(whole)
    samples: int = _setting(whole, least=FEWEST_SAMPLES)
    batch_size: int = _setting(whole)
    weights: str | None = _setting(_location)
    last_iterate: bool = _setting(_switch)


@dataclass(frozen=True)
class Settings:
    iterations: int = _setting(whole)
    batch_size: int = _setting(whole)
    d_steps: int = _setting(whole)
    accumulate: int = _setting(whole)
    clip: float | None = _setting(_optional_number, above=0)
    seed: int = _setting(whole, least=0)
    alpha: float = _setting(number, above=2, infinite=True)
    n: int = _setting(whole)
    lr: float = _setting(number, above=0)
    lr_g: float = _setting(number, above=0)
    lr_d: float = _setting(number, above=0)
    schedule: str = _setting(_one_of, options=SCHEDULES)
    decay_start: float = _setting(number, least=0, below=1)
    ema_decay: float = _setting(number, least=0, below=1)
    ema_slow_decay: float | None = _setting(_optional_number, least=0, below=1)
    conditional: bool = _setting(_switch)
    augment: list[str] = _setting(_words)
    sample_range: list[float] = _setting(_rising_pair)
    init_from: str | None = _setting(_location)
    compile: bool = _setting(_switch)
    checkpoint_every: int = _setting(whole)
    log_every: int = _setting(whole)
    logger: str = _setting(_one_of, options=("tensorboard", "wandb", "mlflow"))
    preset: str | None = _setting(_text)
    optimizer: OptimizerSettings = _setting(_section, kind=OptimizerSettings)
    loss: LossSettings = _setting(_section, kind=LossSettings)
    data: DataSettings = _setting(_section, kind=DataSettings)
    model: ModelSettings = _setting(_section, kind=ModelSettings)
    metrics: MetricsSettings = _setting(_section, kind=MetricsSettings)
    trainer: dict[str, Any] = _setting(_mapping)

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> "Settings":
        return _section("", values, cls)

    @property
    def black_and_white(self) -> tuple[float, float]:
        return self.sample_range[0], self.sample_range[1]

    def plain(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def flat(self) -> dict[str, Any]:
        return flattened(self.plain())

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        """These settings with others, by dotted key, put in."""
        values = self.plain()
        for key, value in changes.items():
            *sections, name = key.split(".")
            functools.reduce(lambda node, section: node.setdefault(section, {}), sections, values)[name] = value
        return Settings.parse(values)


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """{"data": {"size": 32}} → {"data.size": 32}."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat
