"""The linear analysis behind docs/method.md and the warning about β₁, held to the real optimizers."""

import warnings

import pytest
import torch
from PIL import Image

from fogda_torch import FOGDAVI, FogdaWarning, OptimisticAdam
from scripts.experiments import stability
from tests.processes import ROOT

EPS = 1e100  # Adam's divisor is then this alone, so its step is linear in the gradients


def linear_optimizer(param, stage, beta, **options):
    """The default FOGDAVI, with γ = 1 and with k/α held at `stage`."""
    options |= {"lr": EPS, "eps": EPS, "betas": (beta, 0.9)}
    if stage == 0:
        return OptimisticAdam([param], **options)
    optimizer = FOGDAVI([param], n=10**6, **options)
    optimizer.param_groups[0]["alpha"] = 1 / stage  # k stays 1
    return optimizer


def growth(problem, stage, beta, step_sizes, steps=300):
    """For each step size, the distance to the solution in the last third of a run, over that in the middle third."""
    gammas = torch.tensor(step_sizes, dtype=torch.float64)
    x, y = torch.ones_like(gammas, requires_grad=True), torch.zeros_like(gammas, requires_grad=True)
    for_x, for_y = linear_optimizer(x, stage, beta), linear_optimizer(y, stage, beta, maximize=True)
    distances = []
    with torch.no_grad():
        for _ in range(steps):
            before = x.clone()
            x.grad = gammas * (x if problem == "quadratic" else y)
            for_x.step()
            if problem != "quadratic":
                y.grad = gammas * (x if problem == "alternating" else before)
                for_y.step()
            distances.append(torch.hypot(x, y))
    _, middle, last = torch.stack(distances).chunk(3)
    return (last.amax(0) / middle.amax(0)).tolist()


@pytest.mark.filterwarnings("ignore::fogda_torch.FogdaWarning")
@pytest.mark.parametrize("problem", stability.PROBLEMS)
@pytest.mark.parametrize(("stage", "beta"), [(0, 0.0), (0, 0.25), (1, 0.5), (5, 0.0), (5, 0.5), (5, 0.75)])
def test_the_optimizer_converges_just_below_the_limit_and_diverges_just_above(problem, stage, beta):
    limit = stability.largest_stable_step(problem, stage, beta)
    below, above = growth(problem, stage, beta, [0.98 * limit, 1.02 * limit])
    assert below < 1 < above


@pytest.mark.parametrize("stage", stability.STAGES)
def test_the_thresholds_of_the_manual(stage):
    lead = 1 + stage
    for problem, longest_delay in (("alternating", lead), ("simultaneous", lead - 0.5)):
        threshold = longest_delay / (1 + longest_delay)
        assert stability.largest_stable_step(problem, stage, threshold - 0.01) > 0
        assert stability.largest_stable_step(problem, stage, threshold + 0.01) == 0


@pytest.mark.parametrize(("stage", "beta"), [(0, 0.45), (0, 0.55), (0, 0.9), (1, 0.62), (1, 0.7), (5, 0.83), (5, 0.9)])
def test_the_warning_comes_exactly_where_alternating_steps_diverge(stage, beta):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", FogdaWarning)
        (factor,) = growth("alternating", stage, beta, [0.05])
    assert bool(seen) == (factor > 1)


def test_the_script_draws_the_figure_and_prints_the_manuals_table(script, tmp_path):
    assert script("stability --out figure.png --points 3") in (ROOT / "docs/method.md").read_text()
    with Image.open(tmp_path / "figure.png") as ours, Image.open(ROOT / "docs/images/stability.png") as published:
        assert ours.size == published.size
