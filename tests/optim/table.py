"""The table of optimizers, and a small network to train with them."""

import io
import warnings

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

from fogda_torch import FOGDAVI, ExtraAdam, FogdaWarning, LookaheadMinmax, OptimisticAdam
from fogda_torch.constraints import Box, Simplex

DEVICE = torch.device("cpu")
SHORT = {"alpha": 5, "n": 3}  # k changes within a few steps
BETAS = (0.5, 0.999)  # Adam's own β₁ would get a warning
FOGDAS = {
    "default": lambda p: FOGDAVI(p, lr=0.01, **SHORT),
    "simplex": lambda p: FOGDAVI(p, lr=0.01, constraint=Simplex(), **SHORT),
    "capturable": lambda p: FOGDAVI(p, lr=0.01, capturable=True, constraint=Box(-0.4, 0.4), **SHORT),
    "sgd": lambda p: FOGDAVI(optim.SGD(p, lr=0.01, momentum=0.5, dampening=0.1, weight_decay=0.1), **SHORT),
    "adam": lambda p: FOGDAVI(optim.Adam(p, 0.01, BETAS, weight_decay=0.1), constraint=Box(-0.4, 0.4), **SHORT),
    "adamw": lambda p: FOGDAVI(optim.AdamW(p, 0.01, BETAS, fused=True), **SHORT),
    "rmsprop": lambda p: FOGDAVI(optim.RMSprop(p, lr=0.01), **SHORT),
    "optimistic": lambda p: OptimisticAdam(p, lr=0.01),
}
# Those that move the parameters by their gradients, which lookahead does not.
MOVERS = {**FOGDAS, "extra": lambda p: ExtraAdam(p, lr=0.01, weight_decay=0.1)}
OPTIMIZERS = {
    **MOVERS,
    "lookahead": lambda p: LookaheadMinmax(p, k=3),
    "nested": lambda p: LookaheadMinmax(p, k=2, outer_k=6, capturable=True),
}
each_optimizer = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
each_mover = pytest.mark.parametrize("make", MOVERS.values(), ids=MOVERS)
each_fogda = pytest.mark.parametrize("make", FOGDAS.values(), ids=FOGDAS)


def allow_high_momentum():
    """For a test that wraps an optimizer with its default momentum. pytest restores the filters afterwards."""
    warnings.filterwarnings("ignore", ".*β₁", FogdaWarning)


def network(dtype=torch.float32):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).to(DEVICE, dtype)


def loss_of(model):
    weight = model[0].weight
    inputs = torch.linspace(-1, 1, 12, dtype=weight.dtype, device=weight.device).view(4, 3)
    return (model(inputs) - 1).square().mean()


def run(model, optimizer, steps, step=None):
    """Train the model, and return it. For lookahead, plain descent stands in for the players' optimizers."""
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(model).backward()
        if isinstance(optimizer, LookaheadMinmax):
            for param in model.parameters():
                if param.grad is not None:
                    param.data -= 0.1 * param.grad
        (step or optimizer.step)()
    return model


def trained(make, steps, dtype=torch.float32):
    """A new network and its optimizer, after this many steps."""
    model = network(dtype)
    optimizer = make(model.parameters())
    return run(model, optimizer, steps), optimizer


def model_after(make, steps, dtype=torch.float32):
    model, _ = trained(make, steps, dtype)
    return model


def state_after(make, steps):
    _, optimizer = trained(make, steps)
    return optimizer.state_dict()


def assert_same(model, other):
    assert_close(model.state_dict(), other.state_dict(), atol=0, rtol=0)


def state_values(optimizer):
    """The entries of all parameters' states, in one list."""
    values = []
    for state in optimizer.state.values():
        values.extend(state.values())
    return values


def through_a_file(state):
    """What comes back when the state is saved and loaded."""
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
