"""Lookahead over both players of a game."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from fogda_torch._checks import InputError, number, whole
from fogda_torch.optim._start import Watch
from fogda_torch.optim._state import CPU, LAST_COUNT, Counts, Group, State, distinct, fit, fit_counter, increment
from fogda_torch.optim._update import copy_all, lerp
from fogda_torch.optim._wrapper import Shared, Wrapper

_SLOW, _OUTER, _CALLS = "lookahead_slow", "lookahead_outer", "lookahead_calls"


class LookaheadMinmax(Wrapper):
    """Every k iterations, take all players together part of the way back to the slow weights.

        slow ← slow + α·(params − slow);  params ← slow

    It reads no gradients. The players' own optimizers move the parameters; call `step` once an iteration,
    after both have moved. The slow weights start where training does, also if weights are loaded after this
    is built.

    Args:
        params: the parameters of both players, or groups with their own `k` and `alpha`.
        k: iterations from one sync to the next.
        alpha: the share of the way from the slow to the fast weights that is kept, in (0, 1]. It is also a
            group's `lr`.
        outer_k: a multiple of k. It nests a second, slower level, which takes the slow weights back as well.
        capturable: count on the parameters' device, for a CUDA graph.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> slow = LookaheadMinmax([x], k=2, alpha=0.5)
        >>> for _ in range(2):
        ...     _ = x.data.add_(3)
        ...     slow.step()
        >>> x.item()
        3.0

    Reference:
        Chavdarova, Pagliardini, Stich, Fleuret and Jaggi, Taming GANs with Lookahead-Minmax, ICLR 2021.
    """

    _PREFIX, _COUNTER = "lookahead_", _CALLS

    def __init__(
        self, params: ParamsT, k: int = 5, alpha: float = 0.5, *, outer_k: int | None = None, capturable: bool = False
    ) -> None:
        if isinstance(params, Optimizer):
            raise InputError("LookaheadMinmax takes the parameters of both players, not an optimizer")
        # A distributed checkpoint must have every key of a group, so an option that is not used has none.
        optional = {"outer_k": outer_k} if outer_k is not None else {}
        defaults = {"k": k, "alpha": alpha, **optional, **({"capturable": True} if capturable else {})}
        self._watch, self._counts = Watch(self._start_from), Counts()
        super().__init__(Optimizer(params, dict(defaults)), defaults)

    def _checked(self, group: Group) -> Group:
        if ignored := {"lr", "n", "maximize", "constraint"} & group.keys():
            raise InputError(f"LookaheadMinmax would ignore {min(ignored)}; set it on the player's optimizer")
        settings = {
            "k": whole("lookahead's k", group["k"]),
            "alpha": number("lookahead's alpha", group["alpha"], least=0, most=1),
        }
        if group.get("outer_k") is not None and whole("outer_k", group["outer_k"]) % group["k"]:
            raise InputError(f"outer_k must be a multiple of k = {group['k']}, got {group['outer_k']}")
        if "fogda_format" not in group:  # a scheduler may take it down to 0 later
            number("lookahead's alpha", group["alpha"], above=0, most=1)
        return settings

    def _adopted(self, group: Group) -> Group:
        """A late group syncs in the same iterations as the older groups of the same k."""
        calls = max((int(state[_CALLS]) for state in self.state.values() if _CALLS in state), default=0)
        new = [param for param in distinct(group) if _SLOW not in self.state[param]]
        for param in new:
            self._counts.set(self.state[param], _CALLS, calls)
        for param in distinct(group):
            _fit(param, self.state[param], group)
        self._watch.add(new)
        return _Group(super()._adopted(group))

    def _before_load(self) -> None:
        self._watch.stop()

    def _after_load(self, formats: list[int | None]) -> None:
        self._watch.add(param for param, state in self.state.items() if state[_CALLS] == 0)

    def _start_from(self, param: Tensor) -> None:
        for key in (key for key in (_SLOW, _OUTER) if key in self.state[param]):
            self.state[param][key] = param.detach().clone()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Count one iteration, and sync if it is a k-th. `closure` is run once and first."""
        loss = self._run_closure(closure)
        self._step_eagerly()
        return loss

    @torch.compiler.disable
    @torch.no_grad()
    def _step_eagerly(self) -> None:
        for param in self._watch.waiting:
            if isinstance(param, nn.Parameter) and not param.requires_grad:
                self._start_from(param)
        self._watch.stop()
        counts, work = self._counts, []
        for group in self.param_groups:
            buckets = defaultdict(list)
            for param in distinct(group):
                _fit(param, state := self.state[param], group)
                call = None if group.get("capturable") else counts.read(state, _CALLS)
                buckets[call, type(param), param.device, param.dtype].append(param)
            work += [(group, call, params) for (call, *_), params in buckets.items()]
        for group, call, params in work:
            states = [self.state[param] for param in params]
            levels = [(key, group[k]) for key, k in ((_SLOW, "k"), (_OUTER, "outer_k")) if group.get(k)]
            # A float32 counter goes round before it stops moving.
            lap = (LAST_COUNT - 1) // levels[-1][1] * levels[-1][1] or LAST_COUNT
            if call is None:
                _sync_on_device(params, states, levels, group["alpha"], lap)
                continue
            due = [key for key, period in levels if (call + 1) % period == 0]
            for key in due:
                lerp(anchors := [state[key] for state in states], params, group["alpha"])
                copy_all(params, anchors)
            if _OUTER in due:
                copy_all([state[_SLOW] for state in states], params)
            counts.increment(states, _CALLS, [call] * len(states))
            for state in states if call + 1 >= lap else ():
                state[_CALLS].sub_(lap)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_shared" not in state and not hasattr(self, "_shared"):  # pickled with format 1
            base = Optimizer([{"params": []}], {key: state["defaults"][key] for key in ("k", "alpha")})
            state = state | {"_shared": Shared(base, []), "param_groups": [*map(_Group, state["param_groups"])]}
        super().__setstate__(state)
        if not hasattr(self, "_watch"):
            self._watch, self._counts = Watch(self._start_from), Counts()
            self._after_load([])


def _fit(param: Tensor, state: State, group: Group) -> None:
    keys = (_SLOW, _OUTER) if group.get("outer_k") else (_SLOW,)
    for key in (key for key in keys if key not in state):
        # Distributed checkpointing restores no state for a frozen parameter.
        state[key] = state.get(_SLOW, param).detach().clone()
    with torch.no_grad():
        fit(param, state, keys)
    fit_counter(state, _CALLS, param.device if group.get("capturable") else CPU)


def _sync_on_device(
    params: list[Tensor], states: list[State], levels: list[tuple[str, int]], alpha: float, lap: int
) -> None:
    """The same work at every step, with weights of 0 between the syncs."""
    increment(counters := [state[_CALLS] for state in states])
    calls = torch.stack(counters)
    for key, period in levels:
        due = (calls % period == 0).to(params[0].dtype)
        lerp(anchors := [state[key] for state in states], params, (due * alpha).unbind())
        for targets in [params, [state[_SLOW] for state in states]] if key == _OUTER else [params]:
            lerp(targets, anchors, due.unbind())
    torch._foreach_copy_(counters, (calls % lap).unbind())


class _Group(dict[str, Any]):
    """Monitors and schedulers look for `lr`. It is another name for `alpha`, and is not saved twice."""

    def __getitem__(self, key: str) -> Any:
        return super().__getitem__("alpha" if key == "lr" else key)

    def __setitem__(self, key: str, value: Any) -> None:
        super().__setitem__("alpha" if key == "lr" else key, value)

    def __contains__(self, key: object) -> bool:
        return key == "lr" or super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401
