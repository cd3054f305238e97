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


PLAIN = {
    "hinge": lambda r, f: (max(0, 1 - r) + max(0, 1 + f), -f),
    "nonsaturating": lambda r, f: (softplus(-r) + softplus(f), softplus(-f)),
    "wgan_gp": lambda r, f: (f - r, -f),
    "relativistic": lambda r, f: (softplus(f - r), softplus(r - f)),
}


class Critic(nn.Module):
    """D(x) = a·‖x‖²/2 − 2, whose gradient is a·x."""

    def __init__(self, samplewise):
        super().__init__()
        self.a, self.samplewise = nn.Parameter(torch.tensor(0.7, dtype=torch.float64)), samplewise

    def forward(self, x):
        return self.a * x.square().flatten(1).sum(1, keepdim=True) / 2 - 2


@pytest.mark.parametrize("samplewise", [True, False])
@pytest.mark.parametrize(
    "penalties", [{}, {"r1": 3, "r2": 0, "gp": 0}, {"r1": 0, "r2": 5, "gp": 0}, {"r1": 1, "r2": 2, "gp": 4}]
)
@pytest.mark.parametrize("loss", PLAIN)
def test_each_loss_with_its_penalties(loss, penalties, samplewise):
    weights = (
        {"r1": 0, "r2": 0, "gp": 0}
        | {"wgan_gp": {"gp": 10}, "relativistic": {"r1": 1, "r2": 1}}.get(loss, {})
        | penalties
    )
    real, z = torch.randn(2, 6, 2, 3, dtype=torch.float64)
    torch.manual_seed(1)
    shares = torch.rand(6, dtype=torch.float64)

    def plain(a):
        d_loss = g_loss = 0
        for x, fake, share in zip(real, 2 * z, shares):
            d, g = PLAIN[loss](a * x.norm() ** 2 / 2 - 2, a * fake.norm() ** 2 / 2 - 2)
            d += weights["r1"] / 2 * (a * x.norm()) ** 2 + weights["r2"] / 2 * (a * fake.norm()) ** 2
            d_loss += (d + weights["gp"] * (a * (x + share * (fake - x)).norm() - 1) ** 2) / 6
            g_loss += g / 6
        return float(d_loss), float(g_loss)

    objective = Objective(lambda z: 2 * z, critic := Critic(samplewise), loss, **penalties)
    torch.manual_seed(1)
    (found := objective.discriminator_loss(real, z, None)).backward()
    assert (found.item(), objective.generator_loss(real, z, None).item()) == pytest.approx(plain(0.7))
    assert critic.a.grad.item() == pytest.approx((plain(0.700001)[0] - plain(0.699999)[0]) / 2e-6, rel=1e-5)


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
    found = (_augment.translation(x.expand(300, -1, -1, -1))[:, None] == shifts).flatten(2).all(2)
    assert found.any(1).all()
    assert found.any(0).all()


def test_cutout_zeroes_a_square_of_half_the_side_and_flip_mirrors_half():
    holes = _augment.cutout(torch.ones(500, 2, 8, 8)) == 0
    rows, columns = holes[:, 0].any(2), holes[:, 0].any(1)
    assert torch.equal(holes, (rows[:, None, :, None] & columns[:, None, None, :]).expand_as(holes))
    spans = {tuple(line.nonzero().flatten().tolist()) for line in torch.cat([rows, columns])}
    assert spans == {tuple(range(max(centre - 2, 0), min(centre + 2, 8))) for centre in range(9)}
    x = torch.rand(500, 1, 2, 2)
    same, mirrored = ((_augment.flip(x) == other).flatten(1).all(1).float().mean() for other in (x, x.flip(3)))
    assert (same.item(), mirrored.item()) == pytest.approx((0.5, 0.5), abs=0.08)


def test_all_that_the_discriminator_sees_is_augmented_but_only_the_real_is_flipped():
    seen, ramp = [], torch.arange(4.0).expand(50, 1, 4, 4)
    objective = Objective(
        lambda z: z, lambda x: seen.append(x) or x.sum((1, 2, 3)), "relativistic", ["flip", lambda x: 2 * x], r1=0, r2=0
    )
    objective.discriminator_loss(ramp, ramp, None)
    objective.generator_loss(ramp, z := ramp.clone().requires_grad_(), None).backward()
    assert [set(x[:, 0, 0, 0].tolist()) for x in seen] == [{0, 6}, {0}, {0}, {0, 6}]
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
