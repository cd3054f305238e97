"""A run's scores and grids of samples."""

import sys
from collections.abc import Callable

from tqdm import tqdm

from fogda_torch._common.memory import explaining_out_of_memory
from fogda_torch._disk.files import write_atomically
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import image_bytes, sampler_of
from fogda_torch.metrics.internal import Score, Scorer, is_distance, log_scores, on_latents, score_kinds
from fogda_torch.runs._outputs.samples import Samples
from fogda_torch.runs._parts.loggers import RunLogger
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.folder import RunFolder


class Evaluation:
    """Scores each kind of weights while a run trains, and saves a grid of samples from it.

    Args:
        scorer: built beforehand, since a run is checked against it before it starts. `None` gives only grids.
        settings: the run's.
        class_names: those that the generator is conditioned on.
        folder: where the grids go.
        in_sweep: whether other runs print to the same terminal, so that a line of scores must name its folder.
    """

    def __init__(
        self, scorer: Scorer | None, settings: Settings, class_names: list[str], folder: RunFolder, in_sweep: bool
    ) -> None:
        self._scorer = scorer
        self._settings = settings
        self._samples = Samples(settings, class_names)
        self._folder = folder
        self._prefix = f"{folder.path}: " if in_sweep else ""

    def is_due(self, iteration: int) -> bool:
        """Whether to score now. A run that stops early is scored at the iterations of an uninterrupted one only."""
        return iteration % self._settings.metrics.every == 0 or iteration == self._settings.iterations

    def run(self, gan: GAN, between_batches: Callable[[], None]) -> list[Score]:
        """Score, sample and log each kind of weights. All ranks must call this.

        `between_batches` is called repeatedly while samples are scored, and may raise to end that early.
        """
        metrics = self._settings.metrics
        is_first_rank = gan.trainer.is_global_zero
        scores = []
        with explaining_out_of_memory("metrics.samples or metrics.batch_size"):
            score_snapshot = on_latents(gan, self._scorer, metrics.samples, between_batches)
            for scored in score_kinds(gan, score_snapshot, metrics.last_iterate):
                scores += scored.scores
                grid = self._samples.grid(scored.generator, sampler_of(gan))
                if is_first_rank:
                    write_atomically(self._folder.grid_file(scored.kind, gan.iteration), image_bytes(grid))
                if isinstance(gan.trainer.logger, RunLogger):
                    gan.trainer.logger.log_image(f"samples/{scored.kind}", grid, gan.iteration)
        log_scores(gan, scores)
        if is_first_rank:
            _print_distances(scores, f"{self._prefix}iteration {gan.iteration}")
        return scores


def _print_distances(scores: list[Score], when: str) -> None:
    """Print one line above the progress bar, with the distance of each kind of weights."""
    distances = [score for score in scores if is_distance(score.metric)]
    if not distances:
        return
    metric = distances[0].metric
    listed = ", ".join(f"{score.weights} {score.value:.4g}" for score in distances)
    tqdm.write(f"{when}, {metric}: {listed}", file=sys.stderr)
