"""The training loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from pytorch_lightning.plugins import TorchSyncBatchNorm
from torch import Tensor, nn
from torch.optim import Optimizer

from fogda_torch._checks import InputError, number, one_of, whole
from fogda_torch._random import derived, reseeded
from fogda_torch.gan import _sampling, _schedules
from fogda_torch.gan._augment import Augmentation
from fogda_torch.gan._inputs import LabelPool, Latents, takes_labels, unpacked
from fogda_torch.gan._iterations import PLAYERS, IteratingModule
from fogda_torch.gan._losses import Loss
from fogda_torch.gan._objective import Objective
from fogda_torch.optim import FOGDAVI, ExtraAdam

Weights = dict[str, Tensor]
MakeOptimizer = Callable[[Iterator[nn.Parameter]], Optimizer]
_FORMAT = 1  # of what the module adds to a Lightning checkpoint


class GAN(IteratingModule):
    """Any two networks, trained against each other in a stock Trainer.

    Each batch feeds one discriminator step, and after `d_steps` of them the generator takes one. That is an
    iteration: `max_steps`, `every_n_train_steps` and `log_every_n_steps` count those.

    Args:
        generator: `G(z)` or `G(z, labels)` gives samples of any shape.
        discriminator: `D(x)` or `D(x, labels)` gives one score for each sample.
        latent_dim: the length of z; by default `generator.latent_dim`.
        optimizer: makes one player's optimizer from its parameters; or a pair, the generator's first.
        loss: a name, or a function from D's real and fake scores to (D's loss, G's loss).
        r1, r2, gp: the weights of the penalties; by default the loss's own.
        augment: names, or functions from a batch to a batch.
        schedule, decay_start: how both rates fall to 0, and after which share of the fit they begin to.
        lookahead: makes a `LookaheadMinmax` from the parameters of both players.
        conditional: whether the networks get the batch's labels; by default, if their `forward` takes them.
        labels: those to draw from outside training; by default the latest that training has seen.
        seed: of latents, augmentation and dropout; by default torch's initial seed.
        compile: run both networks through `torch.compile`.
    """

    def __init__(
        self,
        generator: nn.Module,
        discriminator: nn.Module,
        latent_dim: int | None = None,
        optimizer: MakeOptimizer | Sequence[MakeOptimizer] = FOGDAVI,
        loss: str | Loss = "hinge",
        d_steps: int = 1,
        *,
        r1: float | None = None,
        r2: float | None = None,
        gp: float | None = None,
        augment: Sequence[str | Augmentation] = (),
        schedule: str = "constant",
        decay_start: float = 0,
        lookahead: MakeOptimizer | None = None,
        conditional: bool | None = None,
        labels: Tensor | None = None,
        seed: int | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(whole("d_steps", d_steps))
        self.generator, self.discriminator = generator, discriminator
        self.latent_dim = whole(
            "latent_dim", getattr(generator, "latent_dim", None) if latent_dim is None else latent_dim
        )
        self.seed = torch.initial_seed() if seed is None else whole("seed", seed, least=0)
        self.conditional = takes_labels(generator) if conditional is None else conditional
        self.lookahead: Optimizer | None = None
        self._makers = [*optimizer] if isinstance(optimizer, Sequence) else [optimizer] * 2
        if len(self._makers) != 2 or not all(map(callable, self._makers)):
            raise InputError(
                "optimizer must make one from parameters, as partial(FOGDAVI, lr=1e-3) does, or be two such"
            )
        self._make_lookahead = lookahead
        self._schedule = one_of("schedule", schedule, _schedules.SCHEDULES)
        self._decay_start = number("decay_start", decay_start, least=0, below=1)
        g, d = (torch.compile(net) if compile else net for net in (generator, discriminator))
        self._objective = objective = Objective(g, d, loss, augment, r1=r1, r2=r2, gp=gp)
        if (compile or hasattr(discriminator, "_orig_mod")) and (objective.r1 or objective.r2 or objective.gp):
            raise InputError("r1, r2 and gp need a double backward pass, which torch.compile lacks; do not compile")
        self._latents, self._pool = Latents(self.latent_dim, self.d_steps + 1), LabelPool(labels)
        self._averages: dict[str, Weights] = {}
        self._update_averages: Callable[[GAN], None] | None = None

    def configure_optimizers(self) -> list[Optimizer]:
        optimizers = [make(getattr(self, player).parameters()) for make, player in zip(self._makers, PLAYERS)]
        if any(isinstance(o, ExtraAdam) for o in optimizers) and self.trainer.precision == "16-mixed":
            raise InputError("float16's loss scaling may skip one half of ExtraAdam's step; use bf16-mixed")
        self.lookahead = self._make_lookahead(self.parameters()) if self._make_lookahead else None
        return [*optimizers, self.lookahead] if self.lookahead else optimizers

    def training_step(self, batch: Any) -> None:
        real, labels = unpacked(batch, self.conditional)
        self._pool.add(labels)
        ranks, objective = self._ranks, self._objective
        latents = self._latents.of(self.seed, self.iteration, real, ranks.index, ranks.count)
        latents = latents.to(next(self.generator.parameters()).dtype)
        d_loss = partial(objective.discriminator_loss, real, latents[self._done], labels)
        g_loss = partial(objective.generator_loss, real, latents[-1], labels)
        if self.between_iterations:
            self._set_rates()

        noise = derived(self.seed, f"noise {ranks.index}", self.iteration * self.d_steps + self._done)
        self._done = (self._done + 1) % self.d_steps
        with reseeded(noise, self.device):
            if self.between_iterations:
                self._descend(discriminator=d_loss, generator=g_loss)
            else:
                self._descend(discriminator=d_loss)

        if self.between_iterations:
            if self.lookahead:
                self.lookahead.step()
            ranks.copy_from_first(self.buffers())
            self.iteration += 1
            if self._update_averages:
                self._update_averages(self)

    def _descend(self, **losses: Callable[[], Tensor]) -> None:
        """The players step in turn. Extragradient players step together: to the trial point, and then for good."""
        if all(isinstance(self._optimizer(player), ExtraAdam) for player in losses):
            turns = [(losses, False), (losses, True)]
        else:
            halves = {p: (False, True) if isinstance(self._optimizer(p), ExtraAdam) else (True,) for p in losses}
            turns = [({player: loss}, final) for player, loss in losses.items() for final in halves[player]]
        for moves, final in turns:
            for player, loss in moves.items():
                self._backward(player, loss)
            for player in moves:
                self._step(player, ends_iteration=final and player == "generator")

    def _set_rates(self) -> None:
        if self._schedule == "constant":
            return
        if not math.isfinite(self.total):
            raise InputError(f"schedule={self._schedule} needs to know where the fit ends; give the Trainer max_steps")
        factor = _schedules.factor(self._schedule, self.iteration, self.total, self._decay_start)
        for group in (group for player in PLAYERS for group in self._optimizer(player).param_groups):
            if isinstance(group["lr"], Tensor):
                group["lr"].copy_(factor * group.setdefault("initial_lr", group["lr"].clone()))
            else:
                group["lr"] = factor * group.setdefault("initial_lr", group["lr"])

    @property
    def labels(self) -> Tensor | None:
        """Labels in the data's proportions, if the networks take any."""
        return None if self.conditional is False else self._pool.labels

    def weights(self) -> dict[str, Weights]:
        """Each kind of the generator's weights, by parameter name: `last`, fOGDA's `last_z`, and the averages."""

        def current() -> Weights:
            return {name: param.detach().clone() for name, param in self.generator.named_parameters()}

        found = {"last": current()}
        if self._trainer and self.trainer.optimizers and isinstance(optimizer := self._optimizer("generator"), FOGDAVI):
            with optimizer.last_iterate():
                found["last_z"] = current()
        return found | self._averages

    def snapshot(self, weights: str = "last") -> nn.Module:
        """A copy of the generator in eval mode, with this kind of weights and batch-norm statistics that fit them."""
        if weights not in (found := self.weights()):
            raise InputError(f"there are no {weights} weights, only {', '.join(found)}; averages need Averaging()")
        if self.conditional and self._pool.labels is None:
            raise InputError("a conditional GAN that has not trained yet knows no labels; pass them as labels=")
        generator = TorchSyncBatchNorm().revert(_sampling.copied(getattr(self.generator, "_orig_mod", self.generator)))
        named = {name.removeprefix("_orig_mod."): value for name, value in found[weights].items()}
        _sampling.prepare(generator, named, self.latent_dim, self.labels, self.seed)
        return generator

    def _attach_averages(self, averages: dict[str, Weights], update: Callable[["GAN"], None]) -> None:
        self._averages, self._update_averages = averages, update

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["gan"] = {
            "format": _FORMAT,
            "iteration": self.iteration,
            "batches": self._done,
            "seed": self.seed,
            "labels": self._pool.labels,
            # They share their memory with Averaging's state, and serve `load_from_checkpoint`.
            "averages": dict(self._averages),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["gan"]
        if state["format"] > _FORMAT:
            raise InputError(f"the checkpoint has format {state['format']}; upgrade fogda-torch")
        self.iteration, self._done, self.seed = state["iteration"], state["batches"] % self.d_steps, state["seed"]
        self._pool.labels, self._averages = state["labels"], dict(state["averages"])


def as_gan(module: object, callback: object) -> GAN:
    if not isinstance(module, GAN):
        raise InputError(f"{type(callback).__name__} works with fogda_torch.gan.GAN, not with {type(module).__name__}")
    return module
