"""The training loop."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from fogda_torch._common.checks import Diverged, InputError, number, one_of, whole
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import derived, reseeded
from fogda_torch.gan import _fits, _lightning_internals, _players, _schedules, _snapshots, _stored
from fogda_torch.gan._averages import Averages, Weights
from fogda_torch.gan._copies import copied, uncompiled
from fogda_torch.gan._habits import Habits
from fogda_torch.gan._lightning import pl, warn_if_ambiguous
from fogda_torch.gan._logging import LossMeter, log_values
from fogda_torch.gan._players import OPPONENT, PLAYERS, Terms
from fogda_torch.gan._snapshots import Inputs
from fogda_torch.gan._weights import WEIGHTS
from fogda_torch.optim import FOGDAVI, ExtraAdam

MakeOptimizer = Callable[[Iterator[nn.Parameter]], Optimizer]

_LETTERS = {"generator": "G", "discriminator": "D"}  # in the progress bar


class Adversarial(pl.LightningModule):
    """Two networks, trained against each other in a stock Trainer. A subclass writes their two losses.

    An iteration is `d_steps` steps of the discriminator, each on the next `accumulate` batches, and then one step of
    the generator on the last of those batches. `max_steps`, `every_n_train_steps`, `log_every_n_steps` and the steps
    in loggers all count iterations.

    Args:
        generator: any module. A `ModuleDict` holds several.
        discriminator: any module. It shares no trainable parameter with the generator.
        optimizer: makes one player's optimizer from its parameters; or a pair of such, the generator's first.
        d_steps: the discriminator's steps in an iteration.
        accumulate: a step takes the mean gradient of this many batches.
        clip: the largest norm of each player's gradient, after averaging over batches and ranks, and after unscaling.
        schedule: `constant`; or `linear` or `cosine`, which take both rates to 0 at the end of the fit.
        decay_start: the share of the fit after which the rates begin to fall.
        lookahead: makes a `LookaheadMinmax` from the parameters of both players.
        seed: of all that the losses draw from torch, such as dropout; by default torch's initial seed.

    Attributes:
        iteration: the iterations done, in all fits.

    Raises:
        ValueError: for a bad argument; and in a fit, for a loss that is no scalar or gives its player no gradient.
        FloatingPointError: when the losses are next logged, if one was not finite.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from fogda_torch.gan import losses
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
        >>> module = Denoiser(torch.nn.Linear(2, 2), torch.nn.Linear(2, 1), accumulate=2, clip=1.0)
        >>> pl.Trainer(max_steps=3, barebones=True).fit(module, torch.utils.data.DataLoader(pairs, batch_size=8))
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
        self.generator = _players.as_player("generator", generator)
        self.discriminator = _players.as_player("discriminator", discriminator)
        self.d_steps = whole("d_steps", d_steps)
        self._accumulate = whole("accumulate", accumulate)
        self._clip = None if clip is None else number("clip", clip, above=0)
        self.seed = torch.initial_seed() if seed is None else whole("seed", seed, least=0)
        self.lookahead: Optimizer | None = None
        self._make_optimizers = _one_for_each_player(optimizer)
        self._make_lookahead = lookahead
        self._schedule = one_of("schedule", schedule, _schedules.SCHEDULES)
        self._decay_start = number("decay_start", decay_start, least=0, below=1)

        # Where the loop is.
        self.iteration = 0
        self._d_steps_done = 0  # of this iteration
        self._waiting: list[Any] = []  # the batches of the next step, so far
        self._batch_of_step = 0  # which of a step's batches a loss is being computed on

        self._fit = _fits.Fit()
        self._meter = LossMeter()
        self._averages = Averages()
        self._habits = Habits()
        self._snapshots: dict[str, nn.Module] = {}  # of the evaluation loop that is under way

    # What a subclass writes.

    def discriminator_loss(self, batch: Any) -> Terms:
        """The loss that the discriminator lowers. The generator is frozen meanwhile, so nothing needs `detach`.

        Args:
            batch: whatever the loader gives.

        Returns:
            A scalar tensor; or a dict of them, which are summed, and each logged as `loss/discriminator/NAME`.
        """
        raise InputError(f"{type(self).__name__} must define discriminator_loss(self, batch)")

    def generator_loss(self, batch: Any) -> Terms:
        """The loss that the generator lowers, in the same form. The discriminator is frozen meanwhile."""
        raise InputError(f"{type(self).__name__} must define generator_loss(self, batch)")

    def snapshot_inputs(self) -> Inputs | None:
        """The default of `snapshot`'s `inputs`. Define it if the generator has batch norm."""
        return None

    # The loop.

    def training_step(self, batch: Any) -> None:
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
        step_number = self.iteration * self.d_steps + self._d_steps_done
        with reseeded(derived(self.seed, f"noise {self._ranks.index}", step_number), self.device):
            for players in self._turns(["discriminator", "generator"] if is_last else ["discriminator"]):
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
        """The players move one after the other. Under extragradient they move together."""
        if all(isinstance(self._optimizer(player), ExtraAdam) for player in players):
            return [players]
        return [[player] for player in players]

    def _move(self, players: list[str], batches: list[Any], is_trial: bool) -> None:
        for player in players:
            self._take_gradient(player, batches)
        with torch.autocast(self.device.type, enabled=False):
            for player in players:
                if player == "generator" and not is_trial:
                    # `global_step` counts the steps of Lightning's wrappers, so one in an iteration goes through them.
                    self.optimizers()[0].step()  # type: ignore[index]
                else:
                    self.trainer.strategy.optimizer_step(self._optimizer(player), lambda: None, self)

    def _take_gradient(self, player: str, batches: list[Any]) -> None:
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
                with torch.autocast(self.device.type, enabled=False):
                    self.manual_backward(loss / len(batches) if len(batches) > 1 else loss)
                self._note_losses(player, loss, terms)

        self._ranks.average_gradients(params)
        if all(param.grad is None for param in params):
            raise _players.no_gradient(player)
        if self._clip is not None:
            _players.clip_gradients(params, self._clip, getattr(self.trainer.precision_plugin, "scaler", None))

    def _set_rates(self) -> None:
        if self._schedule == "constant":
            return
        factor = _schedules.factor(self._schedule, self.trainer.global_step, self._fit.length, self._decay_start)
        for player in PLAYERS:
            for group in self._optimizer(player).param_groups:
                if isinstance(group["lr"], Tensor):
                    group["lr"].copy_(factor * group.setdefault("initial_lr", group["lr"].clone()))
                else:
                    group["lr"] = factor * group.setdefault("initial_lr", group["lr"])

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
        """Log the mean losses since the last call, or raise if one was not finite. All ranks must call this."""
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
        """Each kind of the generator's weights, by parameter name: `last`, fOGDA's `last_z`, and the averages."""
        return self._weights()

    def _weights(self) -> dict[str, Weights]:
        """Under a name that a subclass's own `self.weights` does not hide."""

        def current() -> Weights:
            return {name: param.detach().clone() for name, param in self.generator.named_parameters()}

        found = {"last": current()}
        trainer = _lightning_internals.attached_trainer(self)
        # Validating a checkpoint loads its weights, and leaves the optimizers of an earlier fit in place.
        if trainer is not None and (trainer.state.fn == "fit" or self._fit.is_under_way(trainer)):
            optimizer = next(iter(trainer.optimizers), None)
            if isinstance(optimizer, FOGDAVI):
                with optimizer.last_iterate():
                    found["last_z"] = current()
        if self._averages.belong_to(self.generator):
            found.update(self._averages.means)
        return found

    def snapshot(self, weights: str = "last", inputs: Inputs | None = None) -> nn.Module:
        """A frozen copy of the generator in eval mode, with this kind of weights.

        It can be called in `validation_step`, where all the batches of one loop get the same copy. It can also be
        the generator of a new module, which thaws it. Dropout is off, unless the generator has an attribute
        `keep_dropout` that is true.

        Args:
            weights: `last`, `last_z`, or with `Averaging` also `uniform`, `ema` and `ema_slow`.
            inputs: batches for the generator, from which batch norm takes the statistics of these weights. Each is
                a tensor, a tuple of arguments or a dict of named ones. For a `ModuleDict`, give a dict from each
                part's name to its batches. The default is `snapshot_inputs()`. Without any, the copy has the
                statistics of training, and a warning says so unless the weights are the last.

        Raises:
            ValueError: if there are no such weights.
        """
        if inputs is not None or not _lightning_internals.is_in_evaluation_step(self):
            return self._new_snapshot(weights, inputs)
        if weights not in self._snapshots:
            self._snapshots[weights] = self._new_snapshot(weights, None)
        return self._snapshots[weights]

    def _new_snapshot(self, kind: str, inputs: Inputs | None) -> nn.Module:
        found = self._weights()
        is_validating_untrained = self.iteration == 0 and _lightning_internals.is_in_evaluation_step(self)
        if is_validating_untrained and kind in WEIGHTS and kind not in found:
            kind = "last"  # before the first step, all kinds are the same
        if kind not in found:
            raise InputError(
                f"there are no {kind} weights, only {', '.join(found)}. Averages need a fit with Averaging(), "
                "ema_slow also lookahead, and last_z the fOGDA optimizer of a fit."
            )
        original = uncompiled(self.generator)
        generator = pl.plugins.TorchSyncBatchNorm().revert(copied(original, owner=self))
        if not original.training:
            # A validation loop or the user has put it in eval mode.
            self._habits.restore_modes(generator)
        inputs = self.snapshot_inputs() if inputs is None else inputs
        _snapshots.prepare(generator, kind, found[kind], inputs, self.seed, original, self._habits.constants(original))
        return generator

    def __setattr__(self, name: str, value: Any) -> None:
        is_new_in_a_fit = getattr(self, "_trainer", None) is not None and name not in self._modules
        if is_new_in_a_fit and _snapshots.is_snapshot(value):
            # As a submodule, a snapshot that a hook keeps would go into checkpoints, which a new module then refuses.
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    # Lightning's other hooks. A subclass that replaces one should call it, and must call the last two.

    def configure_callbacks(self) -> list[pl.Callback]:
        _fits.check_trainer(self.trainer)
        return []

    def configure_optimizers(self) -> list[Optimizer]:
        for player in PLAYERS:
            _snapshots.thaw(getattr(self, player))
        _players.check_players(self)
        optimizers = [make(getattr(self, player).parameters()) for player, make in zip(PLAYERS, self._make_optimizers)]
        if any(isinstance(optimizer, ExtraAdam) for optimizer in optimizers) and self.trainer.precision == "16-mixed":
            raise InputError("float16's loss scaling may skip one half of ExtraAdam's step; use bf16-mixed")
        if self._make_lookahead is None:
            return optimizers
        self.lookahead = self._make_lookahead(self.parameters())
        return [*optimizers, self.lookahead]

    def on_train_start(self) -> None:
        self._begin_fit()

    def _begin_fit(self) -> None:
        """Each batch calls this too, since a subclass may have replaced `on_train_start`."""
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
        self._waiting = pl.utilities.move_data_to_device(self._waiting, self.device) if self._fit.is_resumed else []
        self._habits.note_start(self.generator)
        self._meter = LossMeter()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        # A time limit or early stopping waits for the end of the iteration.
        self._fit.is_stopping |= self.trainer.should_stop
        self.trainer.should_stop = self._fit.is_stopping and self.between_iterations

    def on_train_end(self) -> None:
        self._averages.note_end_of_fit()
        self.log_losses()

    def on_validation_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_validation_model_eval()

    def on_test_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_test_model_eval()

    def on_predict_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_predict_model_eval()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A NaN loss shows only at the next logging. Until then, its weights must not replace a good checkpoint.
        if any(param.isnan().any() for param in self.parameters() if not nn.parameter.is_lazy(param)):
            raise Diverged(f"the weights were NaN after iteration {self.iteration}, and are not saved")
        checkpoint[_stored.KEY] = {
            "format": _stored.FORMAT,
            "iteration": self.iteration,
            "d_steps_done": self._d_steps_done,
            "waiting": _stored.waiting_batches(self._waiting, self._ranks),
            "seed": self.seed,
            "length": self._fit.length,
            "averages": self._averages.state_dict(),
            "decay": self._averages.decay,
            "habits": self._habits.state_dict(self.generator),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = _stored.entry(checkpoint)
        self.iteration = state["iteration"]
        self.seed = state["seed"]
        self._d_steps_done = state["d_steps_done"] % self.d_steps
        # With another number of ranks the step's batches are gathered anew.
        is_same_layout = len(state["waiting"]) == self._ranks.count
        self._waiting = state["waiting"][self._ranks.index][: self._accumulate - 1] if is_same_layout else []
        self._fit = _fits.Fit(length=state["length"])
        self._averages.load_state_dict(state["averages"])
        self._averages.decay = state["decay"]
        self._habits = Habits(**state["habits"])
        self._snapshots.clear()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for hook in ("on_save_checkpoint", "on_load_checkpoint"):
            if getattr(cls, hook) is not getattr(Adversarial, hook) and not _stored.calls_parent(cls, hook):
                warnings.warn(
                    f"{cls.__name__}.{hook} must call super().{hook}(checkpoint), or a resumed fit loses its "
                    "iteration, seed and averages",
                    stacklevel=2,
                )


def averages_of(module: Adversarial) -> Averages:
    return module._averages


def start_averaging(module: Adversarial, decay: float | None, slow_decay: float | None = None) -> None:
    """Call this once the optimizers exist, as in `on_fit_start`."""
    module._averages.decay = decay
    module._averages.slow_decay = slow_decay
    module._averages.start(module.generator, with_slow=module.lookahead is not None)


def _one_for_each_player(optimizer: MakeOptimizer | Sequence[MakeOptimizer]) -> list[MakeOptimizer]:
    makers = list(optimizer) if isinstance(optimizer, Sequence) else [optimizer, optimizer]
    if len(makers) != 2 or not all(map(callable, makers)):
        raise InputError("optimizer must make one from parameters, as partial(FOGDAVI, lr=1e-3) does, or be two such")
    return makers
