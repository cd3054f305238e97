"""Which settings matter to a run, which go together, and which a resumed run may change."""

from collections.abc import Mapping
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch.data.internal import matches
from fogda_torch.runs._settings.schema import Settings

_FREE = (
    *("iterations", "compile", "checkpoint_every", "log_every", "logger"),
    *("data.path", "data.skip_unreadable", "metrics.weights", "metrics.every", "metrics.batch_size", "metrics.extra"),
)


def may_change(key: str) -> bool:
    """Whether a run may be resumed with another value. Files may move; their content is checked instead."""
    if key.startswith("trainer."):
        return key not in ("trainer.precision", "trainer.sync_batchnorm")
    return key in _FREE


def without_effect(settings: Settings) -> dict[str, str]:
    """The settings that this run does not read, each with the choice that makes it so."""
    optimizer, metrics, data, model = (
        f"{group}={getattr(settings, group).name}" for group in ("optimizer", "metrics", "data", "model")
    )
    lookahead = "optimizer.lookahead_k optimizer.lookahead_alpha optimizer.lookahead_outer_k ema_slow_decay"
    nodes = " ".join(key for key in settings.flat() if key.startswith(("model.generator", "model.discriminator")))
    rules = [
        (settings.optimizer.player != "fogda", optimizer, "alpha n"),
        (settings.optimizer.player not in ("fogda", "optimistic_adam"), optimizer, "metrics.last_iterate"),
        (not settings.optimizer.lookahead, optimizer, lookahead),
        (settings.metrics.name != "inception", metrics, "metrics.weights"),
        (settings.metrics.name == "none", metrics, "metrics.samples metrics.batch_size metrics.extra"),
        (settings.data.name != "images", data, "data.range data.skip_unreadable data.decoder"),
        (settings.data.name == "digits", data, "data.path"),
        (settings.model.name == "custom", model, "model.g_width model.d_width"),
        (settings.model.name != "custom", model, nodes),
        (settings.schedule == "constant", "schedule=constant", "decay_start"),
        (settings.lr not in (settings.lr_g, settings.lr_d), "both lr_g and lr_d", "lr"),
    ]
    return {key: cause for applies, cause, keys in rules if applies for key in keys.split()}


def recipe(settings: Settings) -> dict[str, Any]:
    """The settings that decide the results, the seed apart. Runs with one recipe are repeats."""
    idle = {"seed", "preset", "lr", "metrics.last_iterate", "data.decoder", *without_effect(settings)}
    # A longer run, or one scored more often, has more chances at a good best score.
    kept = ("iterations", "metrics.every")
    return {k: value for k, value in settings.flat().items() if k not in idle and (k in kept or not may_change(k))}


def resumed(settings: Settings, requested: Mapping[str, Any]) -> Settings:
    """The run's settings with the `requested` ones, by dotted key, put in. A conflict is refused by name."""
    saved = settings.flat()
    for key, value in requested.items():
        if value != saved.get(key) and not may_change(key):
            raise InputError(
                f"{key.removesuffix('.name')}={value} conflicts with the run, which has {saved.get(key)}. "
                "Leave it out to resume, or start a new run."
            )
    return settings.changed(requested)


def check(settings: Settings) -> None:
    """Refuse what cannot work, as far as that shows without torch."""
    model, loss, optimizer = settings.model, settings.loss, settings.optimizer
    if model.name == "custom" and len(model.classes) < 2:
        raise InputError("model=custom needs model.generator._target_ and model.discriminator._target_: two classes")
    if model.name != "custom" and model.classes:
        raise InputError(f"{min(model.classes)} names a class, which model={model.name} would ignore; add model=custom")
    if model.name != "custom" and None in (model.g_width, model.d_width):
        raise InputError(f"model={model.name} needs model.g_width and model.d_width")
    if model.name != "custom":
        _check_fits_built_in_networks(settings)
    if settings.batch_size % settings.accumulate:
        raise InputError(
            f"batch_size={settings.batch_size} is the whole batch of one step, so it must be a multiple of "
            f"accumulate={settings.accumulate}"
        )
    if settings.compile and (penalties := [key for key in ("r1", "r2", "gp") if getattr(loss, key)]):
        raise InputError(
            f"loss.{penalties[0]} needs a double backward pass, which torch.compile lacks; set compile=false"
        )
    if optimizer.lookahead and (outer := optimizer.lookahead_outer_k) and outer % optimizer.lookahead_k:
        raise InputError(f"optimizer.lookahead_outer_k must be a multiple of optimizer.lookahead_k; got {outer}")
    if optimizer.player == "extra_adam" and settings.trainer.get("precision") == "16-mixed":
        raise InputError("float16's loss scaling may skip one half of extra_adam's step; use bf16-mixed")
    if settings.data.name == "images":
        matches(settings.data.path)


def _check_fits_built_in_networks(settings: Settings) -> None:
    model = f"model={settings.model.name}"
    if isinstance(settings.model.latent_dim, list):
        raise InputError(f"{model} takes a vector, so model.latent_dim must be one number; a shape is for model=custom")
    if settings.black_and_white != (-1, 1):
        raise InputError(f"{model} draws images in [-1,1]; another sample_range is for model=custom")
    if settings.loss.name == "binary_cross_entropy":
        raise InputError(
            f"loss=binary_cross_entropy takes probabilities, and {model} gives raw scores; loss=nonsaturating is "
            "the same loss on those"
        )
