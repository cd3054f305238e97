"""The labels, or other conditions, that a conditional generator is given outside training."""

import bisect
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import derived_seed

_MAX_BYTES = 8 * 2**20
_MAX_BATCHES = 2048
_MAX_GIVEN = 4096  # of the labels that a user gives
_HIGHEST_KEY = 2**56  # `derived_seed` gives numbers below this


class LabelPool:
    """The given labels, or else a uniform sample of all the batches that training has seen.

    This is reservoir sampling: each batch gets a random key, and those with the lowest keys are kept, as many as fit
    in 8 MiB. So the order of the data does not matter, batches need not have the same shape, and there is no host
    sync.
    """

    def __init__(self, given: Tensor | None) -> None:
        self._given = None if given is None else _evenly_thinned(given, _MAX_GIVEN)
        self._batches: list[tuple[int, Tensor]] = []  # sorted by key
        self._bytes = 0
        self._highest = _HIGHEST_KEY  # a batch whose key is this high is not kept
        self._seen = 0

    @property
    def is_thinned(self) -> bool:
        """Whether training has seen more labels than are kept."""
        return self._given is None and self._highest < _HIGHEST_KEY

    @property
    def labels(self) -> Tensor | None:
        """All that are kept, as one tensor. Where they vary in shape, those of the most common one."""
        if self._given is not None or not self._batches:
            return self._given
        batches = [batch for _, batch in self._on_host()]
        ((shape, _),) = Counter(batch.shape[1:] for batch in batches).most_common(1)
        return torch.cat([batch for batch in batches if batch.shape[1:] == shape])

    def add(self, labels: Tensor, seed: int, rank: int) -> None:
        """Give a batch of labels its random key, and keep it if the key is low enough."""
        if self._given is not None:
            return
        self._seen += 1
        key = derived_seed(seed, f"labels {rank} {self._seen}")
        if key < self._highest:
            self._keep(key, labels)

    def share(self, ranks: Ranks) -> None:
        """Give every rank the same sample of what all have seen. All ranks must call this."""
        if self._given is not None or ranks.count == 1:
            return
        pools = ranks.gather((self._highest, self._on_host()))
        self._highest = min(highest for highest, _ in pools)
        by_key: dict[int, Tensor] = {}
        for _, batches in pools:
            by_key.update(batches)
        self._replace(by_key)

    def state_dict(self) -> dict[str, Any]:
        batches = self._on_host() if self._given is None else [(0, _within_budget(self._given))]
        return {"batches": [list(entry) for entry in batches], "highest": self._highest, "seen": self._seen}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._highest = state["highest"]
        self._seen = state["seen"]
        self._replace(dict(state["batches"]))

    @staticmethod
    def state_holding(labels: Tensor | None) -> dict[str, Any]:
        """The state of a pool that has seen these labels alone."""
        batches = [] if labels is None else [[_HIGHEST_KEY // 2, labels]]
        return {"batches": batches, "highest": _HIGHEST_KEY, "seen": 0}

    def _replace(self, batches: dict[int, Tensor]) -> None:
        self._batches = []
        self._bytes = 0
        for key in sorted(batches):
            if key < self._highest:
                self._keep(key, batches[key])

    def _keep(self, key: int, labels: Tensor) -> None:
        """Add a batch, and drop those with the highest keys until the rest fit."""
        batch = _within_budget(labels)
        bisect.insort(self._batches, (key, batch), key=lambda entry: entry[0])
        self._bytes += batch.nbytes
        while len(self._batches) > 1 and (self._bytes > _MAX_BYTES or len(self._batches) > _MAX_BATCHES):
            self._highest, dropped = self._batches.pop()
            self._bytes -= dropped.nbytes

    def _on_host(self) -> list[tuple[int, Tensor]]:
        self._batches = [(key, batch.cpu()) for key, batch in self._batches]
        return self._batches


def _within_budget(labels: Tensor) -> Tensor:
    """A copy of as many as fit, and of at least one. A view would keep, and save, the whole set that it is cut from."""
    fitting = max(1, _MAX_BYTES * len(labels) // max(labels.nbytes, 1))
    return _evenly_thinned(labels.detach(), fitting).clone()


def _evenly_thinned(labels: Tensor, count: int) -> Tensor:
    """At most `count` of the labels, taken at even steps."""
    if len(labels) <= count:
        return labels
    # Even steps through the sorted labels keep the proportions.
    ordered = labels.sort().values if labels.ndim == 1 else labels
    rows = torch.arange(count, device=labels.device) * len(labels) // count
    return ordered[rows]
