"""The public losses against their formulas, written with Python's numbers."""

import math
from statistics import mean

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fogda_torch.gan import losses


def softplus(x):
    return math.log(1 + math.exp(x))


# For one real score r and one fake score f: the discriminator's loss, and the generator's.
PLAIN = {
    "hinge": lambda r, f: (max(0, 1 - r) + max(0, 1 + f), -f),
    "nonsaturating": lambda r, f: (softplus(-r) + softplus(f), softplus(-f)),
    "wasserstein": lambda r, f: (f - r, -f),
    "relativistic": lambda r, f: (softplus(f - r), softplus(r - f)),
    "least_squares": lambda r, f: ((r - 1) ** 2 / 2 + f**2 / 2, (f - 1) ** 2 / 2),
    "binary_cross_entropy": lambda r, f: (-math.log(r) - math.log(1 - f), -math.log(f)),
}
SHAPES = {"vector": [(5,)], "patches": [(3, 1, 4, 2)], "scales": [(3, 1, 4, 4), (3, 1, 2, 2), (3,)]}


def both_losses(name, real, fake):
    generator = getattr(losses, f"{name}_generator")
    on_generator = generator(real, fake) if name == "relativistic" else generator(fake)
    return getattr(losses, f"{name}_discriminator")(real, fake), on_generator


@pytest.mark.parametrize("shapes", SHAPES)
@pytest.mark.parametrize("name", PLAIN)
def test_each_loss_is_the_mean_of_its_formula_over_entries_and_then_scales(name, shapes):
    def scores():
        raw = [2 * torch.randn(shape, dtype=torch.float64) for shape in SHAPES[shapes]]
        return [scale.sigmoid() for scale in raw] if name == "binary_cross_entropy" else raw

    real = scores()
    fake = scores()
    found = both_losses(name, real, fake) if shapes == "scales" else both_losses(name, real[0], fake[0])
    d_means = []
    g_means = []
    for on_real, on_fake in zip(real, fake):
        entries = zip(on_real.flatten().tolist(), on_fake.flatten().tolist())
        d_terms, g_terms = zip(*[PLAIN[name](r, f) for r, f in entries])
        d_means.append(mean(d_terms))
        g_means.append(mean(g_terms))
    d_loss, g_loss = found
    assert d_loss.item() == pytest.approx(mean(d_means))
    assert g_loss.item() == pytest.approx(mean(g_means))


@pytest.mark.parametrize("name", PLAIN)
def test_half_precision_scores_are_summed_in_float32(name):
    real = torch.rand(1000).bfloat16().clamp(0.1, 0.9)
    fake = torch.rand(1000).bfloat16().clamp(0.1, 0.9)
    with torch.autocast("cpu"):
        found = both_losses(name, real, fake)
    assert_close(found, both_losses(name, real.float(), fake.float()), atol=0, rtol=0)


def test_cross_entropy_stays_finite_where_a_sigmoid_saturates_and_passes_nan_on():
    logits = torch.tensor([-200.0, 200.0], requires_grad=True)
    loss = losses.binary_cross_entropy_discriminator(logits.sigmoid(), logits.sigmoid())
    loss.backward()
    assert loss.item() == 100  # torch's bound on each logarithm
    assert logits.grad.isfinite().all()
    assert losses.binary_cross_entropy_generator(torch.tensor([math.nan])).isnan()


class Quadratic(nn.Module):
    """Two scales. The mean score of the first has the gradient 2·x/6, and that of the second is 3 everywhere."""

    def forward(self, x):
        return [x.square(), 3 * x.sum((1, 2))]


def test_the_penalties_take_the_mean_score_of_a_sample_at_each_scale():
    real = torch.randn(5, 2, 3, dtype=torch.float64, requires_grad=True)
    fake = torch.randn(5, 2, 3, dtype=torch.float64)
    first = mean((x / 3).norm().item() ** 2 for x in real)
    assert losses.r1_penalty(Quadratic()(real), real).item() == pytest.approx((first + 9 * 6) / 2 / 2)

    torch.manual_seed(1)
    shares = torch.rand(5, dtype=torch.float64)
    first = mean((((r + share * (f - r)) / 3).norm().item() - 1) ** 2 for r, f, share in zip(real, fake, shares))
    torch.manual_seed(1)
    found = losses.gradient_penalty(Quadratic(), real, fake)
    assert found.item() == pytest.approx((first + (3 * math.sqrt(6) - 1) ** 2) / 2)


def test_feature_matching_weighs_layers_and_scales_alike_and_moves_only_the_fake():
    real = torch.zeros(4, requires_grad=True)
    fake = torch.ones(4, requires_grad=True)
    scales_real = [[real, real[:1]], [real]]
    scales_fake = [[fake, 3 * fake[:1]], [-8 * fake]]
    loss = losses.feature_matching(scales_real, scales_fake)
    loss.backward()
    assert loss.item() == ((1 + 3) / 2 + 8) / 2
    assert real.grad is None
    assert fake.grad.sum().item() == loss.item()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: losses.hinge_generator([]), "empty"),
        (lambda x: losses.hinge_generator((x, [x])), "features"),
        (lambda x: losses.relativistic_generator(x, x[:, None]), r"\(3,\).*\(3, 1\)"),
        (lambda x: losses.binary_cross_entropy_generator(x - 2), "sigmoid"),
        (lambda x: losses.r1_penalty(2 * x, x), "requires_grad_"),
        (lambda x: losses.gradient_penalty(sum, x, x[:2]), r"\(3,\).*\(2,\)"),
        (lambda x: losses.feature_matching([x, x], [x]), "length"),
        (lambda x: losses.feature_matching(x, x[:, None]), r"\(3,\).*\(3, 1\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(3))
