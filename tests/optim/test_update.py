"""The trajectories, against formulas written out independently."""

import math

import numpy as np
import pytest
import torch
from torch._inductor import config as inductor_config
from torch.optim import SGD, Adam, AdamW, RMSprop
from torch.testing import assert_close

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.constraints import Box, Product, Simplex
from tests.reference import algorithm_1, paper_game

CURVATURE = torch.tensor([1.0, 2, 3, 4], dtype=torch.float64)
CENTRE = torch.tensor([0.9, 0.5, 0.1, -0.3], dtype=torch.float64)


def descend(optimizer, param, F, steps):
    for _ in range(steps):
        param.grad = torch.as_tensor(F(param.detach()))
        optimizer.step()


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(("alpha", "n"), [(3, 1), (100, 1), (10, 7)])
def test_over_sgd_it_is_algorithm_1(alpha, n, constrained):
    A, F, P, _ = paper_game()
    w0 = np.random.default_rng(1).normal(size=100) / 10
    gamma = 0.2 / np.linalg.norm(A, 2)
    w, z = algorithm_1(F, P if constrained else lambda z: z, w0, gamma, alpha, 200, n)
    param = torch.tensor(w0.reshape(2, 50), requires_grad=True)
    optimizer = FOGDAVI(SGD([param], lr=gamma), alpha=alpha, n=n, constraint=Simplex() if constrained else None)
    for t in range(1, 201):
        descend(optimizer, param, lambda p: F(p.flatten().numpy()).reshape(2, 50), 1)
        assert optimizer.k == 1 + (t - 1) // n
        assert np.abs(param.detach().flatten().numpy() - w[t]).max() < 1e-12
        with optimizer.last_iterate():
            assert np.abs(param.detach().flatten().numpy() - z[t]).max() < 1e-12


def test_over_adam_it_is_algorithm_1_on_adams_direction():
    _, F, _, w0 = paper_game(size=5)
    directions = {}
    v = 0

    def direction(w):
        """The reference asks twice for each point, and Adam must see it once."""
        nonlocal v
        if id(w) not in directions:
            t = len(directions) + 1
            g = F(w)
            v = 0.9 * v + 0.1 * g**2
            directions[id(w)] = g / (np.sqrt(v / (1 - 0.9**t)) + 1e-8)
        return directions[id(w)]

    w, _ = algorithm_1(direction, lambda z: z, w0, 1e-4, 100, 1010, n=1000)
    param = torch.tensor(w0, requires_grad=True)
    descend(FOGDAVI([param]), param, lambda p: F(p.numpy()), 1010)
    assert np.abs(param.detach().numpy() - w[1010]).max() < 1e-12


@pytest.mark.parametrize("steps_at_zero", [1, 3])
@pytest.mark.parametrize("capturable", [False, True])
def test_a_warm_up_from_zero_is_algorithm_1_from_a_start_outside_the_set(steps_at_zero, capturable):
    _, F, P, _ = paper_game(size=5)
    w0 = 3 * np.random.default_rng(1).normal(size=10)
    lrs = [0.0] * steps_at_zero + [0.01, 0.02, 0.03, 0.04]
    steps = {}

    def scheduled(w):
        """γF(w), with the γ of the step in which w is first seen."""
        if id(w) not in steps:
            steps[id(w)] = [*lrs, 0.0][len(steps)] * F(w)
        return steps[id(w)]

    w, _ = algorithm_1(scheduled, P, w0, 1, 10, len(lrs))
    param = torch.tensor(w0.reshape(2, 5), requires_grad=True)
    sgd = SGD([{"params": [param], "capturable": capturable}], lr=torch.tensor(0.0, dtype=torch.float64))
    optimizer = FOGDAVI(sgd, alpha=10, n=1, constraint=Simplex())
    for t, lr in enumerate(lrs, 1):
        sgd.param_groups[0]["lr"].fill_(lr)
        descend(optimizer, param, lambda p: F(p.flatten().numpy()).reshape(2, 5), 1)
        assert np.abs(param.detach().flatten().numpy() - w[t]).max() < 1e-12


def rotation(z):
    return torch.stack([z[1], -z[0]])


def test_it_converges_on_xy_where_descent_ascent_diverges():
    ours = torch.ones(2, dtype=torch.float64, requires_grad=True)
    plain = torch.ones(2, dtype=torch.float64, requires_grad=True)
    descend(FOGDAVI(SGD([ours], lr=0.2), alpha=10, n=1), ours, rotation, 1000)
    descend(SGD([plain], lr=0.2), plain, rotation, 1000)
    assert ours.norm() < 1e-6
    assert plain.norm() > 1e6


def test_infinite_alpha_is_ogda():
    w = [torch.ones(2, dtype=torch.float64)] * 2
    for _ in range(30):
        w.append(w[-1] - 0.2 * rotation(w[-1]) + 0.1 * rotation(w[-2]))
    param = w[0].clone().requires_grad_()
    descend(FOGDAVI(SGD([param], lr=0.1), alpha=math.inf), param, rotation, 30)
    assert_close(param.detach(), w[-1], atol=1e-14, rtol=0)


ADAM_OPTIONS = [
    {},
    {"betas": (0.5, 0.99), "weight_decay": 0.1, "maximize": True},
    {"weight_decay": 0.1, "decoupled_weight_decay": True, "amsgrad": True},
    {"weight_decay": 0.1, "decoupled_weight_decay": True},
    {"foreach": True},
    {"fused": False},
]


def trajectory(make, steps=8):
    generator = torch.Generator().manual_seed(0)
    params = [torch.randn(shape, generator=generator).double().requires_grad_() for shape in ((3, 4), (5,))]
    optimizer = make(params)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 / (1 + step)
        for param in params:
            param.grad = param.detach().sin() + torch.randn(param.shape, generator=generator)
        optimizer.step()
    return params


@pytest.mark.parametrize("constraint", [None, Box(-0.5, 0.5), Simplex()])
@pytest.mark.parametrize("options", ADAM_OPTIONS)
def test_the_built_in_adam_equals_a_wrapped_one(options, constraint):
    options = {"betas": (0.0, 0.9), **options}
    ours = {"alpha": 5, "n": 2, "constraint": constraint}
    own = trajectory(lambda params: FOGDAVI(params, **options, **ours))
    assert_close(own, trajectory(lambda params: FOGDAVI(Adam(params, **options), **ours)), atol=1e-12, rtol=0)


@pytest.mark.parametrize(("options", "constraint"), list(zip(ADAM_OPTIONS, [None, Box(-0.5, 0.5), Simplex()])))
def test_the_compiled_step_is_the_same_and_compiles_once_while_k_and_lr_change(options, constraint):
    settings = {"alpha": 5, "n": 2, "constraint": constraint, **options}
    counts = torch._dynamo.utils.counters["stats"]
    before = counts["unique_graphs"]
    # Trying out the CPU's vector instructions would take longer than all the compilations.
    with inductor_config.patch({"cpp.vec_isa_ok": False}):
        compiled = trajectory(lambda params: FOGDAVI(params, compile=True, **settings))
    assert counts["unique_graphs"] == before + 1
    assert_close(compiled, trajectory(lambda params: FOGDAVI(params, **settings)), atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: FOGDAVI(p, lr=1e-2, constraint=Simplex()),
        lambda p: FOGDAVI(p, lr=1e-2, constraint=lambda x: Simplex()(x)),
        lambda p: FOGDAVI(p, lr=1e-2, constraint=Product([Simplex()], [4])),
        lambda p: FOGDAVI(AdamW(p, lr=1e-2, weight_decay=0, betas=(0.5, 0.9)), constraint=Simplex()),
        lambda p: FOGDAVI(RMSprop(p, lr=1e-2), constraint=Simplex()),
    ],
)
def test_adaptive_steps_find_the_true_solution_on_a_coupled_set(make):
    param = torch.full((4,), 0.25, dtype=torch.float64, requires_grad=True)
    optimizer = make([param])
    descend(optimizer, param, lambda z: CURVATURE * (z - CENTRE) + 1, 1000)
    with optimizer.last_iterate():
        assert_close(param.detach(), torch.tensor([69, 40, 1, 0]).double() / 110, atol=1e-5, rtol=0)


def test_last_iterate_is_feasible_and_restores_exactly_even_after_an_error():
    param = torch.randn(1000, requires_grad=True)
    optimizer = FOGDAVI([param], lr=0.1, constraint=Box(-0.3, 0.3))
    descend(optimizer, param, torch.randn_like, 5)
    w = param.detach().clone()
    assert w.abs().max() > 0.3
    with optimizer.last_iterate(), optimizer.last_iterate():
        assert param.abs().max() <= 0.3
    with pytest.raises(RuntimeError, match="last_iterate"), optimizer.last_iterate():
        optimizer.step()
    assert torch.equal(param, w)


def test_an_edit_of_the_weights_does_not_become_momentum():
    edited = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    plain = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    for param, shift in ((edited, 7), (plain, 0)):
        optimizer = FOGDAVI([param], lr=0.1, alpha=3, n=1)
        descend(optimizer, param, torch.ones_like, 10)
        param.data += shift
        descend(optimizer, param, torch.ones_like, 10)
    assert_close(edited - 7, plain)


def test_lookahead_follows_its_formula_from_the_first_sync():
    x = torch.ones((), dtype=torch.float64, requires_grad=True)
    y = torch.ones((), dtype=torch.float64, requires_grad=True)
    slow = LookaheadMinmax([x, y], k=5, alpha=0.4)
    fast = np.ones(2)
    anchor = np.ones(2)
    for t in range(1, 401):
        x_step = -0.3 * y.data
        y_step = 0.3 * x.data
        x.data += x_step
        y.data += y_step
        slow.step()
        fast = fast + 0.3 * np.array([-fast[1], fast[0]])
        if t % 5 == 0:
            anchor = anchor + 0.4 * (fast - anchor)
            fast = anchor
        assert np.allclose([x.item(), y.item()], fast, rtol=0, atol=1e-12)
    assert np.abs(fast).max() < 1e-3


def test_nested_lookahead_follows_its_formula():
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    optimizers = SGD([x], lr=0.3), LookaheadMinmax([x], k=3, alpha=0.4, outer_k=12)
    fast = np.ones(2)
    slow = np.ones(2)
    slower = np.ones(2)
    for t in range(1, 601):
        x.grad = rotation(x.detach())
        for optimizer in optimizers:
            optimizer.step()
        fast = fast - 0.3 * np.array([fast[1], -fast[0]])
        if t % 3 == 0:
            slow = slow + 0.4 * (fast - slow)
            fast = slow
        if t % 12 == 0:
            slower = slower + 0.4 * (slow - slower)
            slow = slower
            fast = slower
        assert np.allclose(x.detach(), fast, rtol=0, atol=1e-12)
    assert np.abs(fast).max() < 1e-3


def test_lookahead_still_syncs_when_a_float32_counter_would_stop():
    x = torch.zeros(1, requires_grad=True)
    slow = LookaheadMinmax([x], k=3)
    synced = []
    slow.state[x]["lookahead_calls"].fill_(2**24 - 4)
    for _ in range(9):
        before = x.data.add_(1).item()
        slow.step()
        synced.append(x.item() != before)
    assert synced == [False, False, True] * 3


@pytest.mark.parametrize("first_steps", ["taken", "skipped by a GradScaler", "by hand"])
def test_lookahead_starts_from_weights_that_are_loaded_after_it_was_built(first_steps):
    model = torch.nn.Linear(1, 1)
    model.bias.requires_grad_(False)
    fast = SGD([model.weight], lr=1)
    slow = LookaheadMinmax(model.parameters(), k=2)
    model.load_state_dict({"weight": torch.full((1, 1), 10.0), "bias": torch.full((1,), 10.0)})
    for _ in range(2):
        model.zero_grad()
        model(torch.ones(1)).backward()
        if first_steps == "taken":
            fast.step()
        if first_steps == "by hand":
            model.weight.data -= 1
        slow.step()
    assert model.weight.item() == (10 if "skipped" in first_steps else 9)
    assert model.bias.item() == 10


def adam_steps(lr, betas):
    """The function from each gradient to Adam's step."""
    beta1, beta2 = betas
    m = 0
    v = 0
    t = 0

    def step(g):
        nonlocal m, v, t
        t += 1
        m = beta1 * m + (1 - beta1) * g
        v = beta2 * v + (1 - beta2) * g**2
        return lr * m / (1 - beta1**t) / ((v / (1 - beta2**t)).sqrt() + 1e-8)

    return step


@pytest.mark.parametrize("decay", [0, 0.1])
def test_extra_adam_follows_its_formula(decay):
    w = torch.tensor([1.0, 0.5], dtype=torch.float64)
    u = adam_steps(0.05, (0.5, 0.9))
    param = w.clone().requires_grad_()
    optimizer = ExtraAdam([param], 0.05, (0.5, 0.9), weight_decay=decay)
    for _ in range(20):
        trial = w - u(rotation(w) + decay * w)
        w = w - u(rotation(trial) + decay * trial)
        for half, expected in ((optimizer.extrapolation, trial), (optimizer.step, w)):
            param.grad = rotation(param.detach())
            half()
            assert_close(param.detach(), expected, atol=1e-12, rtol=0)
    optimizer.extrapolation()
    with pytest.raises(RuntimeError, match="extrapolation"):
        optimizer.extrapolation()
    param.grad = None
    optimizer.step()
    assert_close(param.detach(), w, atol=1e-12, rtol=0)


def test_optimistic_adam_follows_its_formula():
    w = torch.tensor([1.0, 0.5], dtype=torch.float64)
    param = w.clone().requires_grad_()
    descend(OptimisticAdam([param], 0.05, (0.5, 0.9)), param, rotation, 20)

    u = adam_steps(0.05, (0.5, 0.9))
    previous = None
    for _ in range(20):
        step = u(rotation(w))
        if previous is None:
            previous = step
        w = w - 2 * step + previous
        previous = step
    assert_close(param.detach(), w, atol=1e-12, rtol=0)


@pytest.mark.parametrize("kind", [ExtraAdam, OptimisticAdam])
def test_the_baselines_converge_on_a_bilinear_game(kind):
    param = torch.ones(2, dtype=torch.float64, requires_grad=True)
    descend(kind([param], lr=0.1, betas=(0, 0.999)), param, rotation, 900)
    assert param.norm() < 1e-4


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1}, {"weight_decay": 0.1, "decoupled_weight_decay": True}])
@pytest.mark.parametrize("constraint", [None, Box(-3, 3)])
@pytest.mark.parametrize("wrapped", [False, True])
def test_half_precision_keeps_the_step_and_rounds_the_weights_once(dtype, options, constraint, wrapped):
    inner = {"lr": 1e-3, "betas": (0.0, 0.9), **options}
    ours = {"constraint": constraint, "n": 1, "alpha": 5}

    def one_step(kind):
        param = torch.linspace(1, 2, 65, dtype=kind).requires_grad_()
        optimizer = FOGDAVI(Adam([param], **inner), **ours) if wrapped else FOGDAVI([param], **inner, **ours)
        descend(optimizer, param, torch.ones_like, 1)
        return param.detach().double(), optimizer.state[param]["fogda_direction"].double()

    w, u = one_step(dtype)
    exact_w, exact_u = one_step(torch.float64)
    assert_close(w, exact_w, atol=0.52 * torch.finfo(dtype).eps, rtol=0)
    assert_close(u, exact_u, atol=0, rtol=0.03)
