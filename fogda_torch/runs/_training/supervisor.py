"""What a run does between its iterations."""

import time
from collections.abc import Sequence
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import synchronize
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import pl, ranks_of, start_averaging
from fogda_torch.metrics.internal import Score
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.checkpoints import Checkpoints
from fogda_torch.runs._training.evaluation import Evaluation
from fogda_torch.runs._training.signals import Signals


class Supervisor(pl.Callback):
    """Scores, saves and stops a run. The order of these matters, so one callback does all three.

    Args:
        gan: the module that trains.
        settings: the run's.
        shared_by_ranks: what all ranks agree on, if they have read the same files.
        checkpoints: does the saving.
        evaluation: does the scoring.
        signals: says when to stop.
    """

    def __init__(
        self,
        gan: GAN,
        settings: Settings,
        shared_by_ranks: list[Any],
        checkpoints: Checkpoints,
        evaluation: Evaluation,
        signals: Signals,
    ) -> None:
        self._gan = gan
        self._settings = settings
        self._shared_by_ranks = shared_by_ranks
        self._checkpoints = checkpoints
        self._evaluation = evaluation
        self._signals = signals
        self._training_since: float | None = None  # on the clock; `None` while the run is saved or scored

    def on_fit_start(self, *_: Any) -> None:
        """Restore and start the run. Unlike `on_train_start`, this also runs when no iteration is left."""
        gan = self._gan
        ranks = ranks_of(gan)
        self._signals.ranks = ranks
        if not ranks.agree(self._shared_by_ranks):
            raise InputError("the ranks see different files; put the data, FOGDA_CACHE and the run on a shared disk")
        self._checkpoints.restore_training(gan)
        start_averaging(gan, self._settings.ema_decay, self._settings.ema_slow_decay)
        # This scores the start of a run, or makes up for an evaluation that a stop cut short.
        self._evaluate_if_due()

    def on_train_start(self, *_: Any) -> None:
        # Lightning has just put in its own handler, which stops without saving.
        self._signals.install()

    def on_train_batch_start(self, *_: Any) -> None:
        if self._training_since is None:
            self._training_since = time.perf_counter()

    def on_train_batch_end(self, *_: Any) -> None:
        if not self._gan.between_iterations:
            return
        self._evaluate_if_due()
        signal = self._signals.poll()
        iteration = self._gan.iteration
        if signal or iteration % self._settings.checkpoint_every == 0 or self._checkpoints.is_kept(iteration):
            self._save()
        self._signals.act_on(signal)

    def on_train_end(self, *_: Any) -> None:
        self._save()

    def _save(self, scores: Sequence[Score] = ()) -> None:
        """Stop the clock of the training time, and save."""
        seconds = 0.0
        if self._training_since is not None:
            synchronize(self._gan.device)
            seconds = time.perf_counter() - self._training_since
            self._training_since = None
        self._checkpoints.save(self._gan, seconds, scores)

    def _evaluate_if_due(self) -> None:
        gan = self._gan
        if not self._evaluation.is_due(gan.iteration) or self._checkpoints.has_scores_of(gan.iteration):
            return
        # Scoring takes minutes. With the run saved first, a signal can end it at once.
        self._save()
        self._save(self._evaluation.run(gan, between_batches=self._stop_if_signalled))

    def _stop_if_signalled(self) -> None:
        self._signals.act_on(self._signals.poll())
