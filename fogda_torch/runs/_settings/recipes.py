"""Which settings matter to a run, which go together, and which a resumed run may change."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch.data.internal import matching_paths
from fogda_torch.metrics.internal import DOWNLOADED
from fogda_torch.runs._settings.changes import ADJUSTABLE, Change, summary
from fogda_torch.runs._settings.option_names import DATA_SETTINGS
from fogda_torch.runs._settings.schema import Settings

# A resumed run may change these without a record, and all of `trainer.*` but the two below. See also changes.py.
_CHANGEABLE = {
    "iterations",
    "compile",
    "checkpoint_every",
    "keep_every",
    "log_every",
    "logger",
    "data.path",
    "data.skip_unreadable",
    "metrics.weights",
    "metrics.every",
    "metrics.batch_size",
    "metrics.extra",
}
_UNCHANGEABLE_IN_TRAINER = {"trainer.precision", "trainer.sync_batchnorm"}

# Runs that differ only in these are still repeats of each other. `lr` acts through `lr_g` and `lr_d`.
_NEVER_IN_RECIPE = {"seed", "preset", "lr", "metrics.last_iterate", "data.decoder"}
# A longer run, or one scored more often, has more chances at a good best score.
_CHANGEABLE_BUT_IN_RECIPE = {"iterations", "metrics.every"}


def may_change(key: str) -> bool:
    """Whether a run may be resumed with another value. Files may move; their content is checked instead."""
    if key.startswith("trainer."):
        return key not in _UNCHANGEABLE_IN_TRAINER
    return key in _CHANGEABLE


def without_effect(settings: Settings) -> dict[str, str]:
    """The settings that this run does not read, each with the choice that makes it so."""
    causes: dict[str, str] = {}

    def unread(*keys: str, because: str) -> None:
        for key in keys:
            causes[key] = because

    optimizer = f"optimizer={settings.optimizer.name}"
    if settings.optimizer.player != "fogda":
        unread("alpha", "n", because=optimizer)
    if settings.optimizer.player not in ("fogda", "optimistic_adam"):
        unread("metrics.last_iterate", because=optimizer)
    if not settings.optimizer.lookahead:
        unread("optimizer.lookahead_k", "optimizer.lookahead_alpha", "optimizer.lookahead_outer_k", because=optimizer)
        unread("ema_slow_decay", because=optimizer)

    metrics = f"metrics={settings.metrics.name}"
    if settings.metrics.name not in DOWNLOADED:
        unread("metrics.weights", because=metrics)
    if settings.metrics.name == "none":
        unread("metrics.samples", "metrics.real_samples", "metrics.batch_size", "metrics.extra", because=metrics)

    data = f"data={settings.data.name}"
    if settings.data.name != "images":
        unread("data.range", "data.skip_unreadable", "data.decoder", because=data)
    if settings.data.name == "digits":
        unread("data.path", because=data)

    model = f"model={settings.model.name}"
    if settings.model.name == "custom":
        unread("model.g_width", "model.d_width", because=model)
    else:
        of_users_classes = [
            key for key in settings.flat() if key.startswith(("model.generator", "model.discriminator"))
        ]
        unread(*of_users_classes, because=model)

    if settings.schedule == "constant":
        unread("decay_start", because="schedule=constant")
    if settings.lr not in (settings.lr_g, settings.lr_d):
        unread("lr", because="both lr_g and lr_d")
    return causes


def recipe(settings: Settings, changes: Sequence[Change] = ()) -> dict[str, Any]:
    """The settings that decide the results, except for the seed. Runs with one recipe are repeats."""
    unread = without_effect(settings)
    deciding = {}
    for key, value in settings.flat().items():
        if key in _NEVER_IN_RECIPE or key in unread:
            continue
        if key in _CHANGEABLE_BUT_IN_RECIPE or not may_change(key):
            deciding[key] = value
    return deciding | {"changed": summary(list(changes))}


def conflicts(settings: Settings, requested: Mapping[str, Any]) -> list[str]:
    """The `requested` keys that differ from the run's settings, and cannot simply be put in."""
    saved = settings.flat()
    return [key for key, value in requested.items() if value != saved.get(key) and not may_change(key)]


def resumed(settings: Settings, requested: Mapping[str, Any], typed: Collection[str], folder: object) -> Settings:
    """The settings of the run in `folder` with the `requested` ones, by dotted key, put in.

    A conflict is refused by name, preferably that of a key which the user has `typed`.
    """
    found = conflicts(settings, requested)
    if not found:
        return settings.changed(requested)

    # Report one conflict. `False` sorts first, so a typed key wins.
    key = min(found, key=lambda key: key not in typed)
    name = "experiment" if key == "preset" else key.removesuffix(".name")
    has = settings.flat().get(key)
    if key not in typed:
        raise InputError(
            f"the run in {folder} has {name}={has}, and this command would start one with {requested[key]}. Repeat "
            f"the command that started it, or give resume={folder} and only the settings that should change."
        )
    if key in ("lr", *ADJUSTABLE):
        fix = f"To change it, name the run: resume={folder} {name}={requested[key]}"
    else:
        fix = "Leave it out to resume, or start a new run."
    raise InputError(f"{name}={requested[key]} conflicts with the run, which has {has}. {fix}")


def check(settings: Settings) -> None:
    """Refuse settings that cannot work together, as far as that shows without torch."""
    _check_model(settings)
    _check_accumulate(settings)
    _check_compile(settings)
    _check_optimizer(settings)
    if settings.data.name == "images":
        matching_paths(settings.data.path, DATA_SETTINGS)  # raises if the path names no file


def _check_model(settings: Settings) -> None:
    model = settings.model
    if model.name == "custom":
        if len(model.targets) < 2:
            raise InputError(
                "model=custom needs model.generator._target_ and model.discriminator._target_: two classes"
            )
        return
    if model.targets:
        raise InputError(f"{min(model.targets)} names a class, which model={model.name} would ignore; add model=custom")
    if model.g_width is None or model.d_width is None:
        raise InputError(f"model={model.name} needs model.g_width and model.d_width")
    _check_built_in_model(settings)


def _check_built_in_model(settings: Settings) -> None:
    model = f"model={settings.model.name}"
    if isinstance(settings.model.latent_dim, list):
        raise InputError(f"{model} takes a vector, so model.latent_dim must be one number; a shape is for model=custom")
    if settings.black_and_white != (-1, 1):
        raise InputError(f"{model} generates images in [-1,1]; another sample_range is for model=custom")
    if settings.loss.name == "binary_cross_entropy":
        raise InputError(
            f"loss=binary_cross_entropy takes probabilities, and {model} gives raw scores; loss=nonsaturating is "
            "the same loss on those"
        )


def _check_accumulate(settings: Settings) -> None:
    if settings.batch_size % settings.accumulate != 0:
        raise InputError(
            f"batch_size={settings.batch_size} is the whole batch of one step, so it must be a multiple of "
            f"accumulate={settings.accumulate}"
        )


def _check_compile(settings: Settings) -> None:
    if not settings.compile:
        return
    for penalty in ("r1", "r2", "gp"):
        if getattr(settings.loss, penalty):
            raise InputError(
                f"loss.{penalty} needs a double backward pass, which torch.compile lacks; set compile=false"
            )


def _check_optimizer(settings: Settings) -> None:
    optimizer = settings.optimizer
    outer_k = optimizer.lookahead_outer_k
    if optimizer.lookahead and outer_k is not None and outer_k % optimizer.lookahead_k != 0:
        raise InputError(f"optimizer.lookahead_outer_k must be a multiple of optimizer.lookahead_k; got {outer_k}")
    if optimizer.player == "extra_adam" and settings.trainer.get("precision") == "16-mixed":
        raise InputError("float16's loss scaling may skip one half of extra_adam's step; use bf16-mixed")
