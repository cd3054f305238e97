"""What `Adversarial` and `GAN` add to a Lightning checkpoint, and the formats that this entry has had."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor, nn

from fogda_torch._common.checks import Diverged, FogdaWarning, InputError
from fogda_torch._common.ranks import Ranks
from fogda_torch.gan._labels import LabelPool
from fogda_torch.gan._sampling import PAPERS_BATCH_SIZE

KEY = "gan"
FORMAT = 3

# The constructor's arguments that differ from their defaults, each as a text for a message.
Settings = dict[str, str]


def entry(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Our entry, in the current format."""
    if KEY not in checkpoint:
        raise InputError(
            "this checkpoint was not written by a GAN or an Adversarial; to start from its weights, load them into "
            "the networks with load_state_dict"
        )
    state = checkpoint[KEY]
    if state["format"] > FORMAT:
        raise InputError(f"the checkpoint has format {state['format']}; upgrade fogda-torch")
    if state["format"] == FORMAT:
        return state
    if state["format"] == 1:
        state = _from_format_1(checkpoint)
    # Format 2 has no settings. It has averages of frozen parameters too, which `Averages.start` drops.
    return state | {"settings": None}


def _from_format_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    state = checkpoint[KEY]
    # The counts were with the callback, which a checkpoint of the weights alone leaves out.
    counts = dict.fromkeys(state["averages"], state["iteration"])
    averaging = checkpoint.get("callbacks", {}).get("Averaging", {})
    counts.update(averaging.get("counts", {}))
    return {
        "iteration": state["iteration"],
        "d_steps_done": state["batches"],
        "waiting": [],
        "seed": state["seed"],
        "length": math.inf,
        "averages": {"counts": counts, "means": state["averages"]},
        "decay": None,
        "habits": {},
        "labels": LabelPool.state_holding(state["labels"]),
        "batch_size": PAPERS_BATCH_SIZE,  # which its snapshots used
    }


def check_weights(module: nn.Module, iteration: int) -> None:
    """A NaN loss is noticed only when it is logged. Until then, its weights must not replace a good checkpoint."""
    if any(param.isnan().any() for param in module.parameters() if not nn.parameter.is_lazy(param)):
        raise Diverged(f"the weights were NaN after iteration {iteration}, and are not saved")


def check_hooks(subclass: type, base: type) -> None:
    """Warn if a subclass overrides one of the two checkpoint hooks without calling its parent's."""
    for hook in ("on_save_checkpoint", "on_load_checkpoint"):
        method = getattr(subclass, hook)
        code = getattr(inspect.unwrap(method), "__code__", None)
        # A call of the parent's hook puts its name into the method's code.
        if method is not getattr(base, hook) and code is not None and hook not in code.co_names:
            warnings.warn(
                f"{subclass.__name__}.{hook} must call super().{hook}(checkpoint), or a resumed fit loses its "
                "iteration, seed and averages",
                FogdaWarning,
                stacklevel=3,
            )


# The batches of an unfinished step.


def waiting_batches(batches: list[Any], ranks: Ranks) -> list[list[Any]]:
    """Each rank's batches of a step that has not been taken yet, as at the end of an epoch. All ranks call this."""
    if not batches:
        return []
    try:
        plain = _plain_copy(batches)
    except TypeError as error:
        warnings.warn(
            f"a checkpoint in the middle of a step cannot hold its batches, since {error}; a fit that resumes from "
            "it takes that step on other batches. Save with every_n_train_steps, or use batches of tensors.",
            FogdaWarning,
            stacklevel=1,
        )
        plain = []
    by_rank = ranks.gather(plain)
    return by_rank if all(by_rank) else []


def own_waiting_batches(by_rank: list[list[Any]], ranks: Ranks, accumulate: int) -> list[Any]:
    """This rank's share of what `waiting_batches` has saved. With another number of ranks, the step starts again."""
    if len(by_rank) != ranks.count:
        return []
    # `accumulate` may have been lowered, and the next batch must still find room.
    return by_rank[ranks.index][: accumulate - 1]


def _plain_copy(value: Any) -> Any:
    """A copy on the CPU that loads with `weights_only=True`."""
    if isinstance(value, Tensor):
        return value.detach().as_subclass(Tensor).to("cpu", copy=True)
    if type(value) in (list, tuple):
        return type(value)(map(_plain_copy, value))
    if type(value) is dict:
        return {_plain_copy(key): _plain_copy(part) for key, part in value.items()}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"they hold a {type(value).__name__}")


# The constructor's arguments. Many are functions, which a checkpoint cannot hold if it is to load with
# `weights_only=True`. So it only records which were given, and a fit names those that were not given again.


def non_default_settings(constructor: Callable[..., object], **arguments: object) -> Settings:
    defaults = inspect.signature(constructor).parameters
    texts = {name: _as_text(value) for name, value in arguments.items()}
    return {name: text for name, text in texts.items() if text != _as_text(defaults[name].default)}


def _as_text(value: object) -> str:
    if isinstance(value, partial):
        return f"partial({_as_text(value.func)}, ...)"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, Sequence) and not isinstance(value, str):
        return f"({', '.join(map(_as_text, value))})"
    return f"{value:g}" if isinstance(value, float) else str(value)


def settings_to_expect(checkpoint: dict[str, Any]) -> Settings | None:
    """The saved settings that `load_from_checkpoint` has not just been given; `None` if the checkpoint has none."""
    saved = entry(checkpoint)["settings"]
    # Lightning puts the arguments of `load_from_checkpoint` under this key.
    passed = checkpoint.get("hyper_parameters", {})
    if saved is None:
        return {} if "optimizer" in passed else None
    return {name: text for name, text in saved.items() if name not in passed}


def warn_of_forgotten_settings(expected: Settings | None, present: Settings, restores_optimizers: bool) -> None:
    """Warn if a loaded module is about to train with defaults where the saved module had settings of its own."""
    if expected is None:
        if not present and not restores_optimizers:
            warnings.warn(
                "the checkpoint does not record the module's settings, so this fit uses the defaults; pass optimizer, "
                "d_steps and any others to load_from_checkpoint",
                FogdaWarning,
                stacklevel=1,
            )
        return
    # With `ckpt_path` the optimizers' own state brings their settings back, or refuses another kind of optimizer.
    restored = {"optimizer"} if restores_optimizers else set()
    forgotten = [f"{name}={text}" for name, text in expected.items() if name not in present.keys() | restored]
    if forgotten:
        warnings.warn(
            f"the checkpoint was trained with {', '.join(forgotten)}, but this fit uses the defaults; a checkpoint "
            "does not restore these settings, so pass them again to the module or to load_from_checkpoint",
            FogdaWarning,
            stacklevel=1,
        )
