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
    """Saves a run while it trains, and restores it when it resumes.

    The checkpoint is the truth. metrics.csv and run.json are written from it, after it.

    Args:
        folder: the run's.
        settings: the run's.
        record: the content of run.json at the start.
        class_names: those that the networks are conditioned on.
        saved: the checkpoint that the run resumes from, if any. `restore_training` empties this dict.

    Attributes:
        scores: the rows of metrics.csv that have been saved.
        record: the content of run.json. Its `iteration` is that of the last checkpoint.
    """

    def __init__(
        self,
        folder: RunFolder,
        settings: Settings,
        record: dict[str, Any],
        class_names: list[str],
        saved: dict[str, Any] | None,
    ) -> None:
        self.record = record
        self.scores: list[Score] = []
        self._folder = folder
        self._settings = settings
        self._class_names = class_names
        self._saved = saved
        self._written_at: int | None = None
        if saved:
            self.scores = [Score(*row) for row in saved["scores"]]
            self._written_at = saved["iteration"]

    def restore_training(self, gan: GAN) -> None:
        """Load the state of training, if the run resumes. Call this once the optimizers exist."""
        saved = self._saved
        if not saved:
            return
        for name, part in _parts_with_state(gan).items():
            part.load_state_dict(saved[name])
        # The averages are the kinds of weights that have a count of updates.
        counts = saved["updates"]
        means = {kind: weights for kind, weights in saved["weights"].items() if kind in counts}
        averages_of(gan).load_state_dict({"counts": counts, "means": means})
        set_global_step(gan.trainer, saved["iteration"])
        saved.clear()  # frees its memory, whoever else holds the dict
        if gan.trainer.is_global_zero:
            self._folder.write_scores(self.scores)

    def has_scores_of(self, iteration: int) -> bool:
        """Whether the latest saved scores are those of this iteration."""
        return bool(self.scores) and self.scores[-1].iteration == iteration

    def save(self, gan: GAN, new_scores: Sequence[Score] = ()) -> None:
        """Write last.ckpt unless it is current, and best.ckpt if `new_scores` earn it. All ranks must call this.

        Raises:
            Diverged: if a loss or a weight is not finite. The files then stay as they were.
        """
        if self._written_at == gan.iteration and not new_scores:
            return
        gan.log_losses()
        _check_weights_are_finite(gan)
        self.scores += new_scores
        if gan.trainer.is_global_zero:
            is_best = bool(new_scores) and self._best_iteration() == gan.iteration
            self._write_files(gan, is_best)
        self.record["iteration"] = gan.iteration
        self._written_at = gan.iteration

    def _write_files(self, gan: GAN, is_best: bool) -> None:
        content = serialised(self._content(gan)).getbuffer()
        # Best goes first: killed between the two, the run scores this iteration again.
        if is_best:
            write_atomically(self._folder.checkpoint_file("best"), content)
        write_atomically(self._folder.checkpoint_file("last"), content)
        self._folder.write_scores(self.scores)
        self._folder.write_record(self.record | {"iteration": gan.iteration})

    def _best_iteration(self) -> int:
        """The iteration at which any kind of weights came closest to the real images."""
        distances = [score for score in self.scores if is_distance(score.metric)]
        return min(distances, key=lambda score: score.rank).iteration

    def _content(self, gan: GAN) -> dict[str, Any]:
        settings = self._settings
        content = {
            "format": CHECKPOINT_FORMAT,
            "iteration": gan.iteration,
            "settings": settings.plain(),
            "stream": {"seed": settings.seed, "batches": gan.iteration * settings.d_steps},
            "weights": gan.weights(),
            "updates": dict(averages_of(gan).counts),
            "classes": self._class_names,
            "labels": gan.labels,
            "generator_batch": sampler_of(gan).batch_size,
            "scores": [list(score) for score in self.scores],
        }
        for name, part in _parts_with_state(gan).items():
            content[name] = part.state_dict()
        return content


def _check_weights_are_finite(gan: GAN) -> None:
    # The answers are stacked so that the host waits for the device only once.
    are_finite = torch.stack([param.isfinite().all() for param in gan.parameters()])
    if not are_finite.all():
        raise Diverged(f"the weights were not finite after iteration {gan.iteration}")


def _parts_with_state(gan: GAN) -> dict[str, Any]:
    """All that has a `state_dict`, by its key in the checkpoint."""
    parts: dict[str, Any] = {
        "generator": gan.generator,
        "discriminator": gan.discriminator,
        "precision": gan.trainer.precision_plugin,  # the loss scale of float16 training
    }
    # A run without lookahead has only the first two.
    optimizer_keys = ("generator_optimizer", "discriminator_optimizer", "lookahead")
    parts.update(zip(optimizer_keys, gan.trainer.optimizers))
    return parts
