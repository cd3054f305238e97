"""The iterate z: swapping it into the parameters for `eval()` and `last_iterate()`, and w back afterwards.

The state holds z as an offset from w. The end of the file keeps that offset right when a loop projects w itself.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch.constraints import Constraint
from fogda_torch.constraints.internal import ConstraintLike, as_constraint
from fogda_torch.optim import _torch_private
from fogda_torch.optim._foreach import copy, is_sharded, masked_difference, norms, shard, subtract, wide_dtype
from fogda_torch.optim._state import (
    Group,
    State,
    States,
    check_shape,
    constraint_of,
    ensure_buffers,
    has_values,
    make_bucket,
    params_of,
    split_into_buckets,
)
from fogda_torch.optim._update import OFFSET
from fogda_torch.optim._wrapper import warn_once

HELD = "fogda_w"  # in a state that was saved while the parameters held z
# By how many roundings the projections of two devices may differ.
_ROUNDINGS = 4

Copies = dict[Tensor, Tensor]  # by parameter


class Swap:
    """What FOGDAVI keeps in order to show z in the parameters, and to give w back.

    Parameters may share their memory, so every copy is taken before any parameter is written.

    Attributes:
        held: w, while the parameters hold z; `None` while they hold w.
        returned: after a load, the w that was put back. The model may be loaded later, and bring z again.
        shown: the z that belongs to either. A parameter that differs from it has been loaded or edited since.
        blocks: how many `last_iterate` blocks are open.
        is_under_zero: whether ZeroRedundancyOptimizer has built the optimizer, for one rank's share of the parameters.
    """

    is_under_zero = False  # for older pickles

    def __init__(self) -> None:
        self.is_under_zero = _torch_private.is_called_by_zero()
        self.held: Copies | None = None
        self.returned: Copies = {}
        self.shown: Copies = {}
        self.blocks = 0

    @torch.no_grad()
    def show(self, base: Optimizer, for_block: bool = False) -> None:
        """Put z into the parameters. A block gives w back whatever they then hold, so it needs no copy of z."""
        if self.held is not None:
            return
        self.warn_if_sharded(base)
        self.hide(base)
        w = _copies(params_of(*base.param_groups))
        try:
            _write_z(base, base.param_groups)
            self.shown = {} if for_block else _copies(list(w))
        except BaseException:
            _write_w(base, w)
            raise
        self.held = w

    @torch.no_grad()
    def hide(self, base: Optimizer | None) -> int:
        """Put w back into each parameter that still holds z, and return how many no longer did.

        `base` is `None` during a load, which brings the base optimizer's mode with it.
        """
        w = self.returned if self.held is None else self.held
        untouched = {param: values for param, values in w.items() if self._holds_z(param)}
        edited = 0 if self.held is None else len(w) - len(untouched)
        _write_w(base, untouched)
        self._forget()
        return edited

    @contextmanager
    def block(self, base: Optimizer) -> Iterator[None]:
        """Show z, and afterwards put back what the parameters held before, whatever has happened to them."""
        outer = self.held  # after `eval`, or inside another block
        z = _copies(list(outer or ()))
        self.show(base, for_block=True)
        self.blocks += 1
        try:
            yield
        finally:
            self.blocks -= 1
            # A load inside the block has already put w back, and `held` is then `None`.
            with torch.no_grad():
                if outer is None and self.held is not None:
                    _write_w(base, self.held)
                    self._forget()
                elif outer is self.held:
                    _write(z)
        if outer is None:
            self.warn_if_sharded(base)

    @torch.no_grad()
    def resume(self, base: Optimizer, groups: list[Group]) -> None:
        """Go on from a state that was saved while the parameters of `groups` held z."""
        states = base.state
        params = [param for param in params_of(*groups) if OFFSET in states.get(param, {})]
        for param in params:
            # `torch.distributed.checkpoint` loads no entry that the new optimizer lacks, so w may be missing.
            if HELD not in states[param]:
                param.sub_(states[param][OFFSET].to(param.device))
        _write_w(base, {param: states[param].pop(HELD) for param in params if HELD in states[param]})

        # Work out z once more, in order to recognise it if the model is loaded after the optimizer.
        self.returned = _copies(params)
        others = _copies([param for param in params_of(*groups) if param not in self.returned])
        try:
            _write_z(base, groups)
            self.shown = _copies(params)
        finally:
            _write_w(base, self.returned | others)

    def warn_if_sharded(self, base: Optimizer) -> None:
        """Warn if a swap does not reach all the weights that a forward pass uses."""
        if self.is_under_zero:
            warn_once(
                base,
                "ZeRO",
                "Under ZeroRedundancyOptimizer, eval() and last_iterate() put z into this rank's share of the "
                "parameters only. Call consolidate_state_dict(), load its state_dict() into a FOGDAVI over all the "
                "parameters, and take z from that.",
            )
        shards = [param for param in params_of(*base.param_groups) if is_sharded(param)]
        if shards and _torch_private.fsdp_has_unsharded(shards):
            warn_once(
                base,
                "FSDP",
                "FSDP2 holds an all-gathered copy of the weights, which the swap of w and z does not reach, so the "
                "next forward pass uses the wrong ones. Call reshard() on every FSDPModule before eval() and train(), "
                "or before a last_iterate() block and as its last line.",
            )

    def check_hidden(self) -> None:
        """Refuse a step at z."""
        if self.held is not None and self.blocks:
            raise RuntimeError("step() was called inside last_iterate(); take the gradient and step outside the block")
        if self.held is not None:
            raise RuntimeError("step() was called after eval(); call train() before you take the gradient")
        for param, w in self.returned.items():
            if self._holds_z(param) and not _is_close(param, w):
                raise RuntimeError(
                    "the model was saved after eval(), and loaded after its optimizer; call optimizer.train() "
                    "before you take the gradient"
                )
        self._forget()

    def _holds_z(self, param: Tensor) -> bool:
        z = self.shown.get(param)
        if z is None:  # inside a block
            return True
        if self.held is not None:
            return _is_close(param, z)
        # The z of a loaded model may have been projected on another device, which rounds differently.
        mean_size = z.abs().nan_to_num(nan=0, posinf=0).sum() / max(z.numel(), 1)
        slack = _ROUNDINGS * torch.finfo(z.dtype).eps * mean_size.to(param.device)
        return _is_close(param, z, slack)

    def _forget(self) -> None:
        self.held = None
        self.returned = {}
        self.shown = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy is inside no block. If it has no copy of z, as one from a block or an older pickle, it takes one."""
        vars(self).update(state)
        self.blocks = 0
        if not state.get("shown"):
            self.shown = _copies(list(self.held or self.returned))


def _set_mode(base: Optimizer | None, mode: str) -> None:
    """Call `train` or `eval` on a base optimizer that has them.

    Schedule-free optimizers (https://github.com/facebookresearch/schedule_free) move the weights in both.
    """
    method = getattr(base, mode, None)
    if callable(method):
        method()


def _write_w(base: Optimizer | None, w: Copies) -> None:
    _set_mode(base, "train")
    _write(w)


def _write_z(base: Optimizer, groups: list[Group]) -> None:
    """Move the parameters, which hold w, to z."""
    _set_mode(base, "eval")
    for group in groups:
        constraint = None if constraint_of(group) is None else as_constraint(constraint_of(group))
        for param in params_of(group):
            state = base.state.get(param, {})
            if OFFSET in state:
                check_shape(param, OFFSET, state[OFFSET], "delete its entry from optimizer.state")
                param.add_(current_offset(param, state, constraint))
            if constraint is not None:
                # w + (z − w) is z only up to rounding, which may leave the set.
                param.copy_(constraint.project(param))


def _copies(params: list[Tensor]) -> Copies:
    # Ordinary tensors also in a validation loop, which runs under inference mode.
    with torch.inference_mode(False):
        return {param: param.detach().clone() for param in params}


def _write(copies: Copies) -> None:
    for param, values in copies.items():
        param.copy_(values)


def _is_close(param: Tensor, values: Tensor, slack: float | Tensor = 0) -> bool:
    """Whether each entry is within `slack` of its value, on all ranks. NaN is close to NaN."""
    if param.shape != values.shape:
        return False
    if not has_values(param):
        return True
    values = values.to(param.device, param.dtype)
    agree = (param == values) | ((param - values).abs() <= slack) | (param.isnan() & values.isnan())
    differences = (~agree).sum()
    if is_sharded(differences):
        differences = differences.full_tensor()  # type: ignore[attr-defined]
    return not differences


# Some loops project the parameters themselves after each step, as Cooper (https://github.com/cooper-org/cooper) clamps
# its multipliers. An edit of w moves z along with it. But z is feasible already, so this one edit must leave z where it
# is. To tell it from other edits, the state of a constrained parameter has a copy of w as the last step left it. That
# copy is not saved: a checkpoint holds the offset that the next step would find.

UNEDITED = "fogda_unedited"
# The loop's projection may round differently from ours. This is the fraction of the edit by which they may differ.
_TOLERANCE = 0.01


def _keep_z(w: list[Tensor], unedited: list[Tensor], offset: list[Tensor], constraint: Constraint) -> None:
    """Where a tensor of `w` is the projection of `unedited`, take that edit out of its `offset`."""
    dtype = wide_dtype(w[0])
    edits = masked_difference(w, unedited)
    projected = [constraint.project(tensor) for tensor in unedited]
    misses = masked_difference(w, projected)
    lengths = norms(edits, dtype)
    is_projection = norms(misses, dtype) <= _TOLERANCE * lengths
    # Since z is in the set, the distance to the set is no longer than the offset. A longer one comes from a state that
    # was reset, or from other weights.
    is_short = lengths <= 2 * norms(offset, dtype)
    subtract(offset, edits, (is_projection & is_short).to(dtype))


def update_offsets(group: Group, params: list[Tensor], states: States) -> None:
    """Before a step, bring the offsets up to date. z and w stay as they are."""
    for param in params:
        if UNEDITED not in states[param]:
            states[param][UNEDITED] = param.detach().clone()
        ensure_buffers(param, states[param], [UNEDITED])
    for members in split_into_buckets(group, params, states, counters=(), bounded=True):
        bucket = make_bucket(group, members, states, [UNEDITED, OFFSET])
        _keep_z(bucket.params, bucket.state[UNEDITED], bucket.state[OFFSET], constraint_of(group))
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
