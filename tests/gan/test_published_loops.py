"""Subclasses reach the weights and buffers of published training loops, written here in plain PyTorch.

Each loop follows its paper's method, on tiny networks in float64.
"""

import math
import random
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.lr_scheduler import LambdaLR
from torch.testing import assert_close
from torch.utils.data import DataLoader
from torch.utils.flop_counter import FlopCounterMode

from fogda_torch.gan import Adversarial
from tests.gan.players import trainer

STEPS = 6
adam = partial(torch.optim.Adam, lr=0.01, betas=(0.5, 0.999))


def image_pairs(count=STEPS):
    generator = torch.Generator().manual_seed(0)
    return [tuple(torch.randn(2, 4, 1, 8, 8, generator=generator, dtype=torch.float64)) for _ in range(count)]


def fit(module, batches, steps=STEPS):
    trainer(max_steps=steps).fit(module, DataLoader(batches, batch_size=None))
    return module


def built(*builders):
    torch.manual_seed(0)
    return [build().double() for build in builders]


def assert_same_networks(module, G, D):
    assert_close(module.generator.state_dict(), G.state_dict(), atol=1e-11, rtol=0)
    assert_close(module.discriminator.state_dict(), D.state_dict(), atol=1e-11, rtol=0)


def descend(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def cross_entropy(scores, target):
    return F.binary_cross_entropy_with_logits(scores, torch.full_like(scores, target))


def hinge(D, real, fake):
    return (1 - D(real)).relu().mean() + (1 + D(fake)).relu().mean()


def patch_discriminator(channels=1, norm=nn.BatchNorm2d):
    first = nn.Conv2d(channels, 3, 4, 2, 1, bias=False)
    return nn.Sequential(first, norm(3), nn.LeakyReLU(0.2), nn.Conv2d(3, 1, 3, bias=False))


def translator(norm=nn.BatchNorm2d, dropout=0.5):
    down = nn.Conv2d(1, 4, 4, 2, 1, bias=False)
    return nn.Sequential(down, norm(4), nn.Dropout(dropout), nn.ReLU(), nn.ConvTranspose2d(4, 1, 4, 2, 1), nn.Tanh())


# pix2pix (Isola et al., 2017): one forward pass with dropout and batch norm serves both players.


def pix2pix_networks():
    return built(translator, partial(patch_discriminator, 2))


def late_decay(iteration):
    return min(1, (STEPS - iteration) / 3)


def plain_pix2pix(G, D):
    g_optimizer, d_optimizer = adam(G.parameters()), adam(D.parameters())
    schedulers = [LambdaLR(optimizer, late_decay) for optimizer in (g_optimizer, d_optimizer)]
    for iteration, (source, target) in enumerate(image_pairs()):
        torch.manual_seed(iteration)
        fake = G(source)

        D.requires_grad_(True)
        on_fake = D(torch.cat([source, fake.detach()], 1))
        on_real = D(torch.cat([source, target], 1))
        descend(d_optimizer, (cross_entropy(on_fake, 0) + cross_entropy(on_real, 1)) / 2)

        D.requires_grad_(False)
        descend(g_optimizer, cross_entropy(D(torch.cat([source, fake], 1)), 1) + 100 * F.l1_loss(fake, target))
        for scheduler in schedulers:
            scheduler.step()


class Pix2Pix(Adversarial):
    def shared_forward(self, batch):
        torch.manual_seed(self.iteration)
        return self.generator(batch[0])

    def discriminator_loss(self, batch, fake):
        source, target = batch
        on_fake = self.discriminator(torch.cat([source, fake], 1))
        on_real = self.discriminator(torch.cat([source, target], 1))
        return (cross_entropy(on_fake, 0) + cross_entropy(on_real, 1)) / 2

    def generator_loss(self, batch, fake):
        source, target = batch
        on_fake = self.discriminator(torch.cat([source, fake], 1))
        return {"adversarial": cross_entropy(on_fake, 1), "l1": 100 * F.l1_loss(fake, target)}


def test_pix2pix_with_no_more_flops_than_its_plain_loop():
    G, D = pix2pix_networks()
    with FlopCounterMode(display=False) as plain:
        plain_pix2pix(G, D)
    with FlopCounterMode(display=False) as ported:
        module = fit(Pix2Pix(*pix2pix_networks(), adam, schedule=late_decay), image_pairs())
    assert_same_networks(module, G, D)
    assert 0 < ported.get_total_flops() <= plain.get_total_flops()


def peak_bytes_of_graphs(run):
    """The most bytes that autograd holds for backward passes at any one time."""
    held = peak = 0

    class Saved:
        def __init__(self, tensor):
            nonlocal held, peak
            self.tensor = tensor.detach()
            held += tensor.nbytes
            peak = max(peak, held)

        def __del__(self):
            nonlocal held
            held -= self.tensor.nbytes

    with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
        run()
    return peak


@pytest.mark.parametrize("order", ["discriminator_first", "generator_first", "simultaneous"])
def test_accumulation_holds_one_graph_at_a_time(order):
    def peak(accumulate):
        module = Pix2Pix(*pix2pix_networks(), adam, accumulate=accumulate, order=order)
        return peak_bytes_of_graphs(lambda: fit(module, image_pairs(8), steps=1))

    # Dividing the loss among the batches saves one more number.
    assert 0 < peak(8) == peak(2) <= peak(1) + 8


# CycleGAN (Zhu et al., 2017): the generators step first, and the discriminators see a pool of earlier fakes.


def cyclegan_networks():
    return built(
        lambda: nn.ModuleDict({side: translator(nn.InstanceNorm2d, dropout=0) for side in "ab"}),
        lambda: nn.ModuleDict({side: patch_discriminator(norm=nn.InstanceNorm2d) for side in "ab"}),
    )


class Pool:
    """Once it is full, half of the new images are swapped for old ones."""

    def __init__(self):
        self.images = []
        self.random = random.Random(0)

    def __call__(self, images):
        chosen = []
        for image in images:
            if len(self.images) < 6:
                self.images.append(image)
            elif self.random.random() < 0.5:
                place = self.random.randrange(6)
                image, self.images[place] = self.images[place], image
            chosen.append(image)
        return torch.stack(chosen)


def squares(scores, target):
    return (scores - target).square().mean()


def plain_cyclegan(G, D):
    g_optimizer, d_optimizer = adam(G.parameters()), adam(D.parameters())
    pool_a, pool_b = Pool(), Pool()
    for a, b in image_pairs():
        fake_b, fake_a = G["b"](a), G["a"](b)
        cycle = F.l1_loss(G["a"](fake_b), a) + F.l1_loss(G["b"](fake_a), b)
        descend(g_optimizer, squares(D["a"](fake_a), 1) + squares(D["b"](fake_b), 1) + 10 * cycle)

        d_optimizer.zero_grad()
        ((squares(D["a"](a), 1) + squares(D["a"](pool_a(fake_a.detach())), 0)) / 2).backward()
        ((squares(D["b"](b), 1) + squares(D["b"](pool_b(fake_b.detach())), 0)) / 2).backward()
        d_optimizer.step()


class CycleGAN(Adversarial):
    def __init__(self):
        super().__init__(*cyclegan_networks(), adam, order="generator_first")
        self.pools = {"a": Pool(), "b": Pool()}

    def shared_forward(self, batch):
        a, b = batch
        return {"b": self.generator["b"](a), "a": self.generator["a"](b)}

    def generator_loss(self, batch, fakes):
        a, b = batch
        cycle = F.l1_loss(self.generator["a"](fakes["b"]), a) + F.l1_loss(self.generator["b"](fakes["a"]), b)
        return sum(squares(D(fakes[side]), 1) for side, D in self.discriminator.items()) + 10 * cycle

    def discriminator_loss(self, batch, fakes):
        return {
            side: (squares(D(real), 1) + squares(D(self.pools[side](fakes[side])), 0)) / 2
            for real, (side, D) in zip(batch, self.discriminator.items())
        }


def test_cyclegan():
    G, D = cyclegan_networks()
    plain_cyclegan(G, D)
    assert_same_networks(fit(CycleGAN(), image_pairs()), G, D)


# VQGAN (Esser et al., 2021): the discriminator starts late, and a ratio of gradient norms weights its term.

START = 2


class QuantizedAutoencoder(nn.Module):
    """It returns the reconstruction and the quantizer's loss. Its codebook learns by gradient descent."""

    def __init__(self):
        super().__init__()
        self.encoder = nn.Conv2d(1, 2, 4, 2, 1)
        self.decoder = nn.ConvTranspose2d(2, 1, 4, 2, 1)
        self.codebook = nn.Parameter(torch.randn(5, 2) / 2)

    def forward(self, x):
        z = self.encoder(x).movedim(1, -1)
        nearest = (z[..., None, :] - self.codebook).square().sum(-1).argmin(-1)
        codes = F.embedding(nearest, self.codebook)
        loss = F.mse_loss(codes, z.detach()) + 0.25 * F.mse_loss(z, codes.detach())
        straight_through = z + (codes - z).detach()
        self.update_codebook(z.detach(), nearest)
        return self.decoder(straight_through.movedim(-1, 1)), loss

    def update_codebook(self, z, nearest):
        pass


def adaptive_weight(reconstruction, adversarial, last_layer):
    (of_reconstruction,) = torch.autograd.grad(reconstruction, last_layer, retain_graph=True)
    (of_adversarial,) = torch.autograd.grad(adversarial, last_layer, retain_graph=True)
    return of_reconstruction.norm() / (of_adversarial.norm() + 1e-6)


def plain_vqgan(G, D):
    g_optimizer, d_optimizer = adam(G.parameters()), adam(D.parameters())
    for iteration, (x, _) in enumerate(image_pairs()):
        decoded, loss = G(x)
        reconstruction = F.l1_loss(decoded, x)
        if iteration >= START:
            adversarial = -D(decoded).mean()
            loss = loss + adaptive_weight(reconstruction, adversarial, G.decoder.weight) * adversarial
        descend(g_optimizer, reconstruction + loss)

        if iteration >= START:
            decoded, _ = G(x)
            descend(d_optimizer, hinge(D, x, decoded.detach()))


class VQGAN(Adversarial):
    def generator_loss(self, batch):
        x, _ = batch
        decoded, quantization = self.generator(x)
        terms = {"reconstruction": F.l1_loss(decoded, x), "quantization": quantization}
        if self.iteration < START:
            return terms
        adversarial = -self.discriminator(decoded).mean()
        weight = adaptive_weight(terms["reconstruction"], adversarial, self.generator.decoder.weight)
        return terms | {"adversarial": weight * adversarial}

    def discriminator_loss(self, batch):
        x, _ = batch
        return None if self.iteration < START else hinge(self.discriminator, x, self.generator(x)[0])


def test_vqgan():
    G, D = built(QuantizedAutoencoder, patch_discriminator)
    plain_vqgan(G, D)
    module = VQGAN(*built(QuantizedAutoencoder, patch_discriminator), adam, order="generator_first")
    assert_same_networks(fit(module, image_pairs()), G, D)


# A codec in the manner of EnCodec (Défossez et al., 2022): each forward pass updates an EMA codebook, and the
# discriminator steps on two batches of three.


class Codec(QuantizedAutoencoder):
    def __init__(self):
        super().__init__()
        codebook = self.codebook.detach()
        del self.codebook
        self.register_buffer("codebook", codebook)
        self.register_buffer("counts", torch.ones(5))
        self.register_buffer("sums", codebook.clone())

    def update_codebook(self, z, nearest):
        members = F.one_hot(nearest.flatten(), 5).double()
        self.counts.lerp_(members.sum(0), 0.1)
        self.sums.lerp_(members.T @ z.flatten(0, -2), 0.1)
        self.codebook = self.sums / self.counts[:, None]


def plain_codec(G, D, accumulate):
    g_optimizer, d_optimizer = adam(G.parameters()), adam(D.parameters())
    signals = [x for x, _ in image_pairs(STEPS * accumulate)]
    for iteration in range(STEPS):
        passes = [(x, *G(x)) for x in signals[iteration * accumulate : (iteration + 1) * accumulate]]
        if iteration % 3 != 2:
            d_optimizer.zero_grad()
            (sum(hinge(D, x, decoded.detach()) for x, decoded, _ in passes) / accumulate).backward()
            nn.utils.clip_grad_norm_(D.parameters(), 0.1)
            d_optimizer.step()

        g_optimizer.zero_grad()
        for x, decoded, commitment in passes:
            ((F.l1_loss(decoded, x) + commitment + (1 - D(decoded)).relu().mean()) / accumulate).backward()
        nn.utils.clip_grad_norm_(G.parameters(), 0.3)
        g_optimizer.step()


class EnCodec(Adversarial):
    def shared_forward(self, batch):
        return self.generator(batch[0])

    def discriminator_loss(self, batch, output):
        return None if self.iteration % 3 == 2 else hinge(self.discriminator, batch[0], output[0])

    def generator_loss(self, batch, output):
        decoded, commitment = output
        return F.l1_loss(decoded, batch[0]) + commitment + (1 - self.discriminator(decoded)).relu().mean()


@pytest.mark.parametrize("accumulate", [1, 3])
def test_a_codec_with_an_ema_codebook(accumulate):
    G, D = built(Codec, patch_discriminator)
    plain_codec(G, D, accumulate)
    module = EnCodec(*built(Codec, patch_discriminator), adam, accumulate=accumulate, clip=(0.3, 0.1))
    assert_same_networks(fit(module, image_pairs(STEPS * accumulate)), G, D)


# DANN (Ganin et al., 2016): one backward pass through a gradient reversal layer, and one optimizer for all.

LABELS = torch.tensor([0, 1, 1, 0])
DOMAINS = torch.tensor([0] * 4 + [1] * 4)
sgd = partial(torch.optim.SGD, lr=0.1, momentum=0.9)


def dann_networks():
    def classifier():
        features = nn.Sequential(nn.Flatten(), nn.Linear(64, 5, bias=False), nn.BatchNorm1d(5), nn.ReLU())
        return nn.ModuleDict({"features": features, "head": nn.Linear(5, 2)})

    return built(classifier, lambda: nn.Sequential(nn.Linear(5, 4), nn.ReLU(), nn.Linear(4, 2)))


def annealing(iteration):
    return (1 + 10 * iteration / STEPS) ** -0.75


def adaptation(iteration):
    return 2 / (1 + math.exp(-10 * iteration / STEPS)) - 1


class ReverseGradient(torch.autograd.Function):
    @staticmethod
    def forward(context, x, weight):
        context.weight = weight
        return x.view_as(x)

    @staticmethod
    def backward(context, gradient):
        return -context.weight * gradient, None


def plain_dann(G, D):
    optimizer = sgd([*G.parameters(), *D.parameters()])
    scheduler = LambdaLR(optimizer, annealing)
    for iteration, (source, target) in enumerate(image_pairs()):
        features = G["features"](torch.cat([source, target]))
        on_domains = D(ReverseGradient.apply(features, adaptation(iteration)))
        descend(optimizer, F.cross_entropy(G["head"](features[:4]), LABELS) + F.cross_entropy(on_domains, DOMAINS))
        scheduler.step()


class DANN(Adversarial):
    def shared_forward(self, batch):
        return self.generator["features"](torch.cat(batch))

    def discriminator_loss(self, batch, features):
        return F.cross_entropy(self.discriminator(features), DOMAINS)

    def generator_loss(self, batch, features):
        classification = F.cross_entropy(self.generator["head"](features[:4]), LABELS)
        return classification - adaptation(self.iteration) * self.discriminator_loss(batch, features)


def test_dann():
    G, D = dann_networks()
    plain_dann(G, D)
    module = DANN(*dann_networks(), sgd, order="simultaneous", schedule=annealing)
    assert_same_networks(fit(module, image_pairs()), G, D)
