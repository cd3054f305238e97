"""Parts for the two losses of an adversarial model. They need torch alone.

`real` and `fake` are the discriminator's scores for real and for generated samples. Each is a tensor of any shape,
such as (N,) or the (N, 1, H, W) of a patch discriminator, or a list with one tensor for each scale. A loss is the
mean over the entries of each scale, and then the mean over the scales: multiply by their number where a paper sums
them. It is computed in at least float32, also under autocast.
"""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch.gan._scores import Scores, input_gradients, mean_over_scales, paired, scales, widened

__all__ = [
    "binary_cross_entropy_discriminator",
    "binary_cross_entropy_generator",
    "feature_matching",
    "gradient_penalty",
    "hinge_discriminator",
    "hinge_generator",
    "least_squares_discriminator",
    "least_squares_generator",
    "nonsaturating_discriminator",
    "nonsaturating_generator",
    "r1_penalty",
    "relativistic_discriminator",
    "relativistic_generator",
    "wasserstein_discriminator",
    "wasserstein_generator",
]


def hinge_discriminator(real: Scores, fake: Scores) -> Tensor:
    """max(0, 1 − real) + max(0, 1 + fake), on raw scores (Lim and Ye, 2017).

    Examples:
        >>> hinge_discriminator(torch.tensor([2.0, 0.0]), torch.tensor([-1.0, 1.0]))
        tensor(1.5000)
    """
    on_real = mean_over_scales((1 - scores).relu() for scores in scales(real))
    on_fake = mean_over_scales((1 + scores).relu() for scores in scales(fake))
    return on_real + on_fake


def hinge_generator(fake: Scores) -> Tensor:
    """−fake, on raw scores.

    Examples:
        >>> fine = torch.ones(4, 1, 8, 8)
        >>> coarse = torch.zeros(4, 1, 2, 2)
        >>> hinge_generator([fine, coarse])
        tensor(-0.5000)
    """
    return -mean_over_scales(scales(fake))


def nonsaturating_discriminator(real: Scores, fake: Scores) -> Tensor:
    """softplus(−real) + softplus(fake): the cross-entropy of raw scores (Goodfellow et al., 2014).

    Examples:
        >>> nonsaturating_discriminator(torch.zeros(4), torch.zeros(4))
        tensor(1.3863)
    """
    on_real = mean_over_scales(F.softplus(-scores) for scores in scales(real))
    on_fake = mean_over_scales(F.softplus(scores) for scores in scales(fake))
    return on_real + on_fake


def nonsaturating_generator(fake: Scores) -> Tensor:
    """softplus(−fake), on raw scores.

    Examples:
        >>> nonsaturating_generator(torch.zeros(4))
        tensor(0.6931)
    """
    return mean_over_scales(F.softplus(-scores) for scores in scales(fake))


def binary_cross_entropy_discriminator(real: Scores, fake: Scores) -> Tensor:
    """−log(real) − log(1 − fake), on probabilities. It is the non-saturating loss after a sigmoid.

    Raises:
        ValueError: on a CPU, if a score is outside [0, 1]. Another device is not waited for, and gives NaN.

    Examples:
        >>> binary_cross_entropy_discriminator(torch.tensor([1.0]), torch.tensor([0.5]))
        tensor(0.6931)
    """
    on_real = mean_over_scales(_cross_entropy(scores, target=1) for scores in scales(real))
    on_fake = mean_over_scales(_cross_entropy(scores, target=0) for scores in scales(fake))
    return on_real + on_fake


def binary_cross_entropy_generator(fake: Scores) -> Tensor:
    """−log(fake), on probabilities.

    Raises:
        ValueError: on a CPU, if a score is outside [0, 1]. Another device is not waited for, and gives NaN.

    Examples:
        >>> binary_cross_entropy_generator(torch.tensor([0.5]))
        tensor(0.6931)
    """
    return mean_over_scales(_cross_entropy(scores, target=1) for scores in scales(fake))


def least_squares_discriminator(real: Scores, fake: Scores) -> Tensor:
    """½·(real − 1)² + ½·fake² (Mao et al., 2017).

    Examples:
        >>> least_squares_discriminator(torch.tensor([1.0]), torch.tensor([2.0]))
        tensor(2.)
    """
    on_real = mean_over_scales((scores - 1).square() for scores in scales(real))
    on_fake = mean_over_scales(scores.square() for scores in scales(fake))
    return (on_real + on_fake) / 2


def least_squares_generator(fake: Scores) -> Tensor:
    """½·(fake − 1)².

    Examples:
        >>> least_squares_generator(torch.tensor([3.0]))
        tensor(2.)
    """
    return mean_over_scales((scores - 1).square() for scores in scales(fake)) / 2


def wasserstein_discriminator(real: Scores, fake: Scores) -> Tensor:
    """fake − real, on raw scores (Arjovsky et al., 2017). Add `gradient_penalty` to bound their slope.

    Examples:
        >>> wasserstein_discriminator(torch.tensor([3.0]), torch.tensor([1.0]))
        tensor(-2.)
    """
    return mean_over_scales(scales(fake)) - mean_over_scales(scales(real))


def wasserstein_generator(fake: Scores) -> Tensor:
    """−fake, on raw scores.

    Examples:
        >>> wasserstein_generator(torch.tensor([1.0, 3.0]))
        tensor(-2.)
    """
    return -mean_over_scales(scales(fake))


def relativistic_discriminator(real: Scores, fake: Scores) -> Tensor:
    """softplus(fake − real), entry by entry, on raw scores. R3GAN (Huang et al., 2024) adds `r1_penalty` at both.

    Raises:
        ValueError: if the real and the fake scores differ in shape.

    Examples:
        >>> relativistic_discriminator(torch.tensor([5.0]), torch.tensor([5.0]))
        tensor(0.6931)
    """
    return mean_over_scales(F.softplus(on_fake - on_real) for on_real, on_fake in paired(real, fake))


def relativistic_generator(real: Scores, fake: Scores) -> Tensor:
    """softplus(real − fake), entry by entry, on raw scores.

    Raises:
        ValueError: if the real and the fake scores differ in shape.

    Examples:
        >>> relativistic_generator(torch.tensor([5.0]), torch.tensor([5.0]))
        tensor(0.6931)
    """
    return mean_over_scales(F.softplus(on_real - on_fake) for on_real, on_fake in paired(real, fake))


def r1_penalty(scores: Scores, samples: Tensor) -> Tensor:
    """½·‖∇D(x)‖², the mean over the samples (Mescheder et al., 2018). At fake samples it is called R2.

    D(x) is the mean of a sample's scores. Each scale has its own penalty.

    Args:
        scores: the discriminator's scores for `samples`.
        samples: a batch that required a gradient when the discriminator saw it.

    Raises:
        ValueError: if the scores have no gradient with respect to the samples.

    Examples:
        >>> x = torch.randn(8, 2, requires_grad=True)
        >>> r1_penalty(3 * x[:, 0] + 4 * x[:, 1], x).item()
        12.5
    """
    gradients = (input_gradients(scale, [samples])[0] for scale in scales(scores))
    return mean_over_scales(gradient.square().sum(1) for gradient in gradients) / 2


def gradient_penalty(discriminator: Callable[[Tensor], Scores], real: Tensor, fake: Tensor) -> Tensor:
    """(‖∇D(x)‖ − 1)² at a random point x between each real sample and its fake (Gulrajani et al., 2017).

    D(x) is the mean of a sample's scores. Each scale has its own penalty.

    Args:
        discriminator: a function from a batch to its scores.
        real: a batch of real samples.
        fake: a batch of generated samples, of the same shape.

    Raises:
        ValueError: if the two batches differ in shape.

    Examples:
        >>> gradient_penalty(lambda x: 3 * x[:, 0] + 4 * x[:, 1], torch.randn(8, 2), torch.randn(8, 2)).item()
        16.0
    """
    if real.shape != fake.shape:
        raise InputError(f"the real batch has shape {tuple(real.shape)}, but the fake one {tuple(fake.shape)}")
    one_for_each_sample = (len(real),) + (1,) * (real.ndim - 1)
    share = torch.rand(one_for_each_sample, device=real.device, dtype=real.dtype)
    between = (real + share * (fake - real)).detach().requires_grad_()
    gradients = (input_gradients(scale, [between])[0] for scale in scales(discriminator(between)))
    return mean_over_scales((gradient.norm(dim=1) - 1).square() for gradient in gradients)


_Features = Tensor | Sequence["_Features"]


def feature_matching(real: _Features, fake: _Features) -> Tensor:
    """|real − fake| between the discriminator's inner features, for the generator (Wang et al., 2018).

    It is the mean within each layer, then over the layers, and then over the scales. The real features are a
    target, and get no gradient.

    Args:
        real: the features of real samples: a tensor, a list of layers, or a list of such lists, one for each scale.
        fake: those of the generated samples, in the same form.

    Raises:
        ValueError: if the two differ in form or shape.

    Examples:
        >>> feature_matching([torch.zeros(4, 8), torch.zeros(4, 2)], [torch.ones(4, 8), torch.zeros(4, 2)])
        tensor(0.5000)
    """
    if isinstance(real, Tensor) and isinstance(fake, Tensor):
        if real.shape != fake.shape:
            raise InputError(f"real features have shape {tuple(real.shape)}, but their fake ones {tuple(fake.shape)}")
        return (widened(real.detach()) - widened(fake)).abs().mean()
    are_lists = isinstance(real, list | tuple) and isinstance(fake, list | tuple)
    if not are_lists or len(real) != len(fake) or len(real) == 0:
        raise InputError("the real and the fake features must be two tensors, or two lists of the same length")
    return mean_over_scales(feature_matching(*pair) for pair in zip(real, fake))


def _cross_entropy(probabilities: Tensor, target: float) -> Tensor:
    if probabilities.is_cpu and ((probabilities < 0) | (probabilities > 1)).any():
        raise InputError(
            "binary_cross_entropy takes probabilities, and a score is outside [0, 1]; end the discriminator in a "
            "sigmoid, or use the nonsaturating loss, which is the same on raw scores"
        )
    # torch's kernel answers a bad value, and NaN too, with an assertion that takes a GPU down.
    is_valid = (probabilities >= 0) & (probabilities <= 1)
    valid = torch.where(is_valid, probabilities, 0.5)
    with torch.autocast(valid.device.type, enabled=False):
        entropy = F.binary_cross_entropy(valid, torch.full_like(valid, target), reduction="none")
    return torch.where(is_valid, entropy, torch.nan)
