"""The training loop. Start reading at `Adversarial.training_step`; the steps that it takes are in `_steps.py`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeAlias

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from typing_extensions import TypeVar

from fogda_torch._common.checks import InputError, number, one_of, whole
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import derived_seed, reseeded
from fogda_torch.gan import _checkpointing, _fits, _lightning_internals, _players, _schedules, _snapshots
from fogda_torch.gan._averages import Averages, Weights
from fogda_torch.gan._copies import copied, uncompiled
from fogda_torch.gan._habits import Habits
from fogda_torch.gan._lightning import pl, warn_if_ambiguous
from fogda_torch.gan._logging import LossMeter, check_divergence, log_values
from fogda_torch.gan._players import PLAYERS, Player, Terms
from fogda_torch.gan._schedules import Schedule
from fogda_torch.gan._snapshots import Inputs
from fogda_torch.gan._steps import ORDERS, Step
from fogda_torch.gan._torch_private import has_submodule
from fogda_torch.gan._weights import WEIGHTS
from fogda_torch.optim import FOGDAVI, ExtraAdam

MakeOptimizer = Callable[[Iterator[nn.Parameter]], Optimizer]
# Whatever the loader gives. A typed subclass may name it, as in `Adversarial[Tensor]`.
Batch = TypeVar("Batch", default=Any)
# Whatever `shared_forward` returns. As the type of `*output`, it lets a typed subclass's losses take it or not.
SharedOutput: TypeAlias = Any

_LETTERS = {"generator": "G", "discriminator": "D"}  # in the progress bar


class Adversarial(pl.LightningModule, Generic[Batch]):
    """A Lightning module that trains two networks against each other. A subclass writes their two losses.

    It needs the `gan` extra, and runs in a stock Trainer, on one device or with DDP. By default one iteration is:

        d_steps times:
            take the next `accumulate` batches
            step the discriminator on the mean of discriminator_loss over them
        step the generator on the mean of generator_loss over the last of those batches
        step lookahead, and update the averages

    `max_steps`, `every_n_train_steps`, `log_every_n_steps` and the steps in loggers all count iterations. It logs
    `loss/PLAYER`, `lr/PLAYER` and fOGDA's `k/PLAYER`.

    A subclass defines `discriminator_loss` and `generator_loss`, and perhaps `snapshot_inputs`. To run the generator
    once for both losses, it also defines `shared_forward(self, batch)`, and gives each loss a second argument without
    a default, which receives that method's output. `shared_forward` should not call the discriminator.

    A subclass that overrides one of Lightning's hooks should call `super()`; in `on_save_checkpoint` and
    `on_load_checkpoint` it must. Those keep the iteration, the seed, the averages and the batches of an unfinished
    step under the checkpoint's key `gan`.

    Args:
        generator: any module. A `ModuleDict` holds several.
        discriminator: any module. It shares no trainable parameter with the generator.
        optimizer: a function from one player's parameters to its optimizer, such as `partial(FOGDAVI, lr=1e-3)`;
            or a pair of them, the generator's first. With `ExtraAdam` for both, the players go to the trial point
            together, and each loss is computed twice on the same batches.
        d_steps: the discriminator's steps in an iteration.
        accumulate: a step takes the mean gradient of this many batches, which are held in memory until then.
        order: who steps first on the batches that both players see: `discriminator_first`, `generator_first`, or
            `simultaneous`, which computes both gradients before either step.
        clip: the largest norm of a player's gradient, after averaging over batches and ranks, and after unscaling;
            or a pair, the generator's first, in which `None` means no clipping.
        schedule: `constant`; `linear` or `cosine`, which take the learning rate to 0 at the end of the fit; a function
            from the Trainer's iteration, counted from 0, to a factor on the learning rate; or a pair of these.
        decay_start: the fraction of the fit after which `linear` and `cosine` begin to decay.
        lookahead: a function that makes a `LookaheadMinmax` from the parameters of both players, such as
            `partial(LookaheadMinmax, k=5)`.
        seed: the seed of torch's random numbers in the losses, as for dropout; by default torch's initial seed.

    Attributes:
        generator: the generator that is being trained.
        discriminator: the discriminator that is being trained.
        d_steps: the discriminator's steps in an iteration.
        seed: the seed, which a checkpoint restores.
        lookahead: the lookahead optimizer of the latest fit, or `None`.
        iteration: the iterations done, in all fits.

    Raises:
        ValueError: for a bad argument; and in a fit, for a loss that is not a scalar or gives its player no gradient.
        FloatingPointError: when the losses are next logged, if one was not finite, except for an occasional
            float16 overflow; and when weights that are NaN would be saved.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from fogda_torch.gan import Adversarial, losses
        >>> class Denoiser(Adversarial):
        ...     def shared_forward(self, batch):
        ...         noisy, _ = batch
        ...         return self.generator(noisy)
        ...
        ...     def discriminator_loss(self, batch, fake):
        ...         _, clean = batch
        ...         return losses.hinge_discriminator(self.discriminator(clean), self.discriminator(fake))
        ...
        ...     def generator_loss(self, batch, fake):
        ...         _, clean = batch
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
        order: str = "discriminator_first",
        clip: float | Sequence[float | None] | None = None,
        schedule: Schedule | Sequence[Schedule] = "constant",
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
        self.seed: int = torch.initial_seed() if seed is None else whole("seed", seed, least=0)
        self.lookahead: Optimizer | None = None
        self._make_lookahead = lookahead
        self._step_order = one_of("order", order, ORDERS)
        self._decay_start = number("decay_start", decay_start, least=0, below=1)

        # These are pairs, with the generator's first.
        self._make_optimizers = _optimizer_pair(optimizer)
        self._clip = _clip_pair(clip)
        self._schedule = _schedule_pair(schedule, self._decay_start)

        # A checkpoint records these, so that a fit can name those that were not passed again after loading.
        self._given_settings = _checkpointing.non_default_settings(
            Adversarial,
            optimizer=optimizer,
            accumulate=accumulate,
            order=order,
            clip=clip,
            schedule=schedule,
            decay_start=decay_start,
            lookahead=lookahead,
        )
        self._expected_settings: _checkpointing.Settings | None = {}  # those of a loaded checkpoint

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

    def discriminator_loss(self, batch: Batch, *output: SharedOutput) -> Terms | None:
        """Return the loss that the discriminator minimizes. A subclass must define this.

        The generator is frozen meanwhile, so nothing needs `detach`.

        Args:
            batch: whatever the loader gives.
            *output: the output of `shared_forward`, if the subclass defines it. Its tensors are detached, also inside
                a dict, a list or a tuple.

        Returns:
            A scalar tensor; or a dict of them, which are summed, and each logged as `loss/discriminator/NAME`;
                or `None`, to skip this step and leave the optimizer untouched.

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

    def generator_loss(self, batch: Batch, *output: SharedOutput) -> Terms | None:
        """Return the loss that the generator minimizes. A subclass must define this.

        The discriminator is frozen meanwhile.

        Args:
            batch: one of the batches that the discriminator's last step sees.
            *output: the output of `shared_forward`, with its graph, if the subclass defines it.

        Returns:
            A scalar tensor; or a dict of them, which are summed, and each logged as `loss/generator/NAME`; or
                `None`, to skip this step and leave the optimizer untouched.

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
        """Return the batches on which a snapshot recomputes its statistics. Define it for a generator with batch norm.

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
        step = self._new_step(self._waiting)
        self._waiting = []

        if self._d_steps_done == 0:
            self._apply_schedules()

        # Step the players. Their random numbers follow from the step's seed, so a checkpoint needs no random state.
        is_last_step = self._d_steps_done == self.d_steps - 1
        is_extragradient = step.generator.is_extragradient and step.discriminator.is_extragradient
        with reseeded(step.seed, self.device):
            if not is_last_step:
                step.discriminator_only()
            elif self._step_order == "simultaneous" or is_extragradient:
                step.simultaneous()
            elif self._step_order == "generator_first":
                step.generator_first()
            else:
                step.discriminator_first()
        if not is_last_step:
            self._d_steps_done += 1
            return

        # End the iteration: step lookahead, and give all ranks the same buffers.
        if self.lookahead is not None:
            self.lookahead.step()
        self._ranks.broadcast(self.buffers())
        self._d_steps_done = 0
        self.iteration += 1
        _lightning_internals.count_step(self.trainer)

        # Keep what snapshots need, and log.
        self._averages.update(self._fit.synced_params(self.generator, self.lookahead, self.iteration))
        self._habits.note_iteration(self.generator)
        if self.current_epoch > self._fit.first_epoch:
            self._fit.check_schedulers(self.trainer)
        if self._fit.is_due_to_log(self.iteration):
            self.log_losses()

    def _new_step(self, batches: list[Batch]) -> Step:
        generator, discriminator = (
            Player(player, getattr(self, player), self._optimizer(player), clip, self._fit.unoptimized)
            for player, clip in zip(PLAYERS, self._clip)
        )
        shared_forward: Any = self.shared_forward if self._fit.losses_take_output else None
        seed = derived_seed(self.seed, f"noise {self._ranks.index}", self.iteration * self.d_steps + self._d_steps_done)
        return Step(self, generator, discriminator, batches, shared_forward, self._loss_of_player, seed)

    def _loss_of_player(self, player: str, index: int, batch: Batch, *output: SharedOutput) -> Tensor | None:
        """Call the subclass's loss on one of a step's batches, and check and record what it returns."""
        self._batch_of_step = index
        method = self.generator_loss if player == "generator" else self.discriminator_loss
        returned = method(batch, *output)
        if player == "generator":
            # A hook, or the loss itself, may have unfrozen or added layers. This is the last moment before they move.
            self._averages.follow(self.generator)
        if returned is None:
            _players.check_has_return(player, getattr(method, "__func__", method))
            return None
        if not any(param.requires_grad for param in getattr(self, player).parameters()):
            raise InputError(f"the {player} has no parameter to train; if they are frozen, call requires_grad_() on it")
        loss, terms = _players.summed(player, returned, self.device)
        self._note_losses(player, loss, terms)
        return loss

    def _apply_schedules(self) -> None:
        for player, schedule in zip(PLAYERS, self._schedule):
            if schedule != "constant":
                factor = _schedules.factor(schedule, self.trainer.global_step, self._fit.length, self._decay_start)
                _players.scale_lr(self._optimizer(player), factor)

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
        """Log the mean losses since the last call, with each player's learning rate and k. All ranks must call this.

        The loop calls it every `log_every_n_steps` iterations, and at the end of a fit.

        Raises:
            FloatingPointError: if one of those losses was not finite. With `16-mixed`, only if the weights are not
                finite either, or if so many steps were skipped that the loss scale has collapsed.

        Examples:
            A callback that logs them at the end of each epoch too:

            >>> import pytorch_lightning as pl
            >>> class LogEachEpoch(pl.Callback):
            ...     def on_train_epoch_end(self, trainer, module):
            ...         module.log_losses()
        """
        values = self._meter.read(self._ranks)
        if not values:
            return
        check_divergence(self, values, _fits.scaler_of(self.trainer), self.iteration)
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
        kinds = [kind for kind in kinds_of_weights(self) if kind not in self._averages.means]
        found = {kind: self._weights_of_kind(kind) for kind in kinds}
        found["last"] = {name: param.clone() for name, param in found["last"].items()}
        if self._averages.means and self._averages.belong_to(self.generator):
            found.update(self._averages.whole(self.generator))
        return found

    def snapshot(self, weights: str = "last", inputs: Inputs | None = None) -> nn.Module:
        """Return a frozen copy of the generator in eval mode, with this kind of weights.

        It can be called in `validation_step`, where all the batches of one loop get the same copy. It can also be
        the generator of a new module, which unfreezes it. Dropout is off, unless the generator has an attribute
        `keep_dropout` that is true.

        Args:
            weights: `last`, `last_z`, or with `Averaging` also `uniform`, `ema` and `ema_slow`.
            inputs: batches for the generator, on which batch norm's running statistics are recomputed. Each is
                a tensor, a tuple of arguments or a dict of named ones. For a `ModuleDict`, give a dict from each
                part's name to its batches. The default is `snapshot_inputs()`. Without any, the copy has the
                statistics of training, and a warning says so unless the weights are the last.

        Returns:
            The copy, on the generator's device.

        Raises:
            ValueError: if there are no such weights, or `inputs` holds no batch or names an unknown part.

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

    def _weights_of_kind(self, kind: str) -> Weights:
        """One kind of weights. Only `last_z` is a copy: the others are the live parameters or averages."""
        live = {name: param.detach() for name, param in self.generator.named_parameters()}
        if kind == "last":
            return live
        optimizer = self._generators_fogda()
        if kind == "last_z" and optimizer is not None:
            return _snapshots.last_iterate(optimizer, self.generator)
        return self._averages.of(kind, live)

    def _generators_fogda(self) -> FOGDAVI | None:
        """The generator's optimizer, if it is fOGDA and its state belongs to the present weights."""
        trainer = _lightning_internals.attached_trainer(self)
        if trainer is None:
            return None
        # Validating a checkpoint loads its weights, and leaves the optimizers of an earlier fit in place.
        if trainer.state.fn != "fit" and not self._fit.is_under_way(trainer):
            return None
        optimizer = next(iter(trainer.optimizers), None)
        return optimizer if isinstance(optimizer, FOGDAVI) else None

    def _new_snapshot(self, kind: str, inputs: Inputs | None) -> nn.Module:
        kinds = kinds_of_weights(self)
        is_validating_untrained = self.iteration == 0 and _lightning_internals.is_in_evaluation_step(self)
        if is_validating_untrained and kind in WEIGHTS and not self._averages.counts.get(kind):
            kind = "last"  # before the first step all kinds are the same, and so are their statistics
        if kind not in kinds:
            raise InputError(
                f"there are no {kind} weights, only {', '.join(kinds)}. Averages need a fit with Averaging(), "
                "ema_slow also lookahead, and last_z the fOGDA optimizer of a fit."
            )

        # Copy the generator as it trains, but with batch norm that needs no other rank.
        original = uncompiled(self.generator)
        generator = copied(original, owner=self)
        generator = pl.plugins.TorchSyncBatchNorm().revert(generator)
        if not original.training:
            # A validation loop or the user has put it in eval mode.
            self._habits.restore_modes(generator)

        if inputs is None:
            inputs = self.snapshot_inputs()
        constants = self._habits.constants(original)
        _snapshots.make_snapshot(generator, kind, self._weights_of_kind(kind), inputs, self.seed, original, constants)
        return generator

    def __setattr__(self, name: str, value: object) -> None:
        is_new_in_a_fit = _lightning_internals.has_had_trainer(self) and not has_submodule(self, name)
        if is_new_in_a_fit and _snapshots.is_snapshot(value):
            # As a submodule, a snapshot that a hook keeps would go into checkpoints, which a new module then refuses.
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)  # type: ignore[arg-type]

    # Each evaluation loop makes its own snapshots.

    def on_validation_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_validation_model_eval()

    def on_test_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_test_model_eval()

    def on_predict_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_predict_model_eval()

    # Checkpoints and pickles.

    def on_save_checkpoint(self, checkpoint: dict[str, object]) -> None:
        _checkpointing.check_weights(self, self.iteration)
        checkpoint[_checkpointing.KEY] = {
            "format": _checkpointing.FORMAT,
            "iteration": self.iteration,
            "d_steps_done": self._d_steps_done,
            "waiting": _checkpointing.waiting_batches(self._waiting, self._ranks),
            "seed": self.seed,
            "length": self._fit.length,
            "averages": self._averages.state_dict(),
            "decay": self._averages.decay,
            "habits": self._habits.state_dict(self.generator),
            "settings": self._present_settings(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, object]) -> None:
        state = _checkpointing.entry(checkpoint)
        self.iteration = state["iteration"]
        self.seed = state["seed"]
        self._d_steps_done = state["d_steps_done"] % self.d_steps
        self._waiting = _checkpointing.own_waiting_batches(state["waiting"], self._ranks, self._accumulate)
        self._fit = _fits.Fit(length=state["length"])
        self._averages.load_state_dict(state["averages"])
        self._averages.decay = state["decay"]
        self._habits = Habits(**state["habits"])
        self._expected_settings = _checkpointing.settings_to_expect(checkpoint)
        self._snapshots.clear()

    def _present_settings(self) -> _checkpointing.Settings:
        # `d_steps` is a public attribute, and may have been changed.
        return _checkpointing.non_default_settings(Adversarial, d_steps=self.d_steps) | self._given_settings

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        _checkpointing.check_hooks(cls, Adversarial)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_step_order" not in state:  # pickled by a release that had one order, and one clip and schedule for both
            state = state | {
                "_step_order": "discriminator_first",
                "_clip": [state["_clip"]] * 2,
                "_schedule": [state["_schedule"]] * 2,
                "_given_settings": {},
                "_expected_settings": {},
            }
        super().__setstate__(state)

    # The start and the end of a fit.

    def configure_callbacks(self) -> list[pl.Callback]:
        _fits.check_trainer(self.trainer)
        return []

    def configure_optimizers(self) -> list[Optimizer]:
        for player in PLAYERS:
            _snapshots.unfreeze(getattr(self, player))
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
        """Get ready for a fit, once. Each batch calls this too, since a subclass may override `on_train_start`."""
        self._snapshots.clear()
        if self._fit.is_under_way(self.trainer):
            return

        # Check the optimizers, the Trainer and the settings.
        _players.check_optimizers(self, self.trainer.optimizers, self.lookahead, self._step_order)
        earlier_length = self._fit.length
        self._fit = _fits.begin(self.trainer, self.iteration, self.d_steps * self._accumulate, self.lookahead)
        _fits.check_schedules(self._schedule, self._fit, earlier_length)
        expected, self._expected_settings = self._expected_settings, {}
        _checkpointing.warn_of_forgotten_settings(
            expected, self._present_settings(), restores_optimizers=self.trainer.ckpt_path is not None
        )

        # Carry on from an earlier fit or a checkpoint.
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
        self._fit.check_schedulers(self.trainer)


# What the package's callbacks may ask of the module.


def averages_of(module: Adversarial) -> Averages:
    return module._averages


def kinds_of_weights(module: Adversarial) -> list[str]:
    """The kinds that `module.weights()` would give, without computing or copying any."""
    kinds = ["last"] if module._generators_fogda() is None else ["last", "last_z"]
    if module._averages.belong_to(module.generator):
        kinds += module._averages.means
    return kinds


def start_averaging(module: Adversarial, decay: float | None, slow_decay: float | None = None) -> None:
    """Have the module keep averages. Call this once the optimizers exist, as in `on_fit_start`."""
    module._averages.decay = decay
    module._averages.slow_decay = slow_decay
    module._averages.start(module.generator, with_slow=module.lookahead is not None)


# The arguments that are one for both players, or a pair.


def _optimizer_pair(optimizer: MakeOptimizer | Sequence[MakeOptimizer]) -> list[MakeOptimizer]:
    pair = _players.for_each_player("optimizer", optimizer)
    if not all(map(callable, pair)):
        raise InputError(
            "optimizer must be a function that makes an optimizer from parameters, such as partial(FOGDAVI, lr=1e-3), "
            "or a pair of such functions"
        )
    return pair


def _clip_pair(clip: float | Sequence[float | None] | None) -> list[float | None]:
    return [None if each is None else number("clip", each, above=0) for each in _players.for_each_player("clip", clip)]


def _schedule_pair(schedule: Schedule | Sequence[Schedule], decay_start: float) -> list[Schedule]:
    pair = [
        each if callable(each) else one_of("schedule, unless it is a function,", each, _schedules.SCHEDULES)
        for each in _players.for_each_player("schedule", schedule)
    ]
    if decay_start and any(map(callable, pair)) and all(callable(each) or each == "constant" for each in pair):
        raise InputError(f"decay_start={decay_start} would be ignored by a schedule that is a function; leave it out")
    return pair
