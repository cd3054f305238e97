"""What each player of a `GAN` minimizes: a loss, its penalties and the augmentation, around any two networks."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fogda_torch._common.checks import FogdaWarning, InputError, number, one_of
from fogda_torch.gan import _ranges
from fogda_torch.gan._augment import AUGMENTATIONS, REAL_ONLY, Augmentation
from fogda_torch.gan._copies import is_built_in
from fogda_torch.gan._losses import LossFunction, as_loss
from fogda_torch.gan._sampling import USUAL_RANGE, Range, call_with_labels, rescaled
from fogda_torch.gan._scores import Scores, described, input_gradients, mean_over_scales, scales, upcast
from fogda_torch.gan.losses import gradient_penalty

Network = Callable[..., Any]


class Objective:
    """The two losses on one batch. The fakes take the labels of the real samples, pair by pair.

    Args:
        generator: turns latents, and perhaps labels, into samples.
        discriminator: gives samples, and perhaps their labels, their scores.
        loss: a name in `LOSSES`, or a function that gives both losses.
        augment: names in `AUGMENTATIONS`, or functions from a batch to a batch.
        sample_range: that of the real and the fake samples, if the user has stated it.
        **penalties: the weights `r1`, `r2` and `gp`; `None` is the loss's own.
    """

    def __init__(
        self,
        generator: Network,
        discriminator: Network,
        loss: str | LossFunction,
        augment: Sequence[str | Augmentation] = (),
        sample_range: Range | None = None,
        **penalties: float | None,
    ) -> None:
        self.generator = generator
        self.discriminator = discriminator
        self._loss = as_loss(loss)
        self._sample_range = sample_range

        given = {name: weight for name, weight in penalties.items() if weight is not None}
        weights = {**self._loss.penalties, **given}
        self._r1 = number("r1", weights.get("r1", 0), least=0)
        self._r2 = number("r2", weights.get("r2", 0), least=0)
        self._gp = number("gp", weights.get("gp", 0), least=0)

        self._augmentations = _as_augmentations(augment)

        is_known_to_fit = is_built_in(discriminator) and self._loss.takes != "probabilities"
        self._score_watch = _ranges.ScoreWatch("any" if is_known_to_fit else self._loss.takes)
        self._real_extent: Range | None = None  # from `check_range` until the generator has been compared with it

    @property
    def has_penalties(self) -> bool:
        return bool(self._r1 or self._r2 or self._gp)

    def check_range(self, real: Tensor) -> None:
        """Warn if the first real batch is not in the range that the augmentation takes. This is a host sync."""
        self._real_extent = _ranges.value_range(real)
        if any(map(_needs_usual_range, self._augmentations)):
            _ranges.check_samples(self._real_extent, self._sample_range, "the real samples", "the augmentation")

    def discriminator_loss(self, real: Tensor, latents: Tensor, labels: Tensor | None) -> Tensor:
        with torch.no_grad():
            fake = self._generated(latents, labels, like=real)
            real = self._augmented(real, is_real=True)
            fake = self._augmented(fake, is_real=False)
        real = real.detach().requires_grad_(self._r1 > 0)
        fake = fake.detach().requires_grad_(self._r2 > 0)
        on_real, on_fake = self._score_both(real, fake, labels)
        self._score_watch.see(scales(on_real) + scales(on_fake))

        loss = self._loss.discriminator(on_real, on_fake)
        if self._r1 or self._r2:
            loss = loss + self._zero_centred_penalties(real, fake, on_real, on_fake)
        if self._gp:
            loss = loss + self._gp * gradient_penalty(partial(self._score, labels=labels), real, fake)
        return loss

    def generator_loss(self, real: Tensor, latents: Tensor, labels: Tensor | None) -> Tensor:
        fake = self._generated(latents, labels, like=real)
        if self._real_extent is not None:
            _ranges.check_reach(fake, self._real_extent)
            self._real_extent = None
        on_fake = self._score(self._augmented(fake, is_real=False), labels)
        if not self._loss.is_paired:
            return self._loss.generator(on_fake)
        with torch.no_grad():
            on_real = self._score(self._augmented(real, is_real=True), labels)
        return self._loss.generator(on_real, on_fake)

    def _zero_centred_penalties(self, real: Tensor, fake: Tensor, on_real: Scores, on_fake: Scores) -> Tensor:
        """`r1_penalty` at the real and at the fake samples, weighted, from one backward pass for each scale."""
        weights = [weight for weight in (self._r1, self._r2) if weight]
        batches = [batch for batch in (real, fake) if batch.requires_grad]
        penalties = []
        for real_scale, fake_scale in zip(scales(on_real), scales(on_fake)):
            gradients = input_gradients(real_scale + fake_scale, batches)
            terms = [weight / 2 * gradient.square().sum(1) for weight, gradient in zip(weights, gradients)]
            penalties.append(torch.stack(terms).sum(0))
        return mean_over_scales(penalties)

    def _generated(self, latents: Tensor, labels: Tensor | None, like: Tensor) -> Tensor:
        """The generator's samples, which must have the shape of the real batch `like`."""
        fake = call_with_labels(self.generator, latents, labels)
        if not isinstance(fake, Tensor) or fake.shape != like.shape:
            raise InputError(f"the generator returns {described(fake)}, but the real batch has {tuple(like.shape)}")
        return fake

    def _augmented(self, x: Tensor, is_real: bool) -> Tensor:
        sample_range = self._sample_range or USUAL_RANGE
        for augmentation in self._augmentations:
            if x.ndim != 4 and augmentation in AUGMENTATIONS.values():
                raise InputError(
                    f"{augmentation.__name__} needs images (N, C, H, W), and the batch has {tuple(x.shape)}"
                )
            if _needs_usual_range(augmentation):
                x = rescaled(x, sample_range, USUAL_RANGE)
                x = augmentation(x)
                x = rescaled(x, USUAL_RANGE, sample_range)
            elif is_real or augmentation not in REAL_ONLY:
                x = augmentation(x)
        return x

    def _score_both(self, real: Tensor, fake: Tensor, labels: Tensor | None) -> tuple[Scores, Scores]:
        """The real scores and the fake ones, from one pass if the discriminator allows it."""
        # Batch statistics over real and fake together would differ from those that the generator's step sees.
        if not getattr(self.discriminator, "samplewise", False):
            return self._score(real, labels), self._score(fake, labels)
        if labels is not None:
            labels = torch.cat([labels, labels])
        both = self._score(torch.cat([real, fake]), labels)
        if isinstance(both, Tensor):
            on_real, on_fake = both.chunk(2)
            return on_real, on_fake
        real_scales = [scale[: len(real)] for scale in both]
        fake_scales = [scale[len(real) :] for scale in both]
        return real_scales, fake_scales

    def _score(self, x: Tensor, labels: Tensor | None) -> Scores:
        return checked_scores(call_with_labels(self.discriminator, x, labels), len(x))


def checked_scores(output: object, count: int) -> Scores:
    """The discriminator's output for `count` samples, in at least float32. One score for each becomes (N,)."""
    if not isinstance(output, list | tuple):
        return _checked_scale(output, count)
    if isinstance(output, tuple):
        warnings.warn(
            "the discriminator returns a tuple, and each of its parts is taken as the scores of one scale. If that "
            "is meant, return a list; if some are features or class logits, return the scores alone.",
            FogdaWarning,
            stacklevel=1,
        )
    return scales([_checked_scale(part, count) for part in output])


def _checked_scale(scores: object, count: int) -> Tensor:
    if not isinstance(scores, Tensor) or scores.shape[:1] != (count,):
        raise InputError(
            f"the discriminator returns {described(scores)} for {count} samples; it must return scores for each, as "
            f"({count},), ({count}, 1) or ({count}, 1, H, W), or a list of such tensors, one for each scale"
        )
    return upcast(scores.reshape(count) if scores.numel() == count else scores)


def _as_augmentations(augment: Sequence[str | Augmentation] | Augmentation) -> list[Augmentation]:
    """The functions that `augment` stands for. One name or function needs no list around it."""
    if isinstance(augment, str) or callable(augment):
        augment = [augment]
    augmentations = []
    for entry in augment:
        if callable(entry):
            augmentations.append(entry)
        else:
            augmentations.append(AUGMENTATIONS[one_of("each of augment", entry, AUGMENTATIONS)])
    return augmentations


def _needs_usual_range(augmentation: Augmentation) -> bool:
    """Whether it is one of DiffAugment's, whose brightness and grey filling are made for [−1, 1]."""
    return augmentation in AUGMENTATIONS.values() and augmentation not in REAL_ONLY
