"""The classic GAN, from noise to samples."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch.gan import _lightning_internals, _stored
from fogda_torch.gan._adversarial import Adversarial, MakeOptimizer
from fogda_torch.gan._augment import Augmentation
from fogda_torch.gan._copies import uncompiled
from fogda_torch.gan._inputs import Latents, takes_labels, unpacked
from fogda_torch.gan._labels import LabelPool
from fogda_torch.gan._losses import LossFunction
from fogda_torch.gan._objective import Objective
from fogda_torch.gan._ranges import as_range
from fogda_torch.gan._sampling import PAPERS_BATCH_SIZE, USUAL_RANGE, Sampler, as_latent_dim, latent_shape
from fogda_torch.gan._snapshots import Inputs
from fogda_torch.optim import FOGDAVI


class GAN(Adversarial):
    """An `Adversarial` whose generator turns normal noise, and perhaps labels, into samples like the real ones.

    A batch is a tensor of samples, or a list or dict of samples and perhaps labels.

    Args:
        generator: `G(z)` or `G(z, labels)` gives samples of any shape.
        discriminator: `D(x)` or `D(x, labels)` gives scores for each sample, or a list of such, one for each scale.
        latent_dim: the length of z, or its shape, such as (100, 1, 1); by default `generator.latent_dim`.
        optimizer, d_steps, accumulate, clip, schedule, decay_start, lookahead, seed: as for `Adversarial`.
        loss: `hinge`, `nonsaturating`, `wgan_gp`, `relativistic`, `least_squares`, or for a discriminator that ends
            in a sigmoid `binary_cross_entropy`; or a function from real and fake scores to (D's loss, G's loss).
        r1, r2, gp: the weights of the penalties; by default the loss's own.
        augment: any of `flip`, `color`, `translation` and `cutout`, or functions from a batch to a batch.
        conditional: whether the networks get the batch's labels; by default, if the generator's `forward` takes them.
        labels: those to draw from outside training; by default a fair sample of all that training has seen.
        batch_keys: the key of the samples in a dict batch, or those of samples and labels, where it is not plain.
        sample_range: the values of black and of white in images, for augmentation and `Scoring`. By default it is
            (−1, 1), and data that look otherwise get a warning.
        compile: run both networks through `torch.compile`.

    Raises:
        ValueError: for a bad argument; and in a fit, for a batch or an output that does not fit.

    Examples:
        >>> import pytorch_lightning as pl
        >>> gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), latent_dim=4, loss="nonsaturating", r1=0.1)
        >>> pl.Trainer(max_steps=3, barebones=True).fit(gan, torch.utils.data.DataLoader(torch.randn(64, 2), 16))
        >>> gan.snapshot().cpu()(torch.randn(5, 4)).shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        generator: nn.Module,
        discriminator: nn.Module,
        latent_dim: int | Sequence[int] | None = None,
        optimizer: MakeOptimizer | Sequence[MakeOptimizer] = FOGDAVI,
        loss: str | LossFunction = "hinge",
        d_steps: int = 1,
        *,
        accumulate: int = 1,
        clip: float | None = None,
        r1: float | None = None,
        r2: float | None = None,
        gp: float | None = None,
        augment: Sequence[str | Augmentation] = (),
        schedule: str = "constant",
        decay_start: float = 0,
        lookahead: MakeOptimizer | None = None,
        conditional: bool | None = None,
        labels: Tensor | None = None,
        batch_keys: str | Sequence[str] | None = None,
        sample_range: Sequence[float] | None = None,
        seed: int | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(
            generator,
            discriminator,
            optimizer,
            d_steps,
            accumulate=accumulate,
            clip=clip,
            schedule=schedule,
            decay_start=decay_start,
            lookahead=lookahead,
            seed=seed,
        )
        if latent_dim is None:
            latent_dim = getattr(generator, "latent_dim", None)
        self.latent_dim = as_latent_dim("latent_dim", latent_dim)
        self.conditional = takes_labels(generator) if conditional is None else conditional
        self.sample_range = None if sample_range is None else as_range("sample_range", sample_range)
        self._batch_keys = [batch_keys] if isinstance(batch_keys, str) else batch_keys
        self._latents = Latents(latent_shape(self.latent_dim))
        self._pool = LabelPool(labels)
        self._known_batch_size: int | None = None  # the largest that the generator is known to take
        self._has_checked_range = False

        self._compile = compile
        self._objective = Objective(generator, discriminator, loss, augment, self.sample_range, r1=r1, r2=r2, gp=gp)
        if self._objective.has_penalties and (compile or uncompiled(discriminator) is not discriminator):
            raise InputError("r1, r2 and gp need a double backward pass, which torch.compile lacks; do not compile")
        self._networks: tuple[nn.Module, ...] = ()  # those that the objective calls

    def discriminator_loss(self, batch: Any) -> Tensor:
        real, labels = unpacked(batch, self.conditional, self._batch_keys)
        latents = self._latents_for(real, step=self._d_steps_done)
        # A penalty takes a gradient, also where a validation step asks for this loss.
        with torch.set_grad_enabled(torch.is_grad_enabled() or self._objective.has_penalties):
            return self._current_objective().discriminator_loss(real, latents, labels)

    def generator_loss(self, batch: Any) -> Tensor:
        real, labels = unpacked(batch, self.conditional, self._batch_keys)
        latents = self._latents_for(real, step=self.d_steps)
        return self._current_objective().generator_loss(real, latents, labels)

    def _latents_for(self, real: Tensor, step: int) -> Tensor:
        dtype = next(self.generator.parameters()).dtype
        if _lightning_internals.is_in_evaluation_step(self):
            return torch.randn(len(real), *latent_shape(self.latent_dim), device=real.device, dtype=dtype)
        ranks = self._ranks
        part = self._batch_of_step * ranks.count + ranks.index
        parts = self._accumulate * ranks.count
        return self._latents.of(self.seed, self.iteration, self.d_steps + 1, real, part, parts)[step].to(dtype)

    def _current_objective(self) -> Objective:
        """It follows `self.generator` and `self.discriminator`, which may be replaced between two fits."""
        if self._networks != (self.generator, self.discriminator):
            self._networks = (self.generator, self.discriminator)
            wrap: Any = torch.compile if self._compile else lambda network: network
            self._objective.generator = wrap(self.generator)
            self._objective.discriminator = wrap(self.discriminator)
        return self._objective

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if not self._has_checked_range:
            self._objective.check_range(real_samples(self, batch))
            self._has_checked_range = True

    def training_step(self, batch: Any) -> None:
        real, labels = unpacked(batch, self.conditional, self._batch_keys)
        note_batch_size(self, len(real))
        if labels is not None:
            self._pool.add(labels, self.seed, self._ranks.index)
        super().training_step(batch)

    def on_train_end(self) -> None:
        share_labels(self)
        super().on_train_end()

    @property
    def labels(self) -> Tensor | None:
        """Labels in the data's proportions, if the networks take any."""
        return None if self.conditional is False else self._pool.labels

    def snapshot_inputs(self) -> Inputs | None:
        """About 1,024 latents and labels, in batches of the size that the generator trains on."""
        trainer = _lightning_internals.attached_trainer(self)
        if trainer is not None and trainer.sanity_checking and self._known_batch_size is None:
            return None
        if self.conditional and self.labels is None:
            raise InputError("a conditional GAN that has not trained yet knows no labels; pass them as labels=")
        return sampler_of(self).calibration_inputs()

    def _new_snapshot(self, kind: str, inputs: Inputs | None) -> nn.Module:
        generator = super()._new_snapshot(kind, inputs)
        vars(generator).setdefault("latent_dim", self.latent_dim)
        return generator

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        share_labels(self)
        checkpoint[_stored.KEY]["labels"] = self._pool.state_dict()
        checkpoint[_stored.KEY]["batch_size"] = self._known_batch_size

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        state = _stored.entry(checkpoint)
        self._pool.load_state_dict(state["labels"])
        self._known_batch_size = state["batch_size"]


# What the package's callbacks may ask of a GAN.


def as_gan(module: object, callback: object) -> GAN:
    if not isinstance(module, GAN):
        raise InputError(f"{type(callback).__name__} works with fogda_torch.gan.GAN, not with {type(module).__name__}")
    return module


def real_samples(gan: GAN, batch: Any) -> Tensor:
    return unpacked(batch, gan.conditional, gan._batch_keys)[0]


def note_batch_size(gan: GAN, size: int) -> None:
    """The generator takes batches of this size."""
    if size > (gan._known_batch_size or 0):
        gan._known_batch_size = size


def share_labels(gan: GAN) -> None:
    """Let `gan.labels` stand for the data of all ranks. All of them must call this."""
    if gan.conditional is not False:
        gan._pool.share(gan._ranks)


def has_thinned_labels(gan: GAN) -> bool:
    return gan._pool.is_thinned


def sampler_of(gan: GAN) -> Sampler:
    batch_size = gan._known_batch_size or PAPERS_BATCH_SIZE
    return Sampler(gan.latent_dim, gan.labels, gan.seed, batch_size, gan.sample_range or USUAL_RANGE)
