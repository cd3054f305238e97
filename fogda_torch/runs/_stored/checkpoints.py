"""What a run's checkpoint holds.

It is not Lightning's: the file is replaced in one move, its keys are a documented format that does not follow
Lightning's versions, and it is restored before the loop starts, which a finished run never does.
"""

from collections.abc import Sequence
from typing import Any

import torch

from fogda_torch._common.checks import Diverged
from fogda_torch._disk.files import write_atomically
from fogda_torch._disk.storage import serialised
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import averages_of, sampler_of, set_global_step
from fogda_torch.metrics.internal import Score, is_distance
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.folder import RunFolder
from fogda_torch.runs._stored.saved import CHECKPOINT_FORMAT


class Checkpoints:
    """The checkpoint is the truth. metrics.csv and run.json are written from it, after it.

    Args:
        saved: the checkpoint that the run resumes from, if any.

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
        saved: dict[str, Any] | None,
    ) -> None:
        self.record = record
        self.scores = [Score(*row) for row in saved["scores"]] if saved else []
        self._folder = folder
        self._settings = settings
        self._classes = classes
        self._saved = saved
        self._written_at: int | None = saved["iteration"] if saved else None

    def restore_training(self, gan: GAN) -> None:
        """Load what the networks alone do not hold. Call this once the optimizers exist."""
        saved = self._saved
        if not saved:
            return
        for name, part in _parts(gan).items():
            part.load_state_dict(saved[name])
        means = {kind: weights for kind, weights in saved["weights"].items() if kind in saved["updates"]}
        averages_of(gan).load_state_dict({"counts": saved["updates"], "means": means})
        set_global_step(gan.trainer, saved["iteration"])
        saved.clear()  # frees its memory, whoever else holds the dict
        if gan.trainer.is_global_zero:
            self._folder.write_scores(self.scores)

    def has_scores_of(self, iteration: int) -> bool:
        return bool(self.scores) and self.scores[-1].iteration == iteration

    def save(self, gan: GAN, new_scores: Sequence[Score] = ()) -> None:
        """Write last.ckpt, unless it is current or the run has diverged. All ranks must call this."""
        if self._written_at == gan.iteration and not new_scores:
            return
        gan.log_losses()
        if not torch.stack([param.isfinite().all() for param in gan.parameters()]).all():
            raise Diverged(f"the weights were not finite after iteration {gan.iteration}")
        self.scores += new_scores
        if gan.trainer.is_global_zero:
            content = serialised(self._content(gan)).getbuffer()
            # Best goes first: killed between the two, the run scores this iteration again.
            if new_scores and self._best_iteration() == gan.iteration:
                write_atomically(self._folder.checkpoint_file("best"), content)
            write_atomically(self._folder.checkpoint_file("last"), content)
            self._folder.write_scores(self.scores)
            self._folder.write_record(self.record | {"iteration": gan.iteration})
        self.record["iteration"] = gan.iteration
        self._written_at = gan.iteration

    def _best_iteration(self) -> int:
        distances = [score for score in self.scores if is_distance(score.metric)]
        return min(distances, key=lambda score: score.rank).iteration

    def _content(self, gan: GAN) -> dict[str, Any]:
        settings = self._settings
        return {
            "format": CHECKPOINT_FORMAT,
            "iteration": gan.iteration,
            "settings": settings.plain(),
            "stream": {"seed": settings.seed, "batches": gan.iteration * settings.d_steps},
            "weights": gan.weights(),
            "updates": dict(averages_of(gan).counts),
            "classes": self._classes,
            "labels": gan.labels,
            "generator_batch": sampler_of(gan).batch_size,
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
