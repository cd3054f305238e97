"""The classic GAN, from noise to samples."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch.gan import _checkpointing, _lightning_internals
from fogda_torch.gan._adversarial import Adversarial, Batch, MakeOptimizer
from fogda_torch.gan._augment import Augmentation
from fogda_torch.gan._copies import uncompiled
from fogda_torch.gan._inputs import Latents, takes_labels, unpacked
from fogda_torch.gan._labels import LabelPool
from fogda_torch.gan._losses import LossFunction
from fogda_torch.gan._objective import Objective
from fogda_torch.gan._ranges import as_range
from fogda_torch.gan._sampling import (
    PAPERS_BATCH_SIZE,
    USUAL_RANGE,
    LatentDim,
    Range,
    Sampler,
    as_latent_dim,
    latent_shape,
)
from fogda_torch.gan._schedules import Schedule
from fogda_torch.gan._snapshots import Inputs
from fogda_torch.optim import FOGDAVI


class GAN(Adversarial[Batch]):
    """An `Adversarial` whose generator turns normal noise, and perhaps labels, into samples like the real ones.

    It has both losses written. With x a real sample and z standard normal noise:

        discriminator:  loss(D(x), D(G(z))) + r1·½‖∇D(x)‖² + r2·½‖∇D(G(z))‖² + gp·(‖∇D(x̂)‖ − 1)²
        generator:      loss(D(G(z)))

    Here x̂ is a random point between x and G(z), and the module `losses` gives each loss's formulas. A batch is a
    tensor of samples, or a list or dict of samples and perhaps labels. Generated samples take the labels of the real
    ones. If the discriminator treats each sample by itself, give it an attribute `samplewise = True`, and it scores
    real and generated samples in one pass.

    Beside what `Adversarial` saves, a checkpoint holds the `labels` and the size of a batch.

    Args:
        generator: `G(z)` or `G(z, labels)` gives samples of any shape.
        discriminator: `D(x)` or `D(x, labels)` gives scores for each sample, or a list of such, one for each scale.
        latent_dim: the length of z, or its shape, such as (100, 1, 1); by default `generator.latent_dim`.
        optimizer: a function from one player's parameters to its optimizer; or a pair of them, the generator's first.
        loss: `hinge`, `nonsaturating`, `wgan_gp`, `relativistic`, `least_squares`, or for a discriminator that ends
            in a sigmoid `binary_cross_entropy`. A loss of your own is one function, from the real and the fake
            scores to the discriminator's loss and the generator's. It gets them in at least float32, and as lists
            if the discriminator returns a list.
        d_steps: the discriminator's steps in an iteration.
        accumulate: a step takes the mean gradient of this many batches.
        order: `discriminator_first`, `generator_first` or `simultaneous`.
        clip: the largest norm of a player's gradient; or a pair, the generator's first.
        r1: the weight of the R1 gradient penalty, at real samples; by default 1 for `relativistic`, and else 0.
        r2: the weight of the same penalty at generated samples; by default 1 for `relativistic`, and else 0.
        gp: the weight of WGAN-GP's penalty; by default 10 for `wgan_gp`, and else 0.
        augment: any of `flip`, `color`, `translation` and `cutout`, or functions from a batch to a batch. `flip` acts
            on the real samples, and the others on all that the discriminator sees.
        schedule: `constant`; `linear` or `cosine`, which take the learning rate to 0 at the end of the fit; a function
            from the Trainer's iteration, counted from 0, to a factor on the learning rate; or a pair of these.
        decay_start: the fraction of the fit after which `linear` and `cosine` begin to decay.
        lookahead: a function that makes a `LookaheadMinmax` from the parameters of both players.
        conditional: whether the networks get the batch's labels; by default, if the generator's `forward` takes them.
        labels: those to sample from outside training, of which 4,096 are kept; by default a uniform sample of all
            that training has seen.
        batch_keys: the key of the samples in a dict batch, or those of samples and labels, if they are ambiguous.
        sample_range: the values of black and of white in images, for augmentation and `Scoring`. By default it is
            (−1, 1), and data that look otherwise get a warning.
        seed: the seed of the latents, and of the losses' other random numbers; by default torch's initial seed.
        compile: run both networks through `torch.compile`. The penalties cannot be used with it.

    Attributes:
        latent_dim: the length of z, or its shape.
        conditional: whether the networks get labels; `None` if they get them whenever a batch has some.
        sample_range: the values of black and of white, if they were given.

    Raises:
        ValueError: for a bad argument; and in a fit, for a batch or an output of the wrong form.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from fogda_torch.gan import GAN
        >>> gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), latent_dim=4, loss="nonsaturating", r1=0.1)
        >>> loader = torch.utils.data.DataLoader(torch.randn(64, 2), batch_size=16)
        >>> pl.Trainer(max_steps=3, barebones=True).fit(gan, loader)
        >>> generator = gan.snapshot().cpu()
        >>> generator(torch.randn(5, 4)).shape
        torch.Size([5, 2])

    References:
        Goodfellow et al., Generative Adversarial Nets, NeurIPS 2014.

        Zhao, Liu, Lin, Zhu and Han, Differentiable Augmentation for Data-Efficient GAN Training, NeurIPS 2020.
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
        order: str = "discriminator_first",
        clip: float | Sequence[float | None] | None = None,
        r1: float | None = None,
        r2: float | None = None,
        gp: float | None = None,
        augment: Sequence[str | Augmentation] = (),
        schedule: Schedule | Sequence[Schedule] = "constant",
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
            order=order,
            clip=clip,
            schedule=schedule,
            decay_start=decay_start,
            lookahead=lookahead,
            seed=seed,
        )
        if latent_dim is None:
            latent_dim = getattr(generator, "latent_dim", None)
        self.latent_dim: LatentDim = as_latent_dim("latent_dim", latent_dim)
        self.conditional: bool | None = takes_labels(generator) if conditional is None else conditional
        self.sample_range: Range | None = None if sample_range is None else as_range("sample_range", sample_range)
        self._batch_keys = [batch_keys] if isinstance(batch_keys, str) else batch_keys
        self._latents = Latents(latent_shape(self.latent_dim))
        self._pool = LabelPool(labels)
        self._known_batch_size: int | None = None  # the largest that the generator is known to take
        self._has_checked_range = False

        self._compile = compile
        self._objective = Objective(generator, discriminator, loss, augment, self.sample_range, r1=r1, r2=r2, gp=gp)
        is_compiled = compile or uncompiled(discriminator) is not discriminator
        if self._objective.has_penalties and is_compiled:
            raise InputError("r1, r2 and gp need a double backward pass, which torch.compile lacks; do not compile")
        self._networks: tuple[nn.Module, ...] = ()  # those that the objective calls
        self._given_settings |= _checkpointing.non_default_settings(
            GAN, loss=loss, r1=r1, r2=r2, gp=gp, augment=augment, conditional=conditional, sample_range=sample_range
        )

    def discriminator_loss(self, batch: Batch) -> Tensor:
        """Return the discriminator's loss with its penalties, on a real batch and as many generated samples.

        Args:
            batch: a tensor of samples, or a list or dict of samples and perhaps labels.

        Returns:
            A scalar tensor.

        Examples:
            >>> from fogda_torch.gan import GAN
            >>> gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), latent_dim=4, r1=0.1)
            >>> gan.discriminator_loss(torch.randn(8, 2)).shape
            torch.Size([])
        """
        real, labels = unpacked(batch, self.conditional, self._batch_keys)
        latents = self._latents_for(real, step=self._d_steps_done)
        # A penalty takes a gradient, also where a validation step asks for this loss.
        with torch.set_grad_enabled(torch.is_grad_enabled() or self._objective.has_penalties):
            return self._current_objective().discriminator_loss(real, latents, labels)

    def generator_loss(self, batch: Batch) -> Tensor:
        """Return the generator's loss, on as many generated samples as the batch has real ones.

        Args:
            batch: a tensor of samples, or a list or dict of samples and perhaps labels.

        Returns:
            A scalar tensor.

        Examples:
            For further terms, extend it in a subclass:

            >>> from fogda_torch.gan import GAN
            >>> class Sparse(GAN):
            ...     def generator_loss(self, batch):
            ...         return {"adversarial": super().generator_loss(batch), "l1": self.generator.weight.abs().sum()}
            >>> gan = Sparse(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), latent_dim=4)
            >>> list(gan.generator_loss(torch.randn(8, 2)))
            ['adversarial', 'l1']
        """
        real, labels = unpacked(batch, self.conditional, self._batch_keys)
        latents = self._latents_for(real, step=self.d_steps)
        return self._current_objective().generator_loss(real, latents, labels)

    def _latents_for(self, real: Tensor, step: int) -> Tensor:
        """One latent for each real sample. `step` counts an iteration's steps, and the generator's is the last."""
        dtype = next(self.generator.parameters()).dtype
        if _lightning_internals.is_in_evaluation_step(self):
            return torch.randn(len(real), *latent_shape(self.latent_dim), device=real.device, dtype=dtype)
        ranks = self._ranks
        part = self._batch_of_step * ranks.count + ranks.index
        parts = self._accumulate * ranks.count
        by_step = self._latents.of(self.seed, self.iteration, self.d_steps + 1, real, part, parts)
        return by_step[step].to(dtype)

    def _current_objective(self) -> Objective:
        """The objective around `self.generator` and `self.discriminator`, which may be replaced between two fits."""
        if self._networks != (self.generator, self.discriminator):
            self._networks = (self.generator, self.discriminator)
            if self._compile:
                self._objective.generator = torch.compile(self.generator)
                self._objective.discriminator = torch.compile(self.discriminator)
            else:
                self._objective.generator = self.generator
                self._objective.discriminator = self.discriminator
        return self._objective

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if not self._has_checked_range:
            self._objective.check_range(real_samples(self, batch))
            self._has_checked_range = True

    def training_step(self, batch: Batch) -> None:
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
        """The labels to sample from outside training, in the data's proportions; `None` if there are none.

        Unless `labels=` was given, they are a reservoir sample of the training batches, of at most 8 MiB. If their
        shape varies, those of the most common shape are used. Few large conditions, such as images, fit in that
        sample, and `Scoring` warns of it.

        Examples:
            >>> gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), 4, conditional=True, labels=torch.arange(3))
            >>> gan.labels
            tensor([0, 1, 2])
        """
        return None if self.conditional is False else self._pool.labels

    def snapshot_inputs(self) -> Inputs | None:
        """Return about 1,024 latents and labels, in batches of the size that the generator trains on.

        Returns:
            The batches; or `None` in Lightning's sanity check, when that size is not known yet.

        Raises:
            ValueError: if it is conditional, and knows no labels yet.

        Examples:
            >>> from fogda_torch.gan import GAN
            >>> gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), latent_dim=4)
            >>> (latents,) = gan.snapshot_inputs()[0]
            >>> latents.shape  # before any training, the size is the paper's
            torch.Size([128, 4])
        """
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

    def on_save_checkpoint(self, checkpoint: dict[str, object]) -> None:
        super().on_save_checkpoint(checkpoint)
        share_labels(self)
        state = _checkpointing.entry(checkpoint)
        state["labels"] = self._pool.state_dict()
        state["batch_size"] = self._known_batch_size

    def on_load_checkpoint(self, checkpoint: dict[str, object]) -> None:
        super().on_load_checkpoint(checkpoint)
        state = _checkpointing.entry(checkpoint)
        if "labels" in state:  # a plain `Adversarial` saves neither
            self._pool.load_state_dict(state["labels"])
            self._known_batch_size = state["batch_size"]


# What the package's callbacks may ask of a GAN.


def as_gan(module: object, callback: object) -> GAN:
    """Return the module, or say that this callback needs a `GAN`."""
    if not isinstance(module, GAN):
        raise InputError(f"{type(callback).__name__} works with fogda_torch.gan.GAN, not with {type(module).__name__}")
    return module


def real_samples(gan: GAN, batch: object) -> Tensor:
    samples, _ = unpacked(batch, gan.conditional, gan._batch_keys)
    return samples


def note_batch_size(gan: GAN, size: int) -> None:
    """Note that the generator takes batches of this size."""
    if size > (gan._known_batch_size or 0):
        gan._known_batch_size = size


def share_labels(gan: GAN) -> None:
    """Let `gan.labels` stand for the data of all ranks. All of them must call this."""
    if gan.conditional is not False:
        gan._pool.share(gan._ranks)


def has_thinned_labels(gan: GAN) -> bool:
    """Whether training has seen more labels than `gan.labels` keeps."""
    return gan._pool.is_thinned


def sampler_of(gan: GAN) -> Sampler:
    """What is known of how to call the generator outside training."""
    batch_size = gan._known_batch_size or PAPERS_BATCH_SIZE
    return Sampler(gan.latent_dim, gan.labels, gan.seed, batch_size, gan.sample_range or USUAL_RANGE)
