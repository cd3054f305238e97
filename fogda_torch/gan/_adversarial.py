"""The training loop. Start reading at `Adversarial.training_step`.

Two private base classes hold what is not the loop: `Snapshotting` and `Checkpointing`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from typing_extensions import TypeVar

from fogda_torch._common.checks import InputError, number, one_of, whole
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import derived_seed, reseeded
from fogda_torch.gan import _fits, _lightning_internals, _players, _schedules, _snapshots
from fogda_torch.gan._averages import Averages, Weights
from fogda_torch.gan._checkpointing import Checkpointing
from fogda_torch.gan._habits import Habits
from fogda_torch.gan._lightning import pl, warn_if_ambiguous
from fogda_torch.gan._logging import LossMeter, log_values
from fogda_torch.gan._players import OPPONENT, PLAYERS, Terms
from fogda_torch.gan._snapshot_calls import Inputs
from fogda_torch.gan._snapshotting import Snapshotting
from fogda_torch.optim import FOGDAVI, ExtraAdam

MakeOptimizer = Callable[[Iterator[nn.Parameter]], Optimizer]
# Whatever the loader gives. A typed subclass may name it, as in `Adversarial[Tensor]`.
Batch = TypeVar("Batch", default=Any)

_LETTERS = {"generator": "G", "discriminator": "D"}  # in the progress bar


class Adversarial(Snapshotting, Checkpointing, Generic[Batch]):
    """A Lightning module that trains two networks against each other. A subclass writes their two losses.

    It needs the `gan` extra, and runs in a stock Trainer, on one device or with DDP. One iteration is:

        d_steps times:
            take the next `accumulate` batches
            step the discriminator on the mean of discriminator_loss over them
        step the generator on the mean of generator_loss over the last of those batches
        step lookahead, and update the averages

    `max_steps`, `every_n_train_steps`, `log_every_n_steps` and the steps in loggers all count iterations. It logs
    `loss/PLAYER`, `lr/PLAYER` and fOGDA's `k/PLAYER`.

    A subclass defines `discriminator_loss`, `generator_loss` and perhaps `snapshot_inputs`. If it replaces one of
    Lightning's hooks, it should call `super()`; in `on_save_checkpoint` and `on_load_checkpoint` it must. Those keep
    the iteration, the seed, the averages and the batches of an unfinished step under the checkpoint's key `gan`.

    Args:
        generator: any module. A `ModuleDict` holds several.
        discriminator: any module. It shares no trainable parameter with the generator.
        optimizer: a function from one player's parameters to its optimizer, such as `partial(FOGDAVI, lr=1e-3)`;
            or a pair of them, the generator's first. With `ExtraAdam` for both, the players go to the trial point
            together, and each loss is computed twice on the same batches.
        d_steps: the discriminator's steps in an iteration.
        accumulate: a step takes the mean gradient of this many batches, which are held in memory until then.
        clip: the largest norm of each player's gradient, after averaging over batches and ranks, and after unscaling.
        schedule: `constant`; or `linear` or `cosine`, which take both rates to 0 at the end of the fit.
        decay_start: the share of the fit after which the rates begin to fall.
        lookahead: a function that makes a `LookaheadMinmax` from the parameters of both players, such as
            `partial(LookaheadMinmax, k=5)`.
        seed: the seed of all that the losses draw from torch, such as dropout; by default torch's initial seed.

    Attributes:
        generator: the generator that is being trained.
        discriminator: the discriminator that is being trained.
        d_steps: the discriminator's steps in an iteration.
        seed: the seed, which a checkpoint restores.
        lookahead: the lookahead optimizer of the latest fit, or `None`.
        iteration: the iterations done, in all fits.

    Raises:
        ValueError: for a bad argument; and in a fit, for a loss that is no scalar or gives its player no gradient.
        FloatingPointError: when the losses are next logged, if one was not finite; and when weights that are NaN
            would be saved.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from fogda_torch.gan import Adversarial, losses
        >>> class Denoiser(Adversarial):
        ...     def discriminator_loss(self, batch):
        ...         noisy, clean = batch
        ...         fake = self.generator(noisy)
        ...         return losses.hinge_discriminator(self.discriminator(clean), self.discriminator(fake))
        ...
        ...     def generator_loss(self, batch):
        ...         noisy, clean = batch
        ...         fake = self.generator(noisy)
        ...         adversarial = losses.hinge_generator(self.discriminator(fake))
        ...         return {"l1": (fake - clean).abs().mean(), "adversarial": 0.1 * adversarial}
        >>> pairs = [(x + torch.randn(2), x) for x in torch.randn(64, 2)]
        >>> loader = torch.utils.data.DataLoader(pairs, batch_size=8)
        >>> module = Denoiser(torch.nn.Linear(2, 2), torch.nn.Linear(2, 1), accumulate=2, clip=1.0)
        >>> pl.Trainer(max_steps=3, barebones=True).fit(module, loader)
        >>> module.iteration
        3
    """

    def __init__(
        self,
        generator: nn.Module,
        discriminator: nn.Module,
        optimizer: MakeOptimizer | Sequence[MakeOptimizer] = FOGDAVI,
        d_steps: int = 1,
        *,
        accumulate: int = 1,
        clip: float | None = None,
        schedule: str = "constant",
        decay_start: float = 0,
        lookahead: MakeOptimizer | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        warn_if_ambiguous()
        self.automatic_optimization = False
        self.generator: nn.Module = _players.as_player("generator", generator)
        self.discriminator: nn.Module = _players.as_player("discriminator", discriminator)
        self.d_steps: int = whole("d_steps", d_steps)
        self._accumulate = whole("accumulate", accumulate)
        self._clip = None if clip is None else number("clip", clip, above=0)
        self.seed: int = torch.initial_seed() if seed is None else whole("seed", seed, least=0)
        self.lookahead: Optimizer | None = None
        self._make_optimizers = _one_for_each_player(optimizer)
        self._make_lookahead = lookahead
        self._schedule = one_of("schedule", schedule, _schedules.SCHEDULES)
        self._decay_start = number("decay_start", decay_start, least=0, below=1)

        # Where the loop is.
        self.iteration: int = 0
        self._d_steps_done = 0  # of this iteration
        self._waiting: list[Batch] = []  # the batches of the next step, so far
        self._batch_of_step = 0  # which of a step's batches a loss is being computed on

        self._fit = _fits.Fit()
        self._meter = LossMeter()
        self._averages = Averages()
        self._habits = Habits()
        self._snapshots: dict[str, nn.Module] = {}  # of the evaluation loop that is under way

    # What a subclass writes.

    def discriminator_loss(self, batch: Batch) -> Terms:
        """Return the loss that the discriminator lowers. A subclass must define this.

        The generator is frozen meanwhile, so nothing needs `detach`.

        Args:
            batch: whatever the loader gives.

        Returns:
            A scalar tensor; or a dict of them, which are summed, and each logged as `loss/discriminator/NAME`.

        Examples:
            >>> from fogda_torch.gan import Adversarial, losses
            >>> class Autoencoder(Adversarial):
            ...     def discriminator_loss(self, batch):
            ...         fake = self.generator(batch)
            ...         return losses.hinge_discriminator(self.discriminator(batch), self.discriminator(fake))
            >>> module = Autoencoder(torch.nn.Linear(2, 2), torch.nn.Linear(2, 1))
            >>> module.discriminator_loss(torch.randn(8, 2)).shape
            torch.Size([])
        """
        raise InputError(f"{type(self).__name__} must define discriminator_loss(self, batch)")

    def generator_loss(self, batch: Batch) -> Terms:
        """Return the loss that the generator lowers. A subclass must define this.

        The discriminator is frozen meanwhile.

        Args:
            batch: one of the batches that the discriminator's last step has seen.

        Returns:
            A scalar tensor; or a dict of them, which are summed, and each logged as `loss/generator/NAME`.

        Examples:
            >>> from fogda_torch.gan import Adversarial, losses
            >>> class Autoencoder(Adversarial):
            ...     def generator_loss(self, batch):
            ...         fake = self.generator(batch)
            ...         adversarial = losses.hinge_generator(self.discriminator(fake))
            ...         return {"l1": (fake - batch).abs().mean(), "adversarial": 0.1 * adversarial}
            >>> module = Autoencoder(torch.nn.Linear(2, 2), torch.nn.Linear(2, 1))
            >>> list(module.generator_loss(torch.randn(8, 2)))
            ['l1', 'adversarial']
        """
        raise InputError(f"{type(self).__name__} must define generator_loss(self, batch)")

    def snapshot_inputs(self) -> Inputs | None:
        """Return the batches from which a snapshot takes its statistics. Define this if the generator has batch norm.

        Returns:
            Batches for the generator, in any form that `snapshot` takes as `inputs`; or `None`, as it does by default.

        Examples:
            >>> from fogda_torch.gan import Adversarial
            >>> class Denoiser(Adversarial):
            ...     def snapshot_inputs(self):
            ...         return [torch.tensor([[1.0], [5.0]])]
            >>> module = Denoiser(torch.nn.BatchNorm1d(1), torch.nn.Linear(1, 1))
            >>> module.snapshot().running_mean
            tensor([3.])
        """
        return None

    # The loop.

    def training_step(self, batch: Batch) -> None:
        self._begin_fit()

        # Gather the batches of one step.
        self._waiting.append(batch)
        if len(self._waiting) < self._accumulate:
            return
        batches = self._waiting
        self._waiting = []
        is_first = self._d_steps_done == 0
        is_last = self._d_steps_done == self.d_steps - 1

        if is_first:
            self._set_rates()

        # The discriminator steps, and after its last step so does the generator. What they draw at random follows
        # from the seed and the step, so a checkpoint needs no random state.
        moving = ["discriminator", "generator"] if is_last else ["discriminator"]
        step_number = self.iteration * self.d_steps + self._d_steps_done
        step_seed = derived_seed(self.seed, f"noise {self._ranks.index}", step_number)
        with reseeded(step_seed, self.device):
            for players in self._turns(moving):
                if isinstance(self._optimizer(players[0]), ExtraAdam):
                    self._move(players, batches, is_trial=True)
                self._move(players, batches, is_trial=False)
        if not is_last:
            self._d_steps_done += 1
            return

        # End the iteration.
        if self.lookahead is not None:
            self.lookahead.step()
        self._ranks.copy_from_first(self.buffers())
        self._d_steps_done = 0
        self.iteration += 1
        self._averages.update(at_slow_weights=self._fit.is_lookahead_sync(self.iteration))
        self._habits.note_iteration(self.generator)
        if self._fit.is_due_to_log(self.iteration):
            self.log_losses()

    def _turns(self, players: list[str]) -> list[list[str]]:
        """Those who move at once, turn by turn: each player alone, but under extragradient all together."""
        if all(isinstance(self._optimizer(player), ExtraAdam) for player in players):
            return [players]
        return [[player] for player in players]

    def _move(self, players: list[str], batches: list[Batch], is_trial: bool) -> None:
        """Take these players' gradients, and then their steps. `is_trial` is for extragradient's first half."""
        for player in players:
            self._take_gradient(player, batches)
        with torch.autocast(self.device.type, enabled=False):
            for player in players:
                if player == "generator" and not is_trial:
                    # `global_step` counts the steps of Lightning's wrappers, so one in an iteration goes through them.
                    self.optimizers()[0].step()  # type: ignore[index]
                else:
                    self.trainer.strategy.optimizer_step(self._optimizer(player), lambda: None, self)

    def _take_gradient(self, player: str, batches: list[Batch]) -> None:
        """Give the player the gradient of its loss: the mean over the batches and the ranks, clipped."""
        params = _players.trainable(getattr(self, player))
        if not params:
            raise InputError(f"the {player} has no parameter to train; if they are frozen, call requires_grad_() on it")
        loss_of = self.generator_loss if player == "generator" else self.discriminator_loss
        self._optimizer(player).zero_grad()
        with _players.frozen(getattr(self, OPPONENT[player]), but=params):
            for index, batch in enumerate(batches):
                self._batch_of_step = index
                loss, terms = _players.summed(player, loss_of(batch), self.device)
                share = loss / len(batches) if len(batches) > 1 else loss
                with torch.autocast(self.device.type, enabled=False):
                    self.manual_backward(share)
                self._note_losses(player, loss, terms)

        self._ranks.average_gradients(params)
        if all(param.grad is None for param in params):
            raise _players.no_gradient(player)
        if self._clip is not None:
            scaler = getattr(self.trainer.precision_plugin, "scaler", None)
            _players.clip_gradients(params, self._clip, scaler)

    def _set_rates(self) -> None:
        if self._schedule == "constant":
            return
        factor = _schedules.factor(self._schedule, self.trainer.global_step, self._fit.length, self._decay_start)
        for player in PLAYERS:
            _players.scale_rates(self._optimizer(player), factor)

    def _optimizer(self, player: str) -> Optimizer:
        return self.trainer.optimizers[PLAYERS.index(player)]

    @property
    def _ranks(self) -> Ranks:
        return _fits.ranks_of(self)

    @property
    def between_iterations(self) -> bool:
        """Whether the last batch ended an iteration. Callbacks ask this in `on_train_batch_end`."""
        return self._d_steps_done == 0 and not self._waiting

    @property
    def total(self) -> float:
        """The iteration at which this fit will end; infinite if the Trainer does not say."""
        return self._fit.end

    # Logging.

    def _note_losses(self, player: str, loss: Tensor, terms: dict[str, Tensor]) -> None:
        values = {f"loss/{player}": loss.detach()}
        for name, term in terms.items():
            values[f"loss/{player}/{name}"] = term.detach()
        self._meter.add(values)
        # As with `self.log`, a monitor finds the latest value at any time.
        self.trainer.callback_metrics.update(values)

    def log_losses(self) -> None:
        """Log the mean losses since the last call, with each player's rate and k. All ranks must call this.

        The loop calls it every `log_every_n_steps` iterations, and at the end of a fit.

        Raises:
            FloatingPointError: if one of those losses was not finite.

        Examples:
            A callback that logs them at the end of each epoch too:

            >>> import pytorch_lightning as pl
            >>> class LogEachEpoch(pl.Callback):
            ...     def on_train_epoch_end(self, trainer, module):
            ...         module.log_losses()
        """
        values = self._meter.read(self._ranks, self.iteration)
        if not values:
            return
        for player in PLAYERS:
            if f"loss/{player}" in values:
                self.trainer.progress_bar_metrics[_LETTERS[player]] = values[f"loss/{player}"]
            optimizer = self._optimizer(player)
            values[f"lr/{player}"] = float(optimizer.param_groups[0]["lr"])
            if isinstance(optimizer, FOGDAVI):
                values[f"k/{player}"] = optimizer.k
        log_values(self.trainer, values, self.iteration)

    # The generator's weights.

    def weights(self) -> dict[str, Weights]:
        """Return each kind of the generator's weights that there is now.

        Returns:
            For each kind, its tensors by parameter name. There is always `last`. A fit with `FOGDAVI` adds `last_z`,
                its point z. `Averaging` adds `uniform` and `ema`, and with lookahead `ema_slow`. The averages are
                float64 and go on changing in a fit, so clone those that you keep.

        Examples:
            >>> from fogda_torch.gan import Adversarial
            >>> module = Adversarial(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1))
            >>> list(module.weights()["last"])
            ['weight', 'bias']
        """
        return self._weights()

    def snapshot(self, weights: str = "last", inputs: Inputs | None = None) -> nn.Module:
        """Return a frozen copy of the generator in eval mode, with this kind of weights.

        It can be called in `validation_step`, where all the batches of one loop get the same copy. It can also be
        the generator of a new module, which thaws it. Dropout is off, unless the generator has an attribute
        `keep_dropout` that is true.

        Args:
            weights: `last`, `last_z`, or with `Averaging` also `uniform`, `ema` and `ema_slow`.
            inputs: batches for the generator, from which batch norm takes the statistics of these weights. Each is
                a tensor, a tuple of arguments or a dict of named ones. For a `ModuleDict`, give a dict from each
                part's name to its batches. The default is `snapshot_inputs()`. Without any, the copy has the
                statistics of training, and a warning says so unless the weights are the last.

        Returns:
            The copy, on the generator's device.

        Raises:
            ValueError: if there are no such weights, or `inputs` holds no batch or names no part of the generator.

        Examples:
            >>> from fogda_torch.gan import Adversarial
            >>> module = Adversarial(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1))
            >>> generator = module.snapshot("last")
            >>> generator.training
            False
            >>> torch.equal(generator.weight, module.generator.weight)
            True
        """
        if inputs is not None or not _lightning_internals.is_in_evaluation_step(self):
            return self._new_snapshot(weights, inputs)
        if weights not in self._snapshots:
            self._snapshots[weights] = self._new_snapshot(weights, None)
        return self._snapshots[weights]

    # The start and the end of a fit.

    def configure_callbacks(self) -> list[pl.Callback]:
        _fits.check_trainer(self.trainer)
        return []

    def configure_optimizers(self) -> list[Optimizer]:
        for player in PLAYERS:
            _snapshots.thaw(getattr(self, player))
        _players.check_players(self)
        for_generator, for_discriminator = self._make_optimizers
        optimizers = [for_generator(self.generator.parameters()), for_discriminator(self.discriminator.parameters())]
        has_extragradient = any(isinstance(optimizer, ExtraAdam) for optimizer in optimizers)
        if has_extragradient and self.trainer.precision == "16-mixed":
            raise InputError("float16's loss scaling may skip one half of ExtraAdam's step; use bf16-mixed")
        if self._make_lookahead is None:
            return optimizers
        self.lookahead = self._make_lookahead(self.parameters())
        return [*optimizers, self.lookahead]

    def on_train_start(self) -> None:
        self._begin_fit()

    def _begin_fit(self) -> None:
        """Get ready for a fit, once. Each batch calls this too, since a subclass may replace `on_train_start`."""
        self._snapshots.clear()
        if self._fit.is_under_way(self.trainer):
            return
        _players.check_optimizers(self, self.trainer.optimizers)
        earlier_length = self._fit.length
        self._fit = _fits.begin(self.trainer, self.iteration, self.d_steps * self._accumulate, self.lookahead)
        if self._schedule != "constant":
            _fits.check_schedule(self._schedule, self._fit, earlier_length)
        if self._averages.means:
            self._averages.start(self.generator, with_slow=self.lookahead is not None)
        if self._fit.is_resumed:
            self._waiting = pl.utilities.move_data_to_device(self._waiting, self.device)
        else:
            self._waiting = []
        self._habits.note_start(self.generator)
        self._meter = LossMeter()

    def on_train_batch_end(self, *_: object, **__: object) -> None:
        # A time limit or early stopping waits for the end of the iteration.
        self._fit.is_stopping |= self.trainer.should_stop
        self.trainer.should_stop = self._fit.is_stopping and self.between_iterations

    def on_train_end(self) -> None:
        self._averages.note_end_of_fit()
        self.log_losses()


# What the package's callbacks may ask of the module.


def averages_of(module: Adversarial) -> Averages:
    return module._averages


def start_averaging(module: Adversarial, decay: float | None, slow_decay: float | None = None) -> None:
    """Have the module keep averages. Call this once the optimizers exist, as in `on_fit_start`."""
    module._averages.decay = decay
    module._averages.slow_decay = slow_decay
    module._averages.start(module.generator, with_slow=module.lookahead is not None)


def _one_for_each_player(optimizer: MakeOptimizer | Sequence[MakeOptimizer]) -> list[MakeOptimizer]:
    makers = list(optimizer) if isinstance(optimizer, Sequence) else [optimizer, optimizer]
    if len(makers) != 2 or not all(map(callable, makers)):
        raise InputError("optimizer must make one from parameters, as partial(FOGDAVI, lr=1e-3) does, or be two such")
    return makers
