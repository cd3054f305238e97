"""Loops that project the parameters themselves after each step, as Cooper clamps its multipliers.

An edit of w moves z along with it. But z is feasible already, so this one edit must leave z where it is. To tell it
from the others, the state of a constrained parameter has a copy of w as the last step left it. That copy is not
saved: a save holds the offset that the next step would find.
"""

import torch
from torch import Tensor

from fogda_torch.constraints import Constraint
from fogda_torch.constraints.internal import ConstraintLike, as_constraint
from fogda_torch.optim import _buckets
from fogda_torch.optim._half import wide_dtype
from fogda_torch.optim._lists import copy, masked_difference, norms, shard, subtract
from fogda_torch.optim._state import Group, State, States, fit, has_values
from fogda_torch.optim._update import OFFSET

UNEDITED = "fogda_unedited"
# The loop's projection may round otherwise than ours. This is the share of the edit by which they may differ.
_TOLERANCE = 0.01


def _keep_z(w: list[Tensor], unedited: list[Tensor], offset: list[Tensor], constraint: Constraint) -> None:
    """Where a tensor of `w` is the projection of `unedited`, take that edit out of its `offset`."""
    dtype = wide_dtype(w[0])
    edits = masked_difference(w, unedited)
    projected = [constraint.project(tensor) for tensor in unedited]
    misses = masked_difference(w, projected)
    lengths = norms(edits, dtype)
    is_projection = norms(misses, dtype) <= _TOLERANCE * lengths
    # Since z is in the set, the way to the set is no longer than the offset. A longer one comes from a state that
    # was reset, or from other weights.
    is_short = lengths <= 2 * norms(offset, dtype)
    subtract(offset, edits, (is_projection & is_short).to(dtype))


def update_offsets(group: Group, params: list[Tensor], states: States) -> None:
    """Before a step, bring the offsets up to date. z and w stay as they are."""
    for param in params:
        if UNEDITED not in states[param]:
            states[param][UNEDITED] = param.detach().clone()
        fit(param, states[param], [UNEDITED])
    for members in _buckets.split(group, params, states, counters=(), bounded=True):
        bucket = _buckets.gather(group, members, states, [UNEDITED, OFFSET])
        _keep_z(bucket.params, bucket.state[UNEDITED], bucket.state[OFFSET], group["constraint"])
        copy(bucket.state[UNEDITED], bucket.params)


def current_offset(w: Tensor, state: State, constraint: Constraint | None) -> Tensor:
    """z − w, for a parameter that now holds `w`. The state is left as it is."""
    offset = state[OFFSET].to(w.device, w.dtype)
    if constraint is not None and UNEDITED in state:
        offset = offset.clone()
        _keep_z([w], [state[UNEDITED].to(w.device, w.dtype)], [offset], constraint)
    return offset


def fold_into_saved(w: Tensor, saved: State, constraint: ConstraintLike | None) -> None:
    """Replace the copy of w in a parameter's saved state by what it says of the offset."""
    if UNEDITED not in saved:
        return
    if constraint is not None and has_values(w) and w.shape == saved[UNEDITED].shape:
        # Unless the loop edits the weights, a save does not depend on the user's projection.
        is_edited = not torch.equal(shard(w), shard(saved[UNEDITED]).to(w.device, w.dtype))
        if is_edited:
            saved[OFFSET] = current_offset(w, saved, as_constraint(constraint))
    del saved[UNEDITED]
