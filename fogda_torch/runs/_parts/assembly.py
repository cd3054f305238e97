"""From a run's settings to the public parts, with all input checked on the way."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from fogda_torch._common.checks import InputError, one_of
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import AUGMENTATIONS, LOSSES, note_batch_size
from fogda_torch.metrics.internal import check_installed
from fogda_torch.runs._parts import loggers, models, optimizers
from fogda_torch.runs._parts.data_and_scorer import DataAndScorer
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.saved import SavedRun

_MIN_IMAGES = 2  # whatever the batch size


def check_names(settings: Settings) -> None:
    """Refuse an unknown loss, augmentation or optimizer, and a missing library. The schema cannot know these."""
    one_of("loss", settings.loss.name, LOSSES)
    for name in settings.augment:
        one_of("each of augment", name, AUGMENTATIONS)
    one_of("optimizer.player", settings.optimizer.player, optimizers.OPTIMIZERS)
    loggers.check_installed(settings.logger)
    check_installed(settings.metrics.name)


def check_data(settings: Settings, loaded: DataAndScorer) -> None:
    """Refuse data with too few images for one batch, or without the labels that a conditional run needs."""
    fewest = max(settings.batch_size, _MIN_IMAGES)
    if len(loaded.images) < fewest:
        raise InputError(
            f"the data has {len(loaded.images)} images, fewer than one batch of {fewest}; "
            "add images or lower batch_size"
        )
    if settings.conditional and not loaded.data.classes:
        raise InputError(
            "conditional=true needs a label for every image and two classes or more, and this data has none; "
            "put each class in a folder of its own, or set conditional=false"
        )


def assemble(
    settings: Settings, labels: Tensor | None, num_classes: int, saved: dict[str, Any] | None, ranks: int
) -> GAN:
    """The run's `GAN`, with the weights of the checkpoint `saved`, or those of `init_from`, or new ones.

    Args:
        settings: the run's.
        labels: those of the real images.
        num_classes: how many classes the networks are conditioned on, or 0.
        saved: the checkpoint that the run resumes from, if any.
        ranks: how many processes share each batch.
    """
    generator, discriminator = models.new_pair(settings, num_classes, ranks)
    if saved is not None:
        _load_pair(generator, discriminator, saved, "the checkpoint", "use the classes as they were then")
    elif settings.init_from:
        start = SavedRun(Path(settings.init_from), device="cpu").content
        fix = "use the same model, data.size, conditional and number of classes"
        _load_pair(generator, discriminator, start, f"init_from={settings.init_from}", fix)

    gan = GAN(
        generator,
        discriminator,
        settings.model.latent_dim,
        loss=settings.loss.name,
        d_steps=settings.d_steps,
        accumulate=settings.accumulate,
        clip=settings.clip,
        r1=settings.loss.r1,
        r2=settings.loss.r2,
        gp=settings.loss.gp,
        augment=settings.augment,
        schedule=settings.schedule,
        decay_start=settings.decay_start,
        conditional=settings.conditional,
        labels=labels if settings.conditional else None,
        sample_range=settings.sample_range,
        seed=settings.seed,
        compile=settings.compile,
        optimizer=optimizers.player_optimizers(settings),
        lookahead=optimizers.lookahead(settings),
    )
    gan.iteration = saved["iteration"] if saved else 0
    note_batch_size(gan, models.generator_batch(settings, ranks))
    return gan


def _load_pair(generator: nn.Module, discriminator: nn.Module, content: dict[str, Any], source: str, fix: str) -> None:
    """Load both networks from a checkpoint's `content`. If one does not fit, the error names `source` and `fix`."""
    models.load_weights(generator, content["generator"], f"the generator of {source}", fix)
    models.load_weights(discriminator, content["discriminator"], f"the discriminator of {source}", fix)
