"""What each player minimises: a loss, its penalties and the augmentation, around any two networks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fogda_torch._checks import InputError, number, one_of
from fogda_torch.gan._augment import AUGMENTATIONS, REAL_ONLY, Augmentation
from fogda_torch.gan._losses import LOSSES, PENALTIES, UNPAIRED, Loss, gradients, widened

Network = Callable[..., Tensor]


class Objective:
    """The two losses on one batch. The fakes take the labels of the real samples, pair by pair.

    Args:
        penalties: the weights `r1`, `r2` and `gp`; `None` is the loss's own.
    """

    def __init__(
        self,
        generator: Network,
        discriminator: Network,
        loss: str | Loss,
        augment: Sequence[str | Augmentation] = (),
        **penalties: float | None,
    ) -> None:
        self.generator, self.discriminator = generator, discriminator
        # Batch statistics over real and fake together would differ from those that the generator's step sees.
        self._one_pass = getattr(discriminator, "samplewise", False)
        self._loss = loss if callable(loss) else LOSSES[one_of("loss", loss, LOSSES)]
        weights = PENALTIES.get(self._loss, {}) | {key: w for key, w in penalties.items() if w is not None}
        self.r1, self.r2, self.gp = (number(key, weights.get(key, 0), least=0) for key in ("r1", "r2", "gp"))
        self._changes: list[Any] = [
            change if callable(change) else AUGMENTATIONS[one_of("each of augment", change, AUGMENTATIONS)]
            for change in ([augment] if isinstance(augment, str) or callable(augment) else augment)
        ]

    def discriminator_loss(self, real: Tensor, latents: Tensor, labels: Tensor | None) -> Tensor:
        with torch.no_grad():
            fake = self._draw(latents, labels, like=real)
            real, fake = self._shown(real, is_real=True), self._shown(fake, is_real=False)
        real, fake = real.detach().requires_grad_(self.r1 > 0), fake.detach().requires_grad_(self.r2 > 0)
        on_real, on_fake = self._score_both(real, fake, labels)
        loss = self._loss(on_real, on_fake)[0]

        if penalised := [(weight, x) for weight, x in ((self.r1, real), (self.r2, fake)) if weight]:
            weights, samples = zip(*penalised)
            for weight, gradient in zip(weights, gradients(on_real + on_fake, list(samples))):
                loss = loss + weight / 2 * gradient.square().sum(1).mean()
        if self.gp:
            share = torch.rand(len(real), *[1] * (real.ndim - 1), device=real.device, dtype=real.dtype)
            between = (real + share * (fake - real)).detach().requires_grad_()
            (gradient,) = gradients(self._score(between, labels), [between])
            loss = loss + self.gp * (gradient.norm(dim=1) - 1).square().mean()
        return loss

    def generator_loss(self, real: Tensor, latents: Tensor, labels: Tensor | None) -> Tensor:
        on_fake = self._score(self._shown(self._draw(latents, labels, like=real), is_real=False), labels)
        if self._loss in UNPAIRED:
            return self._loss(on_fake.detach(), on_fake)[1]
        with torch.no_grad():
            on_real = self._score(self._shown(real, is_real=True), labels)
        return self._loss(on_real, on_fake)[1]

    def _draw(self, latents: Tensor, labels: Tensor | None, like: Tensor) -> Tensor:
        fake = called(self.generator, latents, labels)
        if not isinstance(fake, Tensor) or fake.shape != like.shape:
            raise InputError(f"the generator returns {described(fake)}, but the real batch has {tuple(like.shape)}")
        return fake

    def _shown(self, x: Tensor, is_real: bool) -> Tensor:
        for change in self._changes:
            if x.ndim != 4 and change in AUGMENTATIONS.values():
                raise InputError(f"{change.__name__} needs images (N, C, H, W), and the batch has {tuple(x.shape)}")
            if is_real or change not in REAL_ONLY:
                x = change(x)
        return x

    def _score_both(self, real: Tensor, fake: Tensor, labels: Tensor | None) -> Sequence[Tensor]:
        if not self._one_pass:
            return self._score(real, labels), self._score(fake, labels)
        return self._score(torch.cat([real, fake]), None if labels is None else torch.cat([labels, labels])).chunk(2)

    def _score(self, x: Tensor, labels: Tensor | None) -> Tensor:
        return widened(one_score_each(called(self.discriminator, x, labels), len(x)))


def called(network: Network, x: Tensor, labels: Tensor | None) -> Tensor:
    return network(x) if labels is None else network(x, labels)


def one_score_each(scores: object, count: int) -> Tensor:
    if not isinstance(scores, Tensor) or scores.shape[:1] != (count,) or scores.numel() != count:
        raise InputError(
            f"the discriminator returns {described(scores)} for {count} samples; it must return one score for each, "
            f"as ({count},) or ({count}, 1)"
        )
    return scores.reshape(count)


def described(output: object) -> str:
    return f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
