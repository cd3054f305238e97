"""What `Adversarial` and `GAN` add to a Lightning checkpoint, and the formats that they have had."""

import math
import warnings
from typing import Any

from torch import Tensor

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.ranks import Ranks
from fogda_torch.gan._labels import LabelPool
from fogda_torch.gan._sampling import PAPERS_BATCH_SIZE

KEY = "gan"
FORMAT = 2


def entry(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Our entry, in today's format."""
    if KEY not in checkpoint:
        raise InputError(
            "this checkpoint was not written by a GAN or an Adversarial; to start from its weights, load them into "
            "the networks with load_state_dict"
        )
    state = checkpoint[KEY]
    if state["format"] > FORMAT:
        raise InputError(f"the checkpoint has format {state['format']}; upgrade fogda-torch")
    if state["format"] == 1:
        return _from_format_1(checkpoint)
    return state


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
