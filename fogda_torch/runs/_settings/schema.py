"""A run's settings as plain, checked values. Their defaults are in `configs/`.

Each field names its check. A check takes the setting's dotted key and the value that was given, and returns the value
in its stored form or raises `InputError`. Nothing here imports torch, so a mistake is named at once.
"""

import dataclasses
import difflib
import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fogda_torch._common.checks import InputError, number, one_of, whole
from fogda_torch.gan.internal import SCHEDULES
from fogda_torch.metrics.internal import EXTRACTORS, EXTRAS, MIN_SAMPLES


def _setting(check: Callable[..., Any], **arguments: Any) -> Any:
    """A field whose value is what `check(key, value, **arguments)` returns."""
    return field(metadata={"check": partial(check, **arguments)})


def _switch(key: str, value: Any) -> bool:
    return one_of(key, value, (True, False))


def _text(key: str, value: Any) -> str | None:
    return None if value is None else str(value)


def _location(key: str, value: Any) -> str | None:
    """A URL, or a path made absolute so that a resumed run finds it from any folder."""
    if value is None or "://" in str(value):
        return value
    return os.path.abspath(os.path.expanduser(str(value)))


def _pair(key: str, value: Any, **bounds: Any) -> list[float]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{key} must be two numbers in brackets, such as [0,0.9]; got {value!r}")
    return [number(f"each of {key}", entry, **bounds) for entry in value]


def _optional_pair(key: str, value: Any) -> list[float] | None:
    return None if value is None else _pair(key, value)


def _optional_whole(key: str, value: Any, **bounds: Any) -> int | None:
    return None if value is None else whole(key, value, **bounds)


def _optional_number(key: str, value: Any, **bounds: Any) -> float | None:
    return None if value is None else number(key, value, **bounds)


# The next two repeat the checks that `gan` makes of a range and of a latent's shape, because those import torch.


def _rising_pair(key: str, value: Any) -> list[float]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{key} must be two numbers in brackets, such as [0,1]; got {value!r}")
    low = number(f"the start of {key}", value[0])
    high = number(f"the end of {key}", value[1], above=low)
    return [low, high]


def _length_or_shape(key: str, value: Any) -> int | list[int]:
    if isinstance(value, list) and value:
        return [whole(f"each of {key}", size) for size in value]
    return whole(key, value)


def _words(key: str, value: Any, options: Collection[str] | None = None) -> list[str]:
    """No word, one word or a list of words, as a list without repeats."""
    if value is None:
        return []
    entries = value if isinstance(value, list) else [value]
    words = list(dict.fromkeys(str(entry) for entry in entries))
    if options is not None:
        for word in words:
            one_of(f"each of {key}", word, options)
    return words


def _mapping(key: str, value: Any) -> dict[str, Any]:
    """A group whose keys are left to whoever reads them."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} is a group of settings; set one of them, as in {key}.KEY=VALUE")
    return dict(value)


def _group(key: str, value: Any, schema: type) -> Any:
    """A group with exactly the fields of the dataclass `schema`, as an instance of it. The top one has no key."""
    given = _mapping(key, value)
    prefix = f"{key}." if key else ""
    checks = {setting.name: setting.metadata["check"] for setting in dataclasses.fields(schema)}

    unknown = given.keys() - checks.keys()
    if unknown:
        raise unknown_setting(prefix + min(unknown), [prefix + name for name in checks])
    missing = checks.keys() - given.keys()
    if missing:
        raise InputError(f"the setting {prefix}{min(missing)} is missing; give it a value instead of deleting it")

    checked = {name: check(prefix + name, given[name]) for name, check in checks.items()}
    return schema(**checked)


def unknown_setting(key: str, known: Collection[str]) -> InputError:
    """The error for a key that is not among `known`. It suggests one that is spelt alike, or that lies in a group."""
    candidates = difflib.get_close_matches(key, known, n=1)
    if not candidates:
        candidates = [other for other in known if other.endswith(f".{key}")]
    advice = f"did you mean {candidates[0]}?" if candidates else "see --help"
    return InputError(f"there is no setting {key}; {advice}")


@dataclass(frozen=True)
class OptimizerSettings:
    """`optimizer.*`: `name` is that of the config file, and `player` the optimizer that each player gets."""

    name: str = _setting(_text)
    player: str = _setting(_text)
    betas: list[float] = _setting(_pair, least=0, below=1)
    lookahead: bool = _setting(_switch)
    lookahead_k: int = _setting(whole)
    lookahead_alpha: float = _setting(number, above=0, most=1)
    lookahead_outer_k: int | None = _setting(_optional_whole)


@dataclass(frozen=True)
class LossSettings:
    """`loss.*`: the adversarial loss, and the weights of its gradient penalties."""

    name: str = _setting(_text)
    r1: float = _setting(number, least=0)
    r2: float = _setting(number, least=0)
    gp: float = _setting(number, least=0)


@dataclass(frozen=True)
class DataSettings:
    """`data.*`: where the real images are, and how they are read."""

    name: str = _setting(_text)
    path: str | None = _setting(_location)
    size: int = _setting(one_of, options=(32, 64, 128, 256))
    range: list[float] | None = _setting(_optional_pair)
    skip_unreadable: bool = _setting(_switch)
    decoder: int = _setting(one_of, options=(1, 2))


@dataclass(frozen=True)
class ModelSettings:
    """`model.*`: built-in networks take the widths; a user's take `generator.*` and `discriminator.*`."""

    name: str = _setting(_text)
    g_width: int | None = _setting(_optional_whole)
    d_width: int | None = _setting(_optional_whole)
    latent_dim: int | list[int] = _setting(_length_or_shape)
    generator: dict[str, Any] = _setting(_mapping)
    discriminator: dict[str, Any] = _setting(_mapping)

    @property
    def latent_size(self) -> int:
        """How many numbers one latent holds."""
        return math.prod(self.latent_dim) if isinstance(self.latent_dim, list) else self.latent_dim

    @property
    def targets(self) -> dict[str, str]:
        """The user's classes that a custom model names, by their settings."""
        targets = {
            "model.generator._target_": self.generator.get("_target_"),
            "model.discriminator._target_": self.discriminator.get("_target_"),
        }
        return {key: str(target) for key, target in targets.items() if target}


@dataclass(frozen=True)
class MetricsSettings:
    """`metrics.*`: what a run is scored with, how often, and on how many samples."""

    name: str = _setting(one_of, options=(*EXTRACTORS, "none"))
    extra: list[str] = _setting(_words, options=EXTRAS)
    every: int = _setting(whole)
    samples: int = _setting(whole, least=MIN_SAMPLES)
    real_samples: int | None = _setting(_optional_whole, least=MIN_SAMPLES)
    batch_size: int = _setting(whole)
    weights: str | None = _setting(_location)
    last_iterate: bool = _setting(_switch)


@dataclass(frozen=True)
class Settings:
    """All settings of a run. `parse` checks each by itself, and `recipes.check` that they go together."""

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
    schedule: str = _setting(one_of, options=SCHEDULES)
    decay_start: float = _setting(number, least=0, below=1)
    ema_decay: float = _setting(number, least=0, below=1)
    ema_slow_decay: float | None = _setting(_optional_number, least=0, below=1)
    conditional: bool = _setting(_switch)
    augment: list[str] = _setting(_words)
    sample_range: list[float] = _setting(_rising_pair)
    init_from: str | None = _setting(_location)
    compile: bool = _setting(_switch)
    checkpoint_every: int = _setting(whole)
    keep_every: int | None = _setting(_optional_whole)
    log_every: int = _setting(whole)
    logger: str = _setting(one_of, options=("tensorboard", "wandb", "mlflow"))
    preset: str | None = _setting(_text)
    optimizer: OptimizerSettings = _setting(_group, schema=OptimizerSettings)
    loss: LossSettings = _setting(_group, schema=LossSettings)
    data: DataSettings = _setting(_group, schema=DataSettings)
    model: ModelSettings = _setting(_group, schema=ModelSettings)
    metrics: MetricsSettings = _setting(_group, schema=MetricsSettings)
    trainer: dict[str, Any] = _setting(_mapping)

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> "Settings":
        """The settings that nested dicts give. Every key must be there, and no other."""
        return _group("", values, cls)

    @property
    def black_and_white(self) -> tuple[float, float]:
        """`sample_range` as a tuple."""
        black, white = self.sample_range
        return black, white

    def plain(self) -> dict[str, Any]:
        """The settings as nested dicts, which is how they are stored."""
        return dataclasses.asdict(self)

    def flat(self) -> dict[str, Any]:
        """The settings by dotted key."""
        return flattened(self.plain())

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        """These settings with others, by dotted key, put in."""
        values = self.plain()
        for key, value in changes.items():
            *group_names, name = key.split(".")
            group = values
            for group_name in group_names:
                group = group.setdefault(group_name, {})
            group[name] = value
        return Settings.parse(values)


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested values by dotted key: {"data": {"size": 32}} → {"data.size": 32}."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat
