"""The losses, penalties, augmentations and schedules against their formulas, written plainly."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fogda_torch.gan import _augment
from fogda_torch.gan._objective import Objective
from fogda_torch.gan._schedules import factor


def softplus(x):
    return math.log(1 + math.exp(x))


# For one real score r and one fake score f: the discriminator's loss, and the generator's.
PLAIN = {
    "hinge": lambda r, f: (max(0, 1 - r) + max(0, 1 + f), -f),
    "nonsaturating": lambda r, f: (softplus(-r) + softplus(f), softplus(-f)),
    "wgan_gp": lambda r, f: (f - r, -f),
    "relativistic": lambda r, f: (softplus(f - r), softplus(r - f)),
}
OWN_PENALTIES = {"wgan_gp": {"gp": 10}, "relativistic": {"r1": 1, "r2": 1}}


class Critic(nn.Module):
    """D(x) = a·‖x‖²/2 − 2, whose gradient is a·x."""

    def __init__(self, samplewise):
        super().__init__()
        self.a = nn.Parameter(torch.tensor(0.7, dtype=torch.float64))
        self.samplewise = samplewise

    def forward(self, x):
        return self.a * x.square().flatten(1).sum(1, keepdim=True) / 2 - 2


@pytest.mark.parametrize("samplewise", [True, False])
@pytest.mark.parametrize(
    "penalties", [{}, {"r1": 3, "r2": 0, "gp": 0}, {"r1": 0, "r2": 5, "gp": 0}, {"r1": 1, "r2": 2, "gp": 4}]
)
@pytest.mark.parametrize("loss", PLAIN)
def test_each_loss_with_its_penalties(loss, penalties, samplewise):
    weights = {"r1": 0, "r2": 0, "gp": 0} | OWN_PENALTIES.get(loss, {}) | penalties
    real, z = torch.randn(2, 6, 2, 3, dtype=torch.float64)
    torch.manual_seed(1)
    shares = torch.rand(6, dtype=torch.float64)

    def plain(a):
        d_loss = 0
        g_loss = 0
        for x, fake, share in zip(real, 2 * z, shares):
            between = x + share * (fake - x)
            d, g = PLAIN[loss](a * x.norm() ** 2 / 2 - 2, a * fake.norm() ** 2 / 2 - 2)
            d += weights["r1"] / 2 * (a * x.norm()) ** 2
            d += weights["r2"] / 2 * (a * fake.norm()) ** 2
            d += weights["gp"] * (a * between.norm() - 1) ** 2
            d_loss += d / len(real)
            g_loss += g / len(real)
        return float(d_loss), float(g_loss)

    critic = Critic(samplewise)
    objective = Objective(lambda z: 2 * z, critic, loss, **penalties)
    torch.manual_seed(1)
    found = objective.discriminator_loss(real, z, None)
    d_loss, g_loss = plain(0.7)
    assert found.item() == pytest.approx(d_loss)
    assert objective.generator_loss(real, z, None).item() == pytest.approx(g_loss)

    found.backward()
    above, _ = plain(0.700001)
    below, _ = plain(0.699999)
    assert critic.a.grad.item() == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_color():
    x = torch.rand(4, 3, 5, 5, dtype=torch.float64)
    torch.manual_seed(1)
    draws = [torch.rand(4, dtype=torch.float64) for _ in range(3)]
    torch.manual_seed(1)
    for found, image, brightness, saturation, contrast in zip(_augment.color(x), x, *draws):
        image = image + brightness - 0.5
        image = (image - image.mean(0)) * 2 * saturation + image.mean(0)
        assert_close(found, (image - image.mean()) * (contrast + 0.5) + image.mean())


def test_translation_shifts_by_up_to_an_eighth_with_zeros():
    x = torch.rand(1, 2, 16, 8) + 1
    padded = nn.functional.pad(x[0], (1, 1, 2, 2))
    shifts = torch.stack([padded[:, i : i + 16, j : j + 8] for i in range(5) for j in range(3)])
    drawn = _augment.translation(x.expand(300, -1, -1, -1))
    matches = (drawn[:, None] == shifts).flatten(2).all(2)  # by image and shift
    assert matches.any(1).all()  # each image is one of the shifts
    assert matches.any(0).all()  # each shift occurs


def test_cutout_zeroes_a_square_of_half_the_side():
    holes = _augment.cutout(torch.ones(500, 2, 8, 8)) == 0
    rows = holes[:, 0].any(2)
    columns = holes[:, 0].any(1)
    assert torch.equal(holes, (rows[:, None, :, None] & columns[:, None, None, :]).expand_as(holes))
    spans = {tuple(line.nonzero().flatten().tolist()) for line in torch.cat([rows, columns])}
    assert spans == {tuple(range(max(centre - 2, 0), min(centre + 2, 8))) for centre in range(9)}


def test_flip_mirrors_half_of_the_images_and_leaves_the_rest():
    x = torch.rand(500, 1, 2, 2)
    drawn = _augment.flip(x)
    is_same = (drawn == x).flatten(1).all(1)
    is_mirrored = (drawn == x.flip(3)).flatten(1).all(1)
    assert torch.equal(is_same, ~is_mirrored)
    assert is_mirrored.float().mean().item() == pytest.approx(0.5, abs=0.08)


def test_all_that_the_discriminator_sees_is_augmented_but_only_the_real_is_flipped():
    seen = []

    def discriminator(x):
        seen.append(x)
        return x.sum((1, 2, 3))

    ramp = torch.arange(4.0).expand(50, 1, 4, 4)
    z = ramp.clone().requires_grad_()
    objective = Objective(lambda z: z, discriminator, "relativistic", ["flip", lambda x: 2 * x], r1=0, r2=0)
    objective.discriminator_loss(ramp, ramp, None)
    objective.generator_loss(ramp, z, None).backward()

    # The passes are real, fake, fake and real. A doubled ramp starts at 0, or at 6 if it is flipped.
    first_pixels = [set(x[:, 0, 0, 0].tolist()) for x in seen]
    assert first_pixels == [{0, 6}, {0}, {0}, {0, 6}]
    assert all(x.max() == 6 for x in seen)
    assert z.grad.any()


@pytest.mark.parametrize("name", _augment.AUGMENTATIONS)
def test_augmentations_are_differentiable(name):
    def changed(x):
        torch.manual_seed(0)
        return _augment.AUGMENTATIONS[name](x)

    assert torch.autograd.gradcheck(changed, torch.rand(2, 2, 4, 4, dtype=torch.float64, requires_grad=True))


def test_schedules():
    assert [factor("linear", t, 4, 0) for t in range(4)] == [1, 0.75, 0.5, 0.25]
    assert [factor("linear", t, 8, 0.5) for t in range(8)] == [1, 1, 1, 1, 1, 0.75, 0.5, 0.25]
    assert [factor("cosine", t, 3, 0) for t in range(3)] == pytest.approx([1, 0.75, 0.25])


class TwoScales(nn.Module):
    """Its first scale is a sample's entries and its second their sum, both in half precision."""

    def __init__(self, samplewise):
        super().__init__()
        self.samplewise = samplewise

    def forward(self, x):
        return [x.bfloat16(), x.sum(1).bfloat16()]


@pytest.mark.parametrize("samplewise", [True, False])
def test_a_function_gets_the_scales_as_lists_in_float32(samplewise):
    calls = []

    def loss(real, fake):
        calls.append((real, fake))
        return real[1].mean(), fake[1].mean()

    real = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
    objective = Objective(torch.neg, TwoScales(samplewise), loss)
    assert objective.discriminator_loss(real, real, None).item() == 5
    assert objective.generator_loss(real, real, None).item() == -5

    sums = torch.tensor([3.0, 7.0])
    expected = ([real, sums], [-real, -sums])
    assert_close(calls, [expected, expected])
