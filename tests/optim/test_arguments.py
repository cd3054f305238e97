"""The optimizers' own arguments: what they mean, and which are refused."""

import math
from functools import partial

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
    trained,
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
    with pytest.raises(ValueError, match="SGD"):
        FOGDAVI(base)
    assert first_wrapper.param_groups is base.param_groups


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: FOGDAVI(p, alpha=2), r"alpha.* 2"),
        (lambda p: FOGDAVI(p, alpha=math.nan), "alpha"),
        (lambda p: FOGDAVI(p, n=0), r"\bn\b"),
        (lambda p: FOGDAVI(p, n=1.5), r"\bn\b"),
        (lambda p: FOGDAVI(p, lr=math.nan), "learning rate"),
        (lambda p: FOGDAVI([{"params": p, "lr": math.nan}]), "lr"),
        (lambda p: FOGDAVI([{"params": p, "alpha": 1}]), "alpha"),
        (lambda p: FOGDAVI([{"params": p, "momentum": 0.9}]), "momentum"),
        (lambda p: FOGDAVI(p[:1]).add_param_group({"params": p[1:], "n": -1}), r"\bn\b"),
        (lambda p: FOGDAVI(optim.SGD(p), lr=0.1), "lr"),
        (lambda p: FOGDAVI(optim.SGD(p), maximize=True), "maximize"),
        (lambda p: FOGDAVI(optim.SGD(p), compile=True), "compile"),
        (lambda p: FOGDAVI(p, compile=True, fused=True), "fused"),
        (lambda p: FOGDAVI(p, differentiable=True), "differentiable"),
        (lambda p: FOGDAVI(p, n=3, total_steps=100), "total_steps"),
        (lambda p: FOGDAVI(p, total_steps=0), "total_steps"),
        (lambda p: FOGDAVI(p).load_state_dict(optim.RMSprop(p).state_dict()), "FOGDAVI"),
        (lambda p: ExtraAdam([{"params": p, "constraint": Box()}]), "constraint"),
        (lambda p: LookaheadMinmax(p, k=2, outer_k=5), "outer_k"),
        (lambda p: LookaheadMinmax(p, alpha=0), "alpha"),
        (lambda p: FOGDAVI(optim.LBFGS(p)), "LBFGS"),
        (lambda p: FOGDAVI(optim.SparseAdam(p)), "SparseAdam"),
        (lambda p: FOGDAVI(FOGDAVI(p)), "FOGDAVI"),
        (lambda p: FOGDAVI(optim.RMSprop([{"params": p, "alpha": 50}])), "fogda_alpha"),
        (lambda p: FOGDAVI(optim.Adagrad(p), constraint=Simplex()), "Adagrad"),
        (lambda p: FOGDAVI(optim.RMSprop(p, momentum=0.9), constraint=Simplex()), "momentum"),
        (lambda p: FOGDAVI(p, constraint="simplex"), "constraint"),
        (lambda p: FOGDAVI(p, constraint=Box(torch.zeros(7), 1)), "broadcast"),
        (lambda p: LookaheadMinmax(p, k=0), r"\bk\b"),
        (lambda p: LookaheadMinmax(p, alpha=math.nan), "alpha"),
        (lambda p: LookaheadMinmax([{"params": p, "lr": 0.1}]), "lr"),
        (lambda p: LookaheadMinmax([optim.Adam(p[:1]), *p[1:]]), "optimizers"),
        (lambda p: FOGDAVI([{"params": p, "total_steps": 5000}]), "total_steps=5000"),
        (lambda p: FOGDAVI([{"params": p, "compile": True}]), "compile"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build(list(network().parameters()))


@pytest.mark.parametrize("kind", [FOGDAVI, OptimisticAdam, ExtraAdam])
def test_a_list_of_optimizers_is_refused_with_the_fix(kind):
    with pytest.raises(TypeError, match="optimizers"):
        kind([optim.Adam(network().parameters()), optim.Adam(network().parameters())])


@pytest.mark.parametrize("form", [list, iter, lambda both: [*both, both[0]]], ids=["list", "iterator", "repeated"])
def test_lookahead_takes_the_players_optimizers(form):
    def model_under(make_lookahead):
        model = network()
        players = [optim.SGD(model[0].parameters(), 0.1), FOGDAVI(model[2].parameters(), 0.1)]
        optimizers = [*players, make_lookahead(model, players)]
        for _ in range(7):
            model.zero_grad()
            loss_of(model).backward()
            for optimizer in optimizers:
                optimizer.step()
        return model

    by_parameters = model_under(lambda model, _: LookaheadMinmax(model.parameters(), k=3))
    assert_same(model_under(lambda _, players: LookaheadMinmax(form(players), k=3)), by_parameters)


@pytest.mark.usefixtures("_without_the_compiler")
@pytest.mark.parametrize("kind", [FOGDAVI, OptimisticAdam, ExtraAdam, partial(FOGDAVI, compile=True)])
def test_betas_that_are_tensors_are_followed_when_they_change_in_place(kind):
    beta1 = torch.tensor(0.25)
    model, optimizer = trained(lambda p: kind(p, lr=0.01, betas=(beta1, 0.9)), 4)
    beta1.fill_(0.5)
    twin, with_numbers = trained(lambda p: kind(p, lr=0.01, betas=(0.25, 0.9)), 4)
    with_numbers.param_groups[0]["betas"] = (0.5, 0.9)
    assert_same(run(model, optimizer, 4), run(twin, with_numbers, 4))


def test_betas_on_another_device_are_refused():
    model, optimizer = trained(FOGDAVI, 1)
    optimizer.param_groups[0]["betas"] = (torch.zeros((), device="meta"), 0.9)
    with pytest.raises(ValueError, match=r"betas.*meta"):
        run(model, optimizer, 1)
