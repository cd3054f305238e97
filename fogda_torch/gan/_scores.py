"""A discriminator's scores: one tensor of any shape, or a list with one for each scale."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError

Scores = Tensor | Sequence[Tensor]


def scales(scores: Scores) -> list[Tensor]:
    """The scores of each scale, in at least float32."""
    parts = list(scores) if isinstance(scores, list | tuple) else [scores]
    if not parts:
        raise InputError("scores must be a tensor, or a list with a tensor for each scale; got an empty list")
    tensors = []
    for part in parts:
        if not isinstance(part, Tensor):
            raise InputError(
                f"scores must be a tensor, or a list with a tensor for each scale; found {described(part)}. "
                "If the discriminator also returns features, pass its scores alone."
            )
        tensors.append(upcast(part))
    return tensors


def paired(real: Scores, fake: Scores) -> list[tuple[Tensor, Tensor]]:
    """The real and the fake scores of each scale. Shapes such as (N,) and (N, 1) would broadcast, and are refused."""
    real_shapes = [tuple(part.shape) for part in scales(real)]
    fake_shapes = [tuple(part.shape) for part in scales(fake)]
    if real_shapes != fake_shapes:
        raise InputError(f"this loss pairs the scores, but real ones have {real_shapes} and fake ones {fake_shapes}")
    return list(zip(scales(real), scales(fake)))


def mean_over_scales(values: Iterable[Tensor]) -> Tensor:
    """Each scale counts the same, however many entries it has."""
    means = [value.mean() for value in values]
    if len(means) == 1:
        return means[0]
    return torch.stack(means).mean()


def input_gradients(scores: Tensor, batches: list[Tensor]) -> list[Tensor]:
    """For each batch, the gradient of each sample's mean score: (N, −1), in at least float32, and differentiable."""
    if not scores.requires_grad or not all(batch.requires_grad for batch in batches):
        raise InputError(
            "a gradient penalty needs scores that have a gradient with respect to the samples; call "
            "samples.requires_grad_() before the discriminator sees them, outside no_grad and inference mode"
        )
    total = scores.sum()
    scores_per_sample = scores.numel() // len(batches[0])
    if scores_per_sample > 1:
        total = total / scores_per_sample
    with torch.autocast(scores.device.type, enabled=False):
        gradients = torch.autograd.grad(total, batches, create_graph=True)
    return [upcast(gradient).reshape(len(gradient), -1) for gradient in gradients]


def upcast(tensor: Tensor) -> Tensor:
    """The tensor in at least float32."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def described(output: object) -> str:
    """What a network or a loss has returned, for a message."""
    if isinstance(output, Tensor):
        return f"shape {tuple(output.shape)}"
    return "None" if output is None else f"a {type(output).__name__}"
