"""One forward pass through a user's networks, so that a wrong shape or range is reported before the run starts."""

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.seeding import CPU
from fogda_torch.gan.internal import (
    LOSSES,
    ScoreWatch,
    call_with_labels,
    check_reach,
    checked_scores,
    described,
    latent_shape,
    scales,
)
from fogda_torch.runs._parts.user_errors import summary_of
from fogda_torch.runs._settings.schema import Settings


def try_out(generator: nn.Module, discriminator: nn.Module, settings: Settings, num_classes: int, count: int) -> None:
    """Run both on `count` samples, and check the shapes and ranges of their outputs. Lazy layers get their shapes."""
    latents, labels = _inputs(settings, num_classes, count)

    fake = _output("generator", generator, latents, labels)
    shape = (count, 3, settings.data.size, settings.data.size)
    if not isinstance(fake, Tensor) or fake.shape != shape:
        raise InputError(
            f"the generator returns {described(fake)} for {count} latents; with data.size={settings.data.size} it "
            f"must return {shape}"
        )
    check_reach(fake, settings.black_and_white)
    fake = fake.detach()  # which frees the generator's graph

    output = _output("discriminator", discriminator, fake, labels)
    scores = checked_scores(output, count)
    loss = LOSSES[settings.loss.name]
    ScoreWatch(loss.takes).see(scales(scores))


def _inputs(settings: Settings, num_classes: int, count: int) -> tuple[Tensor, Tensor | None]:
    """`count` latents and labels. The labels are those of the first and the last class in turn."""
    # Only two latents are sampled, so that the random weights of lazy layers do not depend on the batch's size.
    two_latents = torch.randn(2, *latent_shape(settings.model.latent_dim), device=CPU)
    alternating = torch.arange(count, device=CPU) % 2
    latents = two_latents[alternating]
    if num_classes == 0:
        return latents, None
    return latents, alternating * (num_classes - 1)


def _output(player: str, network: nn.Module, x: Tensor, labels: Tensor | None) -> object:
    """The network's output in eval mode, in which no statistics change.

    It has autograd's graph, which shows the last activation, but not the tensors that a backward pass would need.
    """
    was_training = {module: module.training for module in network.modules()}
    saving_nothing = torch.autograd.graph.saved_tensors_hooks(lambda tensor: None, lambda nothing: nothing)
    try:
        with saving_nothing:
            return call_with_labels(network.eval(), x, labels)
    except Exception as error:  # the user's network may fail in any way
        with_labels = ", without labels" if labels is None else " and labels"
        raise InputError(
            f"the {player} fails on an input of shape {tuple(x.shape)}{with_labels} ({summary_of(error)})"
        ) from error
    finally:
        for module, training in was_training.items():
            module.training = training
