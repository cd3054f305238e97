"""What a run's checkpoint holds.

It is not Lightning's: the file is replaced atomically, its keys are a documented format that does not follow
Lightning's versions, and it is restored before the loop starts, which a finished run never does.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import Diverged
from fogda_torch._common.seeding import reseeded
from fogda_torch._disk.files import write_atomically
from fogda_torch._disk.storage import serialised
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import averages_of, ranks_of, sampler_of, set_global_step
from fogda_torch.metrics.internal import Score, is_distance
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.folder import RunFolder
from fogda_torch.runs._stored.saved import CHECKPOINT_FORMAT, readable_checkpoint

# For each learning rate's setting, the key of its optimizer in a checkpoint.
_OPTIMIZERS = {"lr_g": "generator_optimizer", "lr_d": "discriminator_optimizer"}
# How many tensors of each parameter's size a player's optimizer keeps. Adam keeps two.
_STATE_COPIES = {"fogda": 4, "optimistic_adam": 4, "extra_adam": 3}


class Checkpoints:
    """Saves a run while it trains, and restores it when it resumes.

    The checkpoint is the source of truth. metrics.csv and run.json are written from it afterwards.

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
        self._best_at: int | None = None  # the iteration of best.ckpt; only the first rank knows it
        self._masks: set[str] = set()  # the buffers that were not finite from the start, as an attention mask is
        if saved:
            self.scores = [Score(*row) for row in saved["scores"]]
            self._written_at = saved["iteration"]

    def restore_training(self, gan: GAN) -> None:
        """Load the state of training, if the run resumes. Call this once the optimizers exist."""
        self._masks = {name for name, buffer in gan.named_buffers() if not buffer.isfinite().all()}
        saved = self._saved
        if not saved:
            return
        if gan.trainer.is_global_zero:
            self._complete_folder(saved)
        _set_learning_rates(saved, self._settings)
        for name, part in _parts_with_state(gan).items():
            part.load_state_dict(saved[name])
        # The averages are the kinds of weights that have a count of updates.
        counts = saved["updates"]
        means = {kind: weights for kind, weights in saved["weights"].items() if kind in counts}
        averages_of(gan).load_state_dict({"counts": counts, "means": means})
        set_global_step(gan.trainer, saved["iteration"])
        saved.clear()  # frees its memory, whoever else holds the dict

    def _complete_folder(self, saved: dict[str, Any]) -> None:
        """Write what a branch, a run that has gone back, or one that was killed between two files may lack."""
        iteration = saved["iteration"]
        best = readable_checkpoint(self._folder.checkpoint_file("best")) or self._best_from_kept()
        self._best_at = None if best is None else best["iteration"]
        wanted: list[str | int] = []
        if self.has_scores_of(iteration) and self._best_at != iteration and self._is_best(iteration):
            wanted.append("best")
            self._best_at = iteration
        if self.is_kept(iteration) and not self._folder.checkpoint_file(iteration).exists():
            wanted.append(iteration)
        for which in wanted:
            write_atomically(self._folder.checkpoint_file(which), serialised(saved).getbuffer())
        self._folder.write_scores(self.scores)

    def _best_from_kept(self) -> dict[str, Any] | None:
        """Make the best of the kept checkpoints best.ckpt, after going back has set that aside. Returns its content."""
        kept = self._folder.kept_checkpoints()
        distances = [score for score in self.scores if is_distance(score.metric) and score.iteration in kept]
        if not distances:
            return None
        content = readable_checkpoint(kept[min(distances, key=lambda score: score.rank).iteration])
        if content is not None:
            write_atomically(self._folder.checkpoint_file("best"), serialised(content).getbuffer())
        return content

    def has_scores_of(self, iteration: int) -> bool:
        """Whether the latest saved scores are those of this iteration."""
        return bool(self.scores) and self.scores[-1].iteration == iteration

    def is_kept(self, iteration: int) -> bool:
        """Whether `keep_every` asks for a checkpoint of this iteration."""
        every = self._settings.keep_every
        return every is not None and iteration > 0 and iteration % every == 0

    def save(self, gan: GAN, seconds: float, new_scores: Sequence[Score] = ()) -> None:
        """Write last.ckpt unless it is current, and with it the best and the kept checkpoint. All ranks must call this.

        Args:
            gan: the module, between two iterations.
            seconds: the time that it has trained since the last checkpoint.
            new_scores: those of this iteration.

        Raises:
            Diverged: if a loss or any of the state is not finite. The files then stay as they were.
        """
        is_new = self._written_at != gan.iteration
        if not is_new and not new_scores:
            return
        if is_new:
            gan.log_losses()
            _check_finite(gan, self._masks)
            self._count_seconds(gan.iteration, seconds)
        self.scores += new_scores
        if gan.trainer.is_global_zero:
            self._write_files(gan, is_best=bool(new_scores) and self._is_best(gan.iteration))
        self.record["iteration"] = gan.iteration
        self._written_at = gan.iteration

    def _count_seconds(self, iteration: int, seconds: float) -> None:
        """Keep the training time up to each scored iteration, and up to this one."""
        times = self.record["seconds"]
        if times is None:  # the run began under a release that did not count it
            return
        _, so_far = times[-1] if times else (0, 0.0)
        scored = {score.iteration for score in self.scores}
        kept = [pair for pair in times if pair[0] in scored]
        self.record["seconds"] = [*kept, [iteration, round(so_far + seconds, 3)]]

    def _write_files(self, gan: GAN, is_best: bool) -> None:
        content = serialised(self._content(gan)).getbuffer()
        # last.ckpt goes first. If the run is killed after it, a resume writes the others from it.
        write_atomically(self._folder.checkpoint_file("last"), content)
        if is_best:
            write_atomically(self._folder.checkpoint_file("best"), content)
            self._best_at = gan.iteration
        if self.is_kept(gan.iteration):
            write_atomically(self._folder.checkpoint_file(gan.iteration), content)
        self._folder.write_scores(self.scores)
        self._folder.write_record(self.record | {"iteration": gan.iteration})

    def _is_best(self, iteration: int) -> bool:
        """Whether a kind of weights is closer to the real images at this iteration than any is in best.ckpt."""
        distances = [score for score in self.scores if is_distance(score.metric)]
        rivals = [score for score in distances if score.iteration in (self._best_at, iteration)]
        return min(rivals, key=lambda score: score.rank).iteration == iteration

    def _content(self, gan: GAN) -> dict[str, Any]:
        settings = self._settings
        content = {
            "format": CHECKPOINT_FORMAT,
            "id": self.record["id"],
            "iteration": gan.iteration,
            "settings": settings.plain(),
            "changes": self.record["changes"],
            "seconds": self.record["seconds"],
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


def learning_rates_in(saved: dict[str, Any]) -> dict[str, float]:
    """Those that a checkpoint's optimizers have, by their settings. A schedule scales `initial_lr`."""
    groups = {setting: saved[key]["param_groups"][0] for setting, key in _OPTIMIZERS.items()}
    return {setting: group.get("initial_lr", group["lr"]) for setting, group in groups.items()}


def _set_learning_rates(saved: dict[str, Any], settings: Settings) -> None:
    """Put the run's learning rates into a checkpoint's optimizers, which would otherwise load their old ones."""
    for setting, key in _OPTIMIZERS.items():
        for group in saved[key]["param_groups"]:
            group["initial_lr" if "initial_lr" in group else "lr"] = getattr(settings, setting)


def expected_bytes(gan: GAN, settings: Settings) -> int:
    """About how large a checkpoint will be, once the optimizers have their state."""

    def bytes_of(network: nn.Module) -> int:
        return sum(param.nbytes for param in network.parameters())

    optimizer = settings.optimizer
    # Of both players there are the weights, the optimizers' state, and the slow weights of each level of lookahead.
    of_both = 1 + _STATE_COPIES.get(optimizer.player, 2)
    # Of the generator there is also each kind of weights. The averages are float64, and count twice.
    of_generator = 1 + 2 * 2 + (optimizer.player in ("fogda", "optimistic_adam"))
    if optimizer.lookahead:
        of_both += 1 if optimizer.lookahead_outer_k is None else 2
        of_generator += 2
    return of_both * bytes_of(gan) + of_generator * bytes_of(gan.generator)


def _check_finite(gan: GAN, masks: set[str]) -> None:
    """Raise `Diverged` in every rank, unless the state is finite and the generator gives finite samples."""
    buffers = [buffer for name, buffer in gan.named_buffers() if name not in masks]
    checks: dict[str, Callable[[], Iterable[Tensor]]] = {
        "weights": gan.parameters,
        "networks' buffers": lambda: buffers,
        "optimizers' moments": lambda: _optimizer_state(gan),
        "samples": lambda: [_some_samples(gan)],  # weights that are finite can still be huge
    }
    for name, tensors in checks.items():
        # The results are stacked so that there is only one host sync.
        answers = [tensor.isfinite().all() for tensor in tensors()]
        is_finite = not answers or bool(torch.stack(answers).all())
        if ranks_of(gan).max(int(not is_finite)):
            raise Diverged(f"the {name} were not finite after iteration {gan.iteration}")


def _optimizer_state(gan: GAN) -> Iterator[Tensor]:
    for optimizer in gan.trainer.optimizers:
        for state in optimizer.state.values():
            # That leaves out the counters, which may be on the CPU.
            yield from (value for value in state.values() if isinstance(value, Tensor) and value.ndim > 0)


@torch.no_grad()
def _some_samples(gan: GAN) -> Tensor:
    """One batch from the last weights, as `fogda sample` would generate it from this checkpoint."""
    sampler = sampler_of(gan)
    latents, labels = sampler.inputs(sampler.batch_size, "check")
    with reseeded(0, gan.device):
        return sampler.sample(gan.snapshot(), latents, labels)


def _parts_with_state(gan: GAN) -> dict[str, Any]:
    """All that has a `state_dict`, by its key in the checkpoint."""
    parts: dict[str, Any] = {
        "generator": gan.generator,
        "discriminator": gan.discriminator,
        "precision": gan.trainer.precision_plugin,  # the loss scale of float16 training
    }
    # A run without lookahead has only the first two.
    parts.update(zip((*_OPTIMIZERS.values(), "lookahead"), gan.trainer.optimizers))
    return parts
