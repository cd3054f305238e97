"""The discriminator's step and the generator's, in each order. `Adversarial.training_step` chooses among them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.seeding import derived_seed, reseeded
from fogda_torch.gan import _players
from fogda_torch.gan._fits import ranks_of, scaler_of
from fogda_torch.gan._lightning import pl
from fogda_torch.gan._players import Player

ORDERS = ("discriminator_first", "generator_first", "simultaneous")

# What a loss gets after its batch: the output of `shared_forward`, or nothing if the module has no such method.
Output = tuple[Any, ...]


@dataclass
class Step:
    """The optimizer steps on one set of batches. Call one of the public methods, once.

    Attributes:
        module: the module in training.
        generator: the generator with its optimizer.
        discriminator: the discriminator with its optimizer.
        batches: the batches whose gradients are accumulated.
        shared_forward: the module's method of that name, if its losses take the output.
        loss: takes a player's name, a batch's index, that batch and its output. It returns a scalar or `None`.
        seed: the seed of this step's random numbers.
    """

    module: pl.LightningModule
    generator: Player
    discriminator: Player
    batches: list[Any]
    shared_forward: Callable[[Any], Any] | None
    loss: Callable[..., Tensor | None]
    seed: int

    # The orders.

    def discriminator_only(self) -> None:
        self._discriminator_step(self._forward(with_graph=False))

    def discriminator_first(self) -> None:
        if self.shared_forward is None or len(self.batches) == 1:
            # The generator's graph is kept while the discriminator steps.
            outputs = list(self._forward(with_graph=True))
            self._discriminator_step(outputs)
            self._generator_step(outputs)
            return
        # Keeping a graph for each batch would cost the memory that accumulation is meant to save. So the forward
        # passes are recomputed, as in activation checkpointing. They start from the same buffers and seeds, which
        # gives the same outputs, and updates batch norm or an EMA codebook only once for each batch.
        with _restoring_buffers(self.generator.network):
            self._discriminator_step(self._forward(with_graph=False, repeatable=True))
        self._generator_step(self._forward(with_graph=True, repeatable=True))

    def generator_first(self) -> None:
        # The discriminator sees the outputs from before the generator's step.
        detached: list[Output] = []
        self._generator_step(_keeping_detached(self._forward(with_graph=True), detached))
        self._discriminator_step(detached)

    def simultaneous(self) -> None:
        stepped = self._update([self.discriminator, self.generator], self._forward(with_graph=True))
        if stepped and self.generator.is_extragradient:
            self._update(stepped, self._forward(with_graph=self.generator in stepped), at_trial_point=True)

    # One player's step. Extragradient takes two updates: to a trial point, and then with the gradient there.

    def _discriminator_step(self, outputs: Iterable[Output]) -> None:
        if self.discriminator.is_extragradient:
            outputs = list(outputs)  # the generator does not move, so they are valid at the trial point too
        stepped = self._update([self.discriminator], outputs)
        if stepped and self.discriminator.is_extragradient:
            self._update(stepped, outputs, at_trial_point=True)

    def _generator_step(self, outputs: Iterable[Output]) -> None:
        stepped = self._update([self.generator], outputs)
        if stepped and self.generator.is_extragradient:
            self._update(stepped, self._forward(with_graph=True), at_trial_point=True)

    # The parts of a step.

    def _forward(self, with_graph: bool, repeatable: bool = False) -> Iterator[Output]:
        """Each batch's output. It is computed only when it is asked for, so that one graph exists at a time."""
        for index, batch in enumerate(self.batches):
            if self.shared_forward is None:
                yield ()
                continue
            seed = derived_seed(self.seed, "shared_forward", index)
            with (
                reseeded(seed, self.module.device) if repeatable else nullcontext(),
                _players.frozen(self.discriminator.params(), but=self.generator.params()),
                torch.set_grad_enabled(with_graph),
            ):
                output = self.shared_forward(batch)
            yield (output,)

    def _update(self, players: list[Player], outputs: Iterable[Output], at_trial_point: bool = False) -> list[Player]:
        """Compute these players' gradients, and then step their optimizers. Returns those whose loss was not `None`."""
        for player in players:
            player.zero_grad()

        # Accumulate the gradients over the batches.
        losses_seen = dict.fromkeys(players, 0)
        for player, index, output in self._backward_passes(players, outputs):
            losses_seen[player] += self._backward(player, index, output)
        stepping = [player for player in players if self._has_loss(player, losses_seen[player])]
        if at_trial_point and stepping != players:
            raise InputError(
                "a loss returned a value at the start of ExtraAdam's step and None at its trial point; decide from "
                "self.iteration, which is the same at both"
            )

        # Average them over the ranks, and clip them.
        scaler = scaler_of(self.module.trainer)
        for player in stepping:
            params = player.params()
            ranks_of(self.module).average_gradients(params)
            if all(param.grad is None for param in params):
                raise _players.no_gradient(player.name)
            player.clip_gradients(scaler)

        # Step. The loss scale may change with each step, and a gradient that is still waiting must follow it.
        with torch.autocast(self.module.device.type, enabled=False):
            for position, player in enumerate(stepping):
                with _players.following_loss_scale(stepping[position + 1 :], scaler):
                    self.module.trainer.strategy.optimizer_step(player.optimizer, lambda: None, self.module)
        return stepping

    def _backward_passes(
        self, players: list[Player], outputs: Iterable[Output]
    ) -> Iterator[tuple[Player, int, Output]]:
        """Each player with each batch's index and output, in the order in which their losses are computed."""
        if self.shared_forward is None:
            # This order decides which random numbers each loss gets, so stored runs depend on it.
            return ((player, index, ()) for player in players for index in range(len(self.batches)))
        return ((player, index, output) for index, output in enumerate(outputs) for player in players)

    def _backward(self, player: Player, index: int, output: Output) -> bool:
        """Accumulate one batch's gradient for the player, with its opponent frozen. Returns whether it had a loss."""
        opponent = self.discriminator if player is self.generator else self.generator
        if player is self.discriminator:
            output = _detached(output)
        with _players.frozen(opponent.params(), but=player.params()):
            loss = self.loss(player.name, index, self.batches[index], *output)
            if loss is None:
                return False
            share = loss / len(self.batches) if len(self.batches) > 1 else loss
            with torch.autocast(self.module.device.type, enabled=False):
                self.module.manual_backward(share)
        return True

    def _has_loss(self, player: Player, losses_seen: int) -> bool:
        """Whether the player had a loss on all batches and ranks, or on none. All ranks must call this.

        A rank that skipped its step alone would leave the others waiting for its gradients.
        """
        ranks = ranks_of(self.module)
        total = int(ranks.sum(torch.tensor(losses_seen, device="cpu"))) if ranks.count > 1 else losses_seen
        expected = len(self.batches) * ranks.count
        if total not in (0, expected):
            raise InputError(
                f"{player.name}_loss returned None for {expected - total} of the {expected} batches of one step; it "
                "must do so on all ranks and accumulated batches or on none, so decide from self.iteration"
            )
        return total > 0


def _detached(output: Output) -> Output:
    """The output with each tensor detached, also inside a dict, a list, a tuple or a dataclass."""
    return pl.utilities.memory.recursive_detach(output) if output else output


def _keeping_detached(outputs: Iterable[Output], kept: list[Output]) -> Iterator[Output]:
    """Pass the outputs on, and append each to `kept` without its graph."""
    for output in outputs:
        kept.append(_detached(output))
        yield output


@contextmanager
def _restoring_buffers(network: nn.Module) -> Iterator[None]:
    """After the block, the network's buffers have the values that they had before it."""
    before = {name: buffer.clone() for name, buffer in network.named_buffers()}
    yield
    with torch.no_grad():
        for name, buffer in network.named_buffers():
            # A buffer that the block has created or resized, such as a cache, is left as it is.
            if name in before and before[name].shape == buffer.shape:
                buffer.copy_(before[name])
