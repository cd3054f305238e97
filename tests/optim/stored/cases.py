"""What the files in this folder hold. The release that is being pinned writes its file, from a checkout of it:

PYTHONPATH=CHECKOUT python tests/optim/stored/cases.py FORMAT
"""

import pickle
import sys
from pathlib import Path

import torch
from torch.optim import SGD, Adam

import fogda_torch
from fogda_torch import FOGDAVI, LookaheadMinmax
from fogda_torch.constraints import Box, Simplex

SHORT = {"alpha": 5, "n": 2}
OF_BOTH_FORMATS = {
    "fogda": lambda params: FOGDAVI(params, lr=0.05, **SHORT),
    "simplex": lambda params: FOGDAVI(params, lr=0.05, constraint=Simplex(), **SHORT),
    "wrapped sgd": lambda params: FOGDAVI(SGD(params, lr=0.05, momentum=0.5), constraint=Box(0, 0.5), **SHORT),
    "wrapped adam": lambda params: FOGDAVI(Adam(params, lr=0.05), constraint=Simplex(), **SHORT),
    "lookahead": lambda params: LookaheadMinmax(params, k=3),
}
OF_FORMAT_2 = {
    "capturable": lambda params: FOGDAVI(params, lr=torch.tensor(2.0**-4), capturable=True, **SHORT),
    "compiled": lambda params: FOGDAVI(params, lr=0.05, betas=(0.5, 0.9), compile=True, **SHORT),
    "optimistic": lambda params: fogda_torch.OptimisticAdam(params, lr=0.05, constraint=Box(0, 0.5)),
    "extra": lambda params: fogda_torch.ExtraAdam(params, lr=0.05, weight_decay=0.1),
    "extra adamw": lambda params: fogda_torch.ExtraAdam(params, 0.05, weight_decay=0.1, decoupled_weight_decay=True),
    "nested": lambda params: LookaheadMinmax(params, k=2, outer_k=6),
    "nested capturable": lambda params: LookaheadMinmax(params, k=2, outer_k=6, capturable=True),
    "fogda at z": OF_BOTH_FORMATS["fogda"],
    "simplex at z": OF_BOTH_FORMATS["simplex"],
}
OPTIMIZERS = OF_BOTH_FORMATS | OF_FORMAT_2
# By format. Pickles may also differ between two releases of one format.
NAMES = {1: list(OF_BOTH_FORMATS), 2: list(OPTIMIZERS), "2-0.6.1": list(OPTIMIZERS)}
# An odd number of steps leaves ExtraAdam between its halves, and lookahead between two syncs.
STEPS_BEFORE = 5
STEPS_AFTER = 9


def path(version):
    return Path(__file__).with_name(f"format-{version}.pt")


def start():
    values = torch.arange(6, dtype=torch.float64).cos().abs()
    return [values.view(2, 3).clone().requires_grad_()]


def advance(params, optimizer, steps):
    for _ in range(steps):
        for param in params:
            weights = param.detach()
            param.grad = weights.roll(1, -1) - weights.roll(-1, -1) + 0.1 * weights
            if isinstance(optimizer, LookaheadMinmax):
                weights -= 0.1 * param.grad
        optimizer.step()
    return [param.detach().clone() for param in params]


def record(name):
    params = start()
    optimizer = OPTIMIZERS[name](params)
    advance(params, optimizer, STEPS_BEFORE)
    if name.endswith("at z"):
        optimizer.eval()
    unbroken = start()
    return {
        "params": [param.detach() for param in params],
        "state": optimizer.state_dict(),
        "pickled": torch.tensor(list(pickle.dumps((params, optimizer))), dtype=torch.uint8),
        "end": advance(unbroken, OPTIMIZERS[name](unbroken), STEPS_BEFORE + STEPS_AFTER),
    }


if __name__ == "__main__":
    version = {str(name): name for name in NAMES}[sys.argv[1]]
    torch.save({name: record(name) for name in NAMES[version]}, path(version))
