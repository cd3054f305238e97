"""The networks that `model.*` describes: built, and filled from an earlier run."""

from collections.abc import Callable, Mapping

from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.memory import explaining_out_of_memory, require_memory
from fogda_torch._common.seeding import CPU, reseeded
from fogda_torch.gan import Discriminator, Generator
from fogda_torch.gan.internal import PAPERS_BATCH_SIZE, DCDiscriminator, DCGenerator
from fogda_torch.runs._parts import custom, trial
from fogda_torch.runs._settings.schema import Settings

# The built-in pairs of networks, by `model.name`.
MODELS: dict[str, Mapping[str, Callable[..., nn.Module]]] = {
    "dcgan": {"generator": DCGenerator, "discriminator": DCDiscriminator},
}
# Any other name, such as that of a user's file of widths, is the paper's pair.
_RESNETS = {"generator": Generator, "discriminator": Discriminator}
_WIDTH_SETTINGS = {"generator": "g_width", "discriminator": "d_width"}

# The least memory that a built-in network takes. The first counts gradients and optimizer state. The second is the
# generator's first layer, which takes each number of a latent to 4×4 pixels of every channel, in float32.
_BYTES_PER_SQUARED_WIDTH = 1500
_BYTES_PER_WIDTH_AND_LATENT_NUMBER = 64


def build(settings: Settings, player: str, num_classes: int) -> nn.Module:
    """A new `generator` or `discriminator`, on the CPU.

    For a custom model this imports the user's class, so the caller must know that it is allowed to.
    """
    model = settings.model
    sizes = {"latent_dim": model.latent_dim, "image_size": settings.data.size, "num_classes": num_classes}
    if model.name == "custom":
        return custom.users_network(f"model.{player}", getattr(model, player), sizes)

    width = getattr(model, _WIDTH_SETTINGS[player])
    width_key = f"model.{_WIDTH_SETTINGS[player]}"
    require_memory(_BYTES_PER_SQUARED_WIDTH * width**2, f"a {player} of width {width:,}", width_key)
    first_layer_bytes = _BYTES_PER_WIDTH_AND_LATENT_NUMBER * width * model.latent_size
    require_memory(first_layer_bytes, f"a latent size of {model.latent_size:,}", "model.latent_dim")

    network_class = MODELS.get(model.name, _RESNETS)[player]
    if player == "discriminator":
        del sizes["latent_dim"]
    with explaining_out_of_memory(width_key), CPU:
        return network_class(width=width, **sizes)


def new_pair(settings: Settings, num_classes: int, ranks: int) -> tuple[nn.Module, nn.Module]:
    """The generator and the discriminator, with the initial weights of the run's seed. A user's are tested once."""
    with reseeded(settings.seed):
        generator = build(settings, "generator", num_classes)
        discriminator = build(settings, "discriminator", num_classes)
        if settings.model.name == "custom":
            trial.try_out(generator, discriminator, settings, num_classes, generator_batch(settings, ranks))
    return generator, discriminator


def generator_batch(settings: Settings, ranks: int) -> int:
    """The size of the generator's batches outside training. A user's network gets the size that it trains on."""
    in_training = settings.batch_size // (ranks * settings.accumulate)
    if settings.model.name == "custom":
        return in_training
    in_scoring = min(settings.metrics.batch_size, PAPERS_BATCH_SIZE)
    return max(in_training, in_scoring)


def load_weights(network: nn.Module, weights: Mapping[str, Tensor], what: str, fix: str) -> None:
    """`load_state_dict`, with an error of one line for the first key or shape that does not match.

    Args:
        network: takes the weights.
        weights: a state dict.
        what: the error's name for the weights.
        fix: the error's advice.
    """
    in_network = _described_shapes(network.state_dict())
    in_weights = _described_shapes(weights)
    for key in in_network | in_weights:
        here = in_network.get(key, "absent")
        there = in_weights.get(key, "absent")
        if here != there:
            raise InputError(f"{what} does not match: {key} is {there} in it, but {here} in this network; {fix}")
    network.load_state_dict(weights)


def _described_shapes(weights: Mapping[str, Tensor]) -> dict[str, str]:
    described = {}
    for key, value in weights.items():
        shape = getattr(value, "shape", ())  # a module's extra state need not be a tensor
        described[key] = f"of shape {tuple(shape)}"
    return described
