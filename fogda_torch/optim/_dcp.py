"""Support for `torch.distributed.checkpoint` (DCP).

DCP loads only into state that exists. To make it appear in a new optimizer, it takes a dummy step with zero gradients
and lr = 0: see `_init_optim_state` in `torch/distributed/checkpoint/state_dict.py`. That step must count for nothing.
The end of the file serves the forms in which DCP hands a state back.
"""

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from fogda_torch._common.checks import InputError
from fogda_torch.optim._foreach import shard
from fogda_torch.optim._iterate import UNEDITED
from fogda_torch.optim._state import CPU, Group, State, States, has_values, has_zero_lr, params_of
from fogda_torch.optim._update import CALLS

# The value of CALLS in a wrapped optimizer's state that exists only so that a checkpoint can be loaded into it.
PLACEHOLDER = -1


def is_dummy_step(groups: list[Group], states: States) -> bool:
    """Whether this step has no state, lr = 0 and zero gradients."""
    for group in groups:
        if any(states.get(param) for param in group["params"]):
            return False
    if not all(has_zero_lr(group) for group in groups):
        return False
    grads = [param.grad for param in params_of(*groups) if param.grad is not None]
    return not any(has_values(grad) and grad.any() for grad in grads)


def make_placeholder(state: State) -> None:
    """Take the dummy step out of a wrapped optimizer's state, which only that step could make appear."""
    for tensor in _tensors(state):
        tensor.zero_()
    state[CALLS] = torch.tensor(PLACEHOLDER, dtype=torch.float32, device=CPU)


def rewind_groups(groups: list[Group], before: list[Group]) -> None:
    """Take the dummy step out of the groups too, where pytorch_optimizer and schedule-free count their steps."""
    for group, entries in zip(groups, before):
        if "step" in group:  # a new key must stay, for DCP to load into
            group["step"] = 0
        group.update(entries)


def is_placeholder(state: State) -> bool:
    """Whether only a dummy step has made this state. Its counter is then on the CPU, so no step has to wait."""
    calls = state.get(CALLS, 0)
    is_on_device = isinstance(calls, Tensor) and not calls.is_cpu
    return not is_on_device and int(calls) == PLACEHOLDER


def drop_if_placeholder(state: State) -> None:
    """Let the wrapped optimizer begin in its own way, unless its checkpoint has been loaded into the placeholder."""
    if not is_placeholder(state):
        return
    if any(has_values(tensor) and tensor.any() for tensor in _tensors(state)):
        state[CALLS] = 0
    else:
        state.clear()


def _tensors(state: State) -> list[Tensor]:
    """A state's plain tensors. torchao's quantized ones lack most operations, and are 0 after a zero gradient."""
    entries = [value for key, value in state.items() if key not in (CALLS, UNEDITED)]
    return [value for value in entries if isinstance(value, Tensor) and type(shard(value)) is Tensor]


def refuse_joint_checkpoint(saved: StateDict, for_lookahead: bool) -> None:
    """Refuse what `get_state_dict(model, [slow, fast])` gives.

    DCP keys the state by parameter name, so the last optimizer's entries replace the others', and their groups merge.
    """
    groups = saved["param_groups"]
    states = [saved["state"][index] for group in groups for index in group["params"] if saved["state"].get(index)]
    options = {option for group in groups for option in group}
    if for_lookahead:
        has_a_players_options = "eps" in options or "dampening" in options
        is_joint = "k" in options and (has_a_players_options or not all(map(_is_lookaheads, states)))
    else:
        # The flattened form gives `{}` for each of our entries that has been overwritten.
        is_emptied = any(all(isinstance(value, dict) and not value for value in state.values()) for state in states)
        is_joint = "lr" in options and (is_emptied or any(map(_is_lookaheads, states)))
    if is_joint:
        raise InputError(
            "this state mixes LookaheadMinmax's with that of a player's optimizer, and one has overwritten the other. "
            "With torch.distributed.checkpoint, call get_optimizer_state_dict and set_optimizer_state_dict once for "
            "each optimizer, and save each result under its own key."
        )


def _is_lookaheads(state: State) -> bool:
    return any(isinstance(state.get(key), Tensor) for key in ("lookahead_slow", "lookahead_calls"))


def without_unsaved_entries(saved: StateDict) -> StateDict:
    """With `flatten_optimizer_state_dict=True`, DCP gives `{}` for an entry that we hold and do not save."""
    states = dict(saved["state"])
    for index, state in states.items():
        if isinstance(state, dict) and UNEDITED in state:
            states[index] = {key: value for key, value in state.items() if key != UNEDITED}
    return saved | {"state": states}
