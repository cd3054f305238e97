"""The swap from Adam: what would go wrong silently gets one warning, and a sound recipe gets none."""

import math
import warnings

import pytest
import torch
from pytorch_optimizer import SOAP
from torch import optim
from torch.optim import lr_scheduler

from fogda_torch import FOGDAVI, ExtraAdam, FogdaWarning, LookaheadMinmax, OptimisticAdam
from tests.optim.table import network, run, state_after, trained

pytestmark = pytest.mark.filterwarnings("error::fogda_torch.FogdaWarning")


def the_only_warning(action):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        action()
    (warning,) = [warning for warning in seen if warning.category is FogdaWarning]
    assert "fogda_torch" not in warning.filename  # it points at the caller
    return str(warning.message)


def in_two_groups(params):
    first, *others = params
    return [{"params": [first]}, {"params": others}]


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda p: FOGDAVI(p, betas=(0.9, 0.999)), "betas[0] = 0.9"),
        (lambda p: FOGDAVI(p, betas=(0.55, 0.999)), "betas[0] = 0.55"),
        (lambda p: FOGDAVI(p, betas=(torch.tensor(0.9), 0.999)), "betas[0] = 0.9"),
        (lambda p: FOGDAVI(p, betas=(0.9, 0.999), capturable=True), "betas[0] = 0.9"),
        (lambda p: FOGDAVI(in_two_groups(p), betas=(0.9, 0.999)), "betas[0] = 0.9"),
        (lambda p: OptimisticAdam(p, betas=(0.9, 0.999)), "betas[0] = 0.9"),
        (lambda p: FOGDAVI(optim.AdamW(p)), "betas[0] = 0.9"),
        (lambda p: FOGDAVI(optim.SGD(p, momentum=0.9)), "momentum = 0.9"),
        (lambda p: FOGDAVI(optim.SGD(p, momentum=0.7, nesterov=True)), "momentum = 0.7"),
        (lambda p: FOGDAVI(optim.RMSprop(p, momentum=0.8)), "momentum = 0.8"),
        (lambda p: FOGDAVI(SOAP(list(p))), "betas[0] = 0.95"),
    ],
)
def test_a_high_momentum_gets_one_warning(make, named):
    assert named in the_only_warning(lambda: trained(make, 3))


@pytest.mark.parametrize(
    "raise_beta",
    [
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=10),
        lambda optimizer: lr_scheduler.CyclicLR(optimizer, 0.001, 0.01),
        lambda optimizer: optimizer.load_state_dict(state_after(optim.Adam, 1)),
        lambda optimizer: optimizer.param_groups[0].update(betas=(0.9, 0.999)),
    ],
    ids=["OneCycleLR", "CyclicLR", "Adam's checkpoint", "an edit"],
)
def test_a_momentum_that_is_raised_later_gets_one_warning(raise_beta):
    model, optimizer = trained(FOGDAVI, 2)
    raise_beta(optimizer)
    assert "cycle_momentum=False" in the_only_warning(lambda: run(model, optimizer, 3))


def test_the_threshold_rises_with_k():
    """At k/α = 5 it is 6/7."""
    model, optimizer = trained(lambda p: FOGDAVI(p, n=1000), 1)
    for state in optimizer.state.values():
        state["fogda_calls"].fill_(499_500)
    optimizer.param_groups[0]["betas"] = (0.85, 0.9)
    run(model, optimizer, 1)
    optimizer.param_groups[0]["betas"] = (0.86, 0.9)
    assert "0.86" in the_only_warning(lambda: run(model, optimizer, 1))


@pytest.mark.parametrize("alpha", [10, 25, 100, math.inf])
@pytest.mark.parametrize("betas", [(0.0, 0.9), (0.5, 0.9), (0.5, 0.99), (0.5, 0.999)])
def test_the_papers_and_the_studys_betas_get_no_warning(betas, alpha):
    trained(lambda p: FOGDAVI(p, lr=1e-3, betas=betas, alpha=alpha, n=6), 3)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: FOGDAVI(SOAP(list(p), 1e-3, (0.5, 0.99), weight_decay=0, precondition_frequency=20), alpha=25, n=12),
        lambda p: FOGDAVI(optim.SGD(p, momentum=0.6, nesterov=True)),
        lambda p: ExtraAdam(p, betas=(0.9, 0.999)),
    ],
    ids=["SOAP", "Nesterov", "ExtraAdam"],
)
def test_other_recipes_get_no_warning(make):
    trained(make, 101)


def test_the_advice_on_one_cycle_can_be_followed():
    model, optimizer = trained(FOGDAVI, 0)
    scheduler = lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=10, cycle_momentum=False)
    for _ in range(5):
        run(model, optimizer, 1)
        scheduler.step()


@pytest.mark.parametrize("by_scheduler", [False, True])
def test_setting_lookaheads_lr_gets_one_warning(by_scheduler):
    model = network()
    slow = LookaheadMinmax(in_two_groups(model.parameters()))

    def schedule():
        scheduler = lr_scheduler.ExponentialLR(slow, 0.5) if by_scheduler else None
        for step in range(4):
            run(model, slow, 1)
            if scheduler:
                scheduler.step()
            else:
                for group in slow.param_groups:
                    group["lr"] = 0.25 / (1 + step)

    assert "0.25" in the_only_warning(schedule)


def test_setting_lookaheads_alpha_gets_no_warning():
    model, slow = trained(LookaheadMinmax, 1)
    slow.param_groups[0]["alpha"] = 0.25
    run(model, slow, 1)
    assert slow.param_groups[0]["lr"] == 0.25
