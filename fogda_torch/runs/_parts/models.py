"""The networks that `model.*` describes: built, and filled from an earlier run."""

from collections.abc import Callable, Mapping

from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.memory import blaming, require
from fogda_torch._common.seeding import CPU, reseeded
from fogda_torch.gan import Discriminator, Generator
from fogda_torch.gan.internal import PAPERS_BATCH_SIZE, DCDiscriminator, DCGenerator
from fogda_torch.runs._parts import custom
from fogda_torch.runs._settings.schema import Settings

_RESNET = {"generator": Generator, "discriminator": Discriminator}
# Any other name, such as that of a user's file of widths, is the paper's pair.
MODELS: dict[str, Mapping[str, Callable[..., nn.Module]]] = {
    "dcgan": {"generator": DCGenerator, "discriminator": DCDiscriminator},
}
_WIDTHS = {"generator": "g_width", "discriminator": "d_width"}
# Bytes, with gradients and optimizer state, that every built-in network takes for each squared unit of width.
_BYTES = 1500


def build(settings: Settings, player: str, num_classes: int) -> nn.Module:
    """For a custom model this imports the user's class, so the caller must know that it is allowed to."""
    model = settings.model
    sizes = {"latent_dim": model.latent_dim, "image_size": settings.data.size, "num_classes": num_classes}
    if model.name == "custom":
        return custom.users_network(f"model.{player}", getattr(model, player), sizes)

    width = getattr(model, _WIDTHS[player])
    require(_BYTES * width**2, f"a {player} of width {width:,}", f"model.{_WIDTHS[player]}")
    require(64 * width * model.latent_size, f"a latent size of {model.latent_size:,}", "model.latent_dim")
    if player == "discriminator":
        del sizes["latent_dim"]
    with blaming(f"model.{_WIDTHS[player]}"), CPU:
        return MODELS.get(model.name, _RESNET)[player](width=width, **sizes)


def new_pair(settings: Settings, num_classes: int, ranks: int) -> tuple[nn.Module, nn.Module]:
    with reseeded(settings.seed):
        generator = build(settings, "generator", num_classes)
        discriminator = build(settings, "discriminator", num_classes)
        if settings.model.name == "custom":
            custom.try_out(generator, discriminator, settings, num_classes, generator_batch(settings, ranks))
    return generator, discriminator


def generator_batch(settings: Settings, ranks: int) -> int:
    """The size of the generator's batches outside training. A user's gets the only one that it is known to take."""
    in_training = settings.batch_size // (ranks * settings.accumulate)
    if settings.model.name == "custom":
        return in_training
    return max(in_training, min(settings.metrics.batch_size, PAPERS_BATCH_SIZE))


def load_weights(network: nn.Module, weights: Mapping[str, Tensor], what: str, fix: str) -> None:
    """`load_state_dict`, with one line for the first thing that does not fit."""
    ours = _shapes(network.state_dict())
    theirs = _shapes(weights)
    for key in ours | theirs:
        if ours.get(key) != theirs.get(key):
            raise InputError(
                f"{what} does not fit: {key} is {theirs.get(key, 'absent')} there and {ours.get(key, 'absent')} "
                f"here; {fix}"
            )
    network.load_state_dict(weights)


def _shapes(weights: Mapping[str, Tensor]) -> dict[str, str]:
    return {key: f"of shape {tuple(getattr(value, 'shape', ()))}" for key, value in weights.items()}
