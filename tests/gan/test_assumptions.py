"""What `GAN` assumes of other people's networks and batches is checked, and can be set."""

import io
import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from fogda_torch import FogdaWarning
from fogda_torch._common.seeding import seeded_generator
from fogda_torch.gan import GAN, _labels, _ranges
from fogda_torch.gan._labels import LabelPool
from fogda_torch.gan._objective import Objective
from fogda_torch.metrics import Scoring
from tests.gan.players import SigmoidJudge, Upsampler, loader, pair, points, trainer

still = partial(torch.optim.SGD, lr=0)


def fit(gan, batches, steps=1, **options):
    """Fit the GAN, and return the package's warnings as one text."""
    if isinstance(batches, list):
        batches = DataLoader(batches, batch_size=None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(max_steps=steps, **options).fit(gan, batches)
    return " ".join(str(warning.message) for warning in caught if issubclass(warning.category, FogdaWarning))


def test_a_pair_like_that_of_pytorchs_dcgan_tutorial_trains_as_the_tutorial_does():
    def networks():
        torch.manual_seed(0)
        return Upsampler().double(), SigmoidJudge().double()

    adam = partial(torch.optim.Adam, lr=2e-4, betas=(0.5, 0.999))
    real = torch.rand(4, 3, 32, 32, dtype=torch.float64) * 2 - 1
    gan = GAN(*networks(), (100, 1, 1), adam, "binary_cross_entropy", seed=0)
    assert fit(gan, [(real, torch.zeros(4))], steps=3) == ""

    G, D = networks()
    g_optimizer = adam(G.parameters())
    d_optimizer = adam(D.parameters())
    ones = torch.ones(4, dtype=torch.float64)
    for iteration in range(3):
        z = torch.randn(2, 4, 100, 1, 1, generator=seeded_generator(0, "latents", iteration)).double()
        D.zero_grad()
        F.binary_cross_entropy(D(real).view(-1), ones).backward()
        F.binary_cross_entropy(D(G(z[0]).detach()).view(-1), 0 * ones).backward()
        d_optimizer.step()
        G.zero_grad()
        F.binary_cross_entropy(D(G(z[1])).view(-1), ones).backward()
        g_optimizer.step()
    assert_close(list(gan.parameters()), [*G.parameters(), *D.parameters()])
    assert gan.snapshot()(z[0]).shape == real.shape


class Ending(nn.Linear):
    def __init__(self, end):
        super().__init__(2, 4)
        self.end = end

    def forward(self, x):
        return self.end(super().forward(x))


@pytest.mark.parametrize(
    "end", [torch.sigmoid, lambda x: x.sigmoid_().mean(1).view(-1, 1), lambda x: [x, x.sigmoid()[:, :2]]]
)
@pytest.mark.parametrize("loss", ["hinge", "nonsaturating", "wgan_gp", "relativistic"])
def test_a_sigmoid_under_a_loss_for_raw_scores_is_named_at_the_first_step(loss, end):
    assert "sigmoid" in fit(GAN(pair()[0], Ending(end), 3, loss=loss), loader())


@pytest.mark.parametrize(("end", "is_named"), [(lambda x: 1 / (1 + (-x).exp()), True), (lambda x: x, False)])
def test_probabilities_that_autograd_does_not_show_are_named_later(monkeypatch, end, is_named):
    monkeypatch.setattr(_ranges, "_WATCHED_STEPS", 5)
    assert ("5 steps" in fit(GAN(pair()[0], Ending(end), 3), loader(), steps=6)) == is_named


def test_losses_that_take_probabilities_or_anything_say_nothing_of_a_sigmoid():
    for loss in ("binary_cross_entropy", "least_squares", lambda real, fake: ((fake - real).mean(), -fake.mean())):
        assert fit(GAN(pair()[0], Ending(torch.sigmoid), 3, loss=loss), loader()) == ""
    with pytest.raises(ValueError, match="loss=nonsaturating"):
        fit(GAN(pair()[0], Ending(lambda x: x), 3, loss="binary_cross_entropy"), loader())


@pytest.mark.parametrize("samplewise", [False, True])
def test_patch_scores_at_two_scales_are_averaged_within_each(samplewise):
    D = Ending(lambda x: [x.view(-1, 1, 2, 2), x[:, 0]])
    D.samplewise = samplewise
    real = points(8)
    fake = torch.randn(8, 2)
    hinges = [(1 - on_real).relu().mean() + (1 + on_fake).relu().mean() for on_real, on_fake in zip(D(real), D(fake))]
    slopes = [D.weight.mean(0).square().sum(), D.weight[0].square().sum()]
    found = Objective(lambda z: z, D, "hinge", r1=3).discriminator_loss(real, fake, None)
    assert_close(found, sum(hinges) / 2 + 3 / 2 * sum(slopes) / 2)


def test_a_tuple_of_outputs_is_not_taken_for_scales_in_silence():
    assert "tuple" in fit(GAN(pair()[0], Ending(lambda x: (x[:, 0], x)), 3), loader())


@pytest.mark.parametrize(
    ("end", "data", "is_named"),
    [(nn.Sigmoid, (-1, 1), True), (nn.Tanh, (0, 255), True), (nn.Tanh, (0, 1), False), (nn.Identity, (0, 255), False)],
)
def test_a_generator_that_cannot_reach_the_data_is_named(end, data, is_named):
    G, D = pair()
    said = fit(GAN(G.append(end()), D, 3), [torch.linspace(*data, 8).view(4, 2)])
    assert ("sample_range=" in said) == is_named


class Perfect(nn.Module):
    def __init__(self, picture):
        super().__init__()
        self.picture = nn.Parameter(picture.clone())

    def forward(self, z):
        return self.picture.expand(len(z), -1, -1, -1)


STORED = torch.arange(192, dtype=torch.uint8).view(1, 3, 8, 8).repeat(24, 1, 1, 1)


def perfect_gan(batch, **options):
    return GAN(Perfect(batch[:1]), nn.Sequential(nn.Flatten(), nn.Linear(192, 1)), 1, still, **options)


@pytest.mark.parametrize(
    ("batch", "sample_range", "real"),
    [
        (STORED / 127.5 - 1, None, STORED),
        (STORED / 255, (0, 1), STORED),
        (STORED / 255, (0, 1), STORED / 255),
        (STORED.float(), (0, 255), STORED),
    ],
)
def test_a_perfect_generator_scores_zero_in_any_range_that_is_set(batch, sample_range, real):
    scoring = Scoring(real, metrics="proxy", samples=20)
    assert fit(perfect_gan(batch, sample_range=sample_range), [batch], callbacks=[scoring]) == ""
    assert [score.value for score in scoring.scores if score.metric == "proxy_fd"] == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("batch", "sample_range"),
    [(STORED / 255, None), (STORED.float(), None), (STORED / 50 - 2, None), (STORED / 127.5 - 1, (0, 1))],
)
def test_images_in_another_range_are_named_by_scoring_and_by_augmentation(batch, sample_range):
    scoring = Scoring(STORED, metrics="proxy", samples=20)
    said = fit(perfect_gan(batch, sample_range=sample_range, augment=["color"]), [batch], callbacks=[scoring])
    assert "Scoring" in said
    assert "augmentation" in said


def test_augmentation_is_the_same_in_any_range():
    seen = []
    for low, high in ((-1, 1), (0, 255)):
        torch.manual_seed(0)
        x = low + (high - low) * torch.rand(4, 3, 8, 8)
        objective = Objective(None, None, "hinge", ["flip", "color", "translation", "cutout"], (low, high))
        seen.append((objective._augmented(x, is_real=True) - low) / (high - low))
    assert_close(*seen)


class Noting(nn.Linear):
    """It takes any condition, and notes the last that it got."""

    def forward(self, x, labels):
        self.got = (x, labels)
        return super().forward(x)


X = torch.ones(4, 2)
Y = torch.arange(4)


@pytest.mark.parametrize(
    ("batch", "keys"),
    [
        ({"pixel_values": X, "label": Y, "file": ["a"] * 4}, None),
        ({"y": Y, "points": X, "index": -Y}, None),
        ({"weight": 2 * X, "image": X, "labels": Y}, None),
        ({"source": Y, "other": 2 * X, "target": X}, ("target", "source")),
    ],
)
def test_a_dict_batch_gives_its_samples_and_labels(batch, keys):
    gan = GAN(Noting(1, 2), Noting(2, 1), 1, batch_keys=keys)
    real = []
    gan.discriminator.register_forward_pre_hook(lambda _, inputs: real.append(inputs))
    fit(gan, [batch])
    assert_close(real[0], (X, Y))


@pytest.mark.parametrize(
    ("batch", "keys", "message"),
    [
        ({"A": X, "B": X}, None, "'A', 'B'.*batch_keys"),
        ({"image": X, "index": Y}, None, "'image', 'index'.*batch_keys"),
        ({"image": X}, ("image", "label"), "batch_keys.*'label'"),
        ({"image": X.byte(), "label": Y}, None, "torch.uint8"),
    ],
)
def test_a_dict_batch_that_is_not_plain_gets_the_way_to_say(batch, keys, message):
    with pytest.raises(ValueError, match=message):
        fit(GAN(Noting(1, 2), Noting(2, 1), 1, batch_keys=keys), [batch])


def test_classes_keep_their_proportions_in_sorted_data_far_larger_than_the_pool():
    labels = torch.repeat_interleave(torch.arange(3), torch.tensor([240_000, 120_000, 40_000]))
    pool = LabelPool(None)
    for batch in labels.split(32):
        pool.add(batch, seed=0, rank=0)
    assert len(pool.labels) < len(labels) / 4
    assert_close(pool.labels.bincount() / len(pool.labels), torch.tensor([0.6, 0.3, 0.1]), atol=0.03, rtol=0)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("batch_size", [4, 64])
def test_large_conditions_are_bounded_in_bytes(monkeypatch, given, batch_size):
    monkeypatch.setattr(_labels, "_MAX_BYTES", 100_000)
    pictures = torch.randn(256, 1000)
    pool = LabelPool(pictures if given else None)
    for batch in pictures.split(batch_size):
        pool.add(batch, seed=0, rank=0)
    file = io.BytesIO()
    torch.save(pool.state_dict(), file)
    assert 80_000 < file.tell() < 110_000


def test_scores_from_few_conditions_say_so(monkeypatch):
    monkeypatch.setattr(_labels, "_MAX_BYTES", 1000)
    data = DataLoader(TensorDataset(points(), torch.randn(96, 50)), 4)
    scoring = Scoring(points(), metrics=lambda x: x, samples=20)
    said = fit(GAN(Noting(1, 2), Noting(2, 1), 1), data, steps=3, callbacks=[scoring])
    assert " 4 " in said
    assert "labels=" in said


def test_conditions_may_vary_in_length_also_across_a_checkpoint(tmp_path):
    gan = GAN(Noting(1, 2), Noting(2, 1), 1)
    fit(gan, [(X, torch.randn(4, 5, length)) for length in (9, 12, 9, 7)], steps=4)
    gan.trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = GAN.load_from_checkpoint(
        tmp_path / "a.ckpt", generator=Noting(1, 2), discriminator=Noting(2, 1), latent_dim=1
    )
    assert gan.labels.shape == (8, 5, 9)
    assert torch.equal(loaded.labels, gan.labels)


def test_scorings_messages_name_its_own_arguments(tmp_path):
    def too_large(x):
        raise torch.OutOfMemoryError("CUDA out of memory")

    with pytest.raises(ValueError, match=r'weights=.*pth.*metrics="efficientnet"'):
        fit(perfect_gan(STORED / 1), [STORED / 1], callbacks=[Scoring(STORED, weights=tmp_path / "none.pth")])
    with pytest.raises(ValueError, match="Scoring's batch_size"):
        fit(GAN(*pair(), 3), loader(), callbacks=[Scoring(points(), metrics=too_large)])
    with pytest.raises(ValueError, match="Scoring's samples"):
        fit(GAN(*pair(), 3), loader(), callbacks=[Scoring(points(), metrics=lambda x: x, samples=10**13)])
