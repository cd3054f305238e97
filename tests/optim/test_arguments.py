"""The optimizers' own arguments: what they mean, and which are refused."""

import math

import pytest
import torch
from torch import optim

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.constraints import Box, Simplex
from tests.optim.table import (
    assert_same,
    loss_of,
    network,
    run,
)

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("_on_device")]


@pytest.mark.parametrize(("total", "n"), [(500_000, 1000), (20_000, 40), (100, 1)])
def test_total_steps_keeps_the_papers_proportion(total, n):
    assert FOGDAVI(network().parameters(), total_steps=total).param_groups[0]["n"] == n


def test_groups_have_their_own_settings():
    first = {"lr": 0.1, "alpha": 3, "n": 1, "maximize": True}
    last = {"lr": 0.01, "n": 2, "constraint": Simplex()}
    together = network()
    joint = FOGDAVI([{"params": together[0].parameters(), **first}, {"params": together[2].parameters(), **last}])
    apart = network()
    separate = [FOGDAVI(apart[0].parameters(), **first), FOGDAVI(apart[2].parameters(), **last)]
    for _ in range(5):
        run(together, joint, 1)
        apart.zero_grad()
        loss_of(apart).backward()
        for optimizer in separate:
            optimizer.step()
    assert_same(together, apart)


def test_rmsprop_keeps_its_own_alpha():
    group = FOGDAVI(optim.RMSprop(network().parameters(), alpha=0.9), alpha=7).param_groups[0]
    assert group["alpha"] == 0.9
    assert group["fogda_alpha"] == 7


def test_an_optimizer_is_not_wrapped_twice():
    base = optim.SGD(network().parameters())
    first_wrapper = FOGDAVI(base)
    with pytest.raises(ValueError, match="already"):
        FOGDAVI(base)
    assert first_wrapper.param_groups is base.param_groups


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: FOGDAVI(p, alpha=2), "alpha must be a number above 2"),
        (lambda p: FOGDAVI(p, alpha=math.nan), "alpha"),
        (lambda p: FOGDAVI(p, n=0), "n must"),
        (lambda p: FOGDAVI(p, n=1.5), "n must"),
        (lambda p: FOGDAVI(p, lr=math.nan), "learning rate"),
        (lambda p: FOGDAVI([{"params": p, "lr": math.nan}]), "lr must"),
        (lambda p: FOGDAVI([{"params": p, "alpha": 1}]), "alpha"),
        (lambda p: FOGDAVI([{"params": p, "momentum": 0.9}]), "ignored"),
        (lambda p: FOGDAVI(p[:1]).add_param_group({"params": p[1:], "n": -1}), "n must"),
        (lambda p: FOGDAVI(optim.SGD(p), lr=0.1), "lr would be ignored"),
        (lambda p: FOGDAVI(optim.SGD(p), maximize=True), "maximize would be ignored"),
        (lambda p: FOGDAVI(optim.SGD(p), compile=True), "compile"),
        (lambda p: FOGDAVI(p, compile=True, fused=True), "ignored"),
        (lambda p: FOGDAVI(p, differentiable=True), "outside autograd"),
        (lambda p: FOGDAVI(p, n=3, total_steps=100), "one of the two"),
        (lambda p: FOGDAVI(p, total_steps=0), "total_steps must"),
        (lambda p: FOGDAVI(p).load_state_dict(optim.RMSprop(p).state_dict()), "another kind"),
        (lambda p: ExtraAdam([{"params": p, "constraint": Box()}]), "ignore the constraint"),
        (lambda p: LookaheadMinmax(p, k=2, outer_k=5), "multiple of k"),
        (lambda p: LookaheadMinmax(p, alpha=0), "alpha"),
        (lambda p: FOGDAVI(optim.LBFGS(p)), "several times"),
        (lambda p: FOGDAVI(optim.SparseAdam(p)), "sparse"),
        (lambda p: FOGDAVI(FOGDAVI(p)), "already"),
        (lambda p: FOGDAVI(optim.RMSprop([{"params": p, "alpha": 50}])), "fogda_alpha"),
        (lambda p: FOGDAVI(optim.Adagrad(p), constraint=Simplex()), "wrong point"),
        (lambda p: FOGDAVI(optim.RMSprop(p, momentum=0.9), constraint=Simplex()), "with momentum"),
        (lambda p: FOGDAVI(p, constraint="simplex"), "constraint must"),
        (lambda p: FOGDAVI(p, constraint=Box(torch.zeros(7), 1)), "broadcast"),
        (lambda p: LookaheadMinmax(p, k=0), "k must"),
        (lambda p: LookaheadMinmax(p, alpha=math.nan), "alpha"),
        (lambda p: LookaheadMinmax([{"params": p, "lr": 0.1}]), "ignore lr"),
        (lambda p: LookaheadMinmax(optim.Adam(p)), "not an optimizer"),
        (lambda p: LookaheadMinmax([optim.Adam(p[:1]), optim.Adam(p[1:])]), "not an optimizer"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build(list(network().parameters()))


@pytest.mark.parametrize("kind", [FOGDAVI, OptimisticAdam, ExtraAdam])
def test_a_list_of_optimizers_is_refused_with_the_fix(kind):
    with pytest.raises(TypeError, match="one optimizer for each player"):
        kind([optim.Adam(network().parameters()), optim.Adam(network().parameters())])
