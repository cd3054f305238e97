"""What a checkpoint holds, and when one is written.

It is not Lightning's: the file is replaced in one move, its keys are a documented format that does not follow
Lightning's versions, and it is restored before the loop starts, which a finished run never does.
"""

from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from fogda_torch._checks import Diverged
from fogda_torch._files import write_atomically
from fogda_torch._storage import serialised
from fogda_torch.gan._averaging import Averaging
from fogda_torch.gan._module import GAN, as_gan
from fogda_torch.metrics._table import Score
from fogda_torch.runs._folder import RunFolder
from fogda_torch.runs._saved import CHECKPOINT_FORMAT
from fogda_torch.runs._settings import Settings
from fogda_torch.runs._signals import Signals


class Checkpoints(Callback):
    """Saves the run every `checkpoint_every` iterations, on a signal and at the end.

    The checkpoint is the truth. metrics.csv and run.json are written from it, after it.

    Attributes:
        scores: the rows of metrics.csv that have been saved.
        record: the content of run.json.
    """

    def __init__(
        self,
        folder: RunFolder,
        settings: Settings,
        record: dict[str, Any],
        classes: list[str],
        averaging: Averaging,
        signals: Signals,
    ) -> None:
        self.record, self._folder, self._settings, self._classes = record, folder, settings, classes
        self._averaging, self._signals = averaging, signals
        self.scores: list[Score] = []
        self._waiting: dict[str, Any] | None = None
        self._written: tuple[int, int] | None = None

    def restore(self, saved: dict[str, Any], gan: GAN) -> None:
        """Call this before the fit. The optimizers do not exist yet, and get their state when it starts."""
        gan.iteration, self.scores = saved["iteration"], [Score(*row) for row in saved["scores"]]
        means = {kind: weights for kind, weights in saved["weights"].items() if kind in saved["updates"]}
        self._averaging.load_state_dict({"counts": {kind: saved["updates"][kind] for kind in means}, "means": means})
        self._waiting, self._written = saved, (gan.iteration, len(self.scores))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._waiting is not None:
            for name, part in _parts(as_gan(pl_module, self)).items():
                part.load_state_dict(self._waiting[name])
            self._waiting.clear()
            if trainer.is_global_zero:
                self._folder.write_scores(self.scores)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if (gan := as_gan(pl_module, self)).between_iterations:
            number = self._signals.poll()
            if number or gan.iteration % self._settings.checkpoint_every == 0:
                self.save(gan)
            self._signals.act_on(number)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.save(as_gan(pl_module, self))

    def save(self, gan: GAN, scores: list[Score] | None = None, best: bool = False) -> None:
        """Write last.ckpt, unless it is current or the run has diverged. All ranks must call this."""
        self.scores = self.scores if scores is None else list(scores)
        if self._written == (gan.iteration, len(self.scores)):
            return
        gan.log_losses()
        if not torch.stack([param.isfinite().all() for param in gan.parameters()]).all():
            raise Diverged(f"the weights were not finite after iteration {gan.iteration}")
        if gan.trainer.is_global_zero:
            content = serialised(self._content(gan)).getbuffer()
            # Best goes first: killed between the two, the run scores this iteration again.
            for which in ("best", "last") if best else ("last",):
                write_atomically(self._folder.checkpoint_file(which), content)
            self._folder.write_scores(self.scores)
            self._folder.write_record(self.record | {"iteration": gan.iteration})
        self.record["iteration"] = gan.iteration
        self._written = (gan.iteration, len(self.scores))

    def _content(self, gan: GAN) -> dict[str, Any]:
        settings = self._settings
        return {
            "format": CHECKPOINT_FORMAT,
            "iteration": gan.iteration,
            "settings": settings.plain(),
            "stream": {"seed": settings.seed, "batches": gan.iteration * settings.d_steps},
            "weights": gan.weights(),
            "updates": self._averaging.state_dict()["counts"],
            "classes": self._classes,
            "labels": gan.labels,
            "scores": [list(score) for score in self.scores],
            **{name: part.state_dict() for name, part in _parts(gan).items()},
        }


def _parts(gan: GAN) -> dict[str, Any]:
    names = ("generator_optimizer", "discriminator_optimizer", "lookahead")
    return {
        "generator": gan.generator,
        "discriminator": gan.discriminator,
        "precision": gan.trainer.precision_plugin,  # the loss scale of float16 training
        **dict(zip(names, gan.trainer.optimizers)),
    }
