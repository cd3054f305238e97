"""`Scoring` for a run: it also saves before and after, draws the grids, and stops at a signal."""

import sys

from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn
from tqdm import tqdm

from fogda_torch._files import write_atomically
from fogda_torch.gan._module import GAN
from fogda_torch.gan._pictures import encoded
from fogda_torch.metrics._scorer import Scorer
from fogda_torch.metrics._scoring import Scoring
from fogda_torch.metrics._table import Score, is_distance
from fogda_torch.runs._checkpoints import Checkpoints
from fogda_torch.runs._folder import RunFolder
from fogda_torch.runs._loggers import log_image
from fogda_torch.runs._samples import Samples
from fogda_torch.runs._settings import Settings
from fogda_torch.runs._signals import Signals


class Evaluation(Scoring):
    """`scorer` is built beforehand, since a run is checked against it before it starts. `None` gives only grids."""

    def __init__(
        self,
        real: Tensor,
        scorer: Scorer | None,
        settings: Settings,
        samples: Samples,
        folder: RunFolder,
        checkpoints: Checkpoints,
        signals: Signals,
    ) -> None:
        metrics = settings.metrics
        super().__init__(real, every=metrics.every, samples=metrics.samples, last_iterate=metrics.last_iterate)
        self._scorer, self._end, self._grid, self._folder = scorer, settings.iterations, samples, folder
        self._checkpoints, self._signals = checkpoints, signals

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        pass

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """`catch_up` has done it."""

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A run that stops early is scored at the iterations of an unbroken one, and no others."""

    def catch_up(self, gan: GAN) -> None:
        """Score the start of a run, or make up for an evaluation that a stop cut short."""
        if self._is_due(gan):
            self.evaluate(gan)

    def evaluate(self, gan: GAN) -> list[Score]:
        # Scoring takes minutes. With the run saved first, a signal can end it at once.
        self._checkpoints.save(gan)
        new = super().evaluate(gan)
        if distances := [score for score in new if is_distance(score.metric)]:
            if gan.trainer.is_global_zero:
                listed = ", ".join(f"{score.weights} {score.value:.4g}" for score in distances)
                tqdm.write(f"iteration {gan.iteration}, {distances[0].metric}: {listed}", file=sys.stderr)
            best = min((score for score in self.scores if is_distance(score.metric)), key=lambda score: score.rank)
            self._checkpoints.save(gan, self.scores, best=best.iteration == gan.iteration)
        return new

    def _is_due(self, gan: GAN) -> bool:
        return gan.iteration % self._every == 0 or gan.iteration == self._end

    def _on_snapshot(self, gan: GAN, kind: str, generator: nn.Module) -> None:
        grid = self._grid.grid(generator)
        if gan.trainer.is_global_zero:
            write_atomically(self._folder.grid_file(kind, gan.iteration), encoded(grid))
            log_image(gan.trainer.logger, f"samples/{kind}", grid, gan.iteration)

    def _between_batches(self) -> None:
        self._signals.act_on(self._signals.poll())
