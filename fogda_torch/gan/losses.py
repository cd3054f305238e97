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
from fogda_torch.gan._scores import Scores, input_gradients, mean_over_scales, paired, scales, upcast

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
    """The discriminator's hinge loss.

        mean(max(0, 1 − real)) + mean(max(0, 1 + fake))

    It is the paper's loss.

    Args:
        real: the discriminator's raw scores for real samples.
        fake: the discriminator's raw scores for generated samples.

    Returns:
        A scalar tensor, in at least float32.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.hinge_discriminator(torch.tensor([2.0, 0.0]), torch.tensor([-1.0, 1.0]))
        tensor(1.5000)

    References:
        Lim and Ye, Geometric GAN, 2017.
    """
    on_real = mean_over_scales((1 - scores).relu() for scores in scales(real))
    on_fake = mean_over_scales((1 + scores).relu() for scores in scales(fake))
    return on_real + on_fake


def hinge_generator(fake: Scores) -> Tensor:
    """The generator's hinge loss.

        −mean(fake)

    Args:
        fake: the discriminator's raw scores for generated samples.

    Returns:
        A scalar tensor, in at least float32.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> fine = torch.ones(4, 1, 8, 8)
        >>> coarse = torch.zeros(4, 1, 2, 2)
        >>> losses.hinge_generator([fine, coarse])
        tensor(-0.5000)

    References:
        Lim and Ye, Geometric GAN, 2017.
    """
    return -mean_over_scales(scales(fake))


def nonsaturating_discriminator(real: Scores, fake: Scores) -> Tensor:
    """The discriminator's non-saturating loss.

        mean(softplus(−real)) + mean(softplus(fake))

    It is the cross-entropy of raw scores.

    Args:
        real: the discriminator's raw scores for real samples.
        fake: the discriminator's raw scores for generated samples.

    Returns:
        A scalar tensor, in at least float32.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.nonsaturating_discriminator(torch.zeros(4), torch.zeros(4))
        tensor(1.3863)

    References:
        Goodfellow et al., Generative Adversarial Nets, NeurIPS 2014.
    """
    on_real = mean_over_scales(F.softplus(-scores) for scores in scales(real))
    on_fake = mean_over_scales(F.softplus(scores) for scores in scales(fake))
    return on_real + on_fake


def nonsaturating_generator(fake: Scores) -> Tensor:
    """The generator's non-saturating loss.

        mean(softplus(−fake))

    Args:
        fake: the discriminator's raw scores for generated samples.

    Returns:
        A scalar tensor, in at least float32.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.nonsaturating_generator(torch.zeros(4))
        tensor(0.6931)

    References:
        Goodfellow et al., Generative Adversarial Nets, NeurIPS 2014.
    """
    return mean_over_scales(F.softplus(-scores) for scores in scales(fake))


def binary_cross_entropy_discriminator(real: Scores, fake: Scores) -> Tensor:
    """The discriminator's cross-entropy loss, for scores that are probabilities.

        −mean(log(real)) − mean(log(1 − fake))

    It is the non-saturating loss after a sigmoid.

    Args:
        real: the discriminator's probabilities that real samples are real.
        fake: the discriminator's probabilities that generated samples are real.

    Returns:
        A scalar tensor, in at least float32.

    Raises:
        ValueError: on a CPU, if a score is outside [0, 1]. A GPU gives NaN, to avoid a host sync.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.binary_cross_entropy_discriminator(torch.tensor([1.0]), torch.tensor([0.5]))
        tensor(0.6931)

    References:
        Goodfellow et al., Generative Adversarial Nets, NeurIPS 2014.
    """
    on_real = mean_over_scales(_cross_entropy(scores, target=1) for scores in scales(real))
    on_fake = mean_over_scales(_cross_entropy(scores, target=0) for scores in scales(fake))
    return on_real + on_fake


def binary_cross_entropy_generator(fake: Scores) -> Tensor:
    """The generator's cross-entropy loss, for scores that are probabilities.

        −mean(log(fake))

    Args:
        fake: the discriminator's probabilities that generated samples are real.

    Returns:
        A scalar tensor, in at least float32.

    Raises:
        ValueError: on a CPU, if a score is outside [0, 1]. A GPU gives NaN, to avoid a host sync.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.binary_cross_entropy_generator(torch.tensor([0.5]))
        tensor(0.6931)

    References:
        Goodfellow et al., Generative Adversarial Nets, NeurIPS 2014.
    """
    return mean_over_scales(_cross_entropy(scores, target=1) for scores in scales(fake))


def least_squares_discriminator(real: Scores, fake: Scores) -> Tensor:
    """The discriminator's least-squares loss.

        ½·mean((real − 1)²) + ½·mean(fake²)

    Args:
        real: the discriminator's scores for real samples, raw or probabilities.
        fake: the discriminator's scores for generated samples, raw or probabilities.

    Returns:
        A scalar tensor, in at least float32.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.least_squares_discriminator(torch.tensor([1.0]), torch.tensor([2.0]))
        tensor(2.)

    References:
        Mao et al., Least Squares Generative Adversarial Networks, ICCV 2017.
    """
    on_real = mean_over_scales((scores - 1).square() for scores in scales(real))
    on_fake = mean_over_scales(scores.square() for scores in scales(fake))
    return (on_real + on_fake) / 2


def least_squares_generator(fake: Scores) -> Tensor:
    """The generator's least-squares loss.

        ½·mean((fake − 1)²)

    Args:
        fake: the discriminator's scores for generated samples, raw or probabilities.

    Returns:
        A scalar tensor, in at least float32.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.least_squares_generator(torch.tensor([3.0]))
        tensor(2.)

    References:
        Mao et al., Least Squares Generative Adversarial Networks, ICCV 2017.
    """
    return mean_over_scales((scores - 1).square() for scores in scales(fake)) / 2


def wasserstein_discriminator(real: Scores, fake: Scores) -> Tensor:
    """The discriminator's Wasserstein loss.

        mean(fake) − mean(real)

    Add `gradient_penalty` to keep the discriminator close to 1-Lipschitz.

    Args:
        real: the discriminator's raw scores for real samples.
        fake: the discriminator's raw scores for generated samples.

    Returns:
        A scalar tensor, in at least float32.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.wasserstein_discriminator(torch.tensor([3.0]), torch.tensor([1.0]))
        tensor(-2.)

    References:
        Arjovsky, Chintala and Bottou, Wasserstein Generative Adversarial Networks, ICML 2017.
    """
    return mean_over_scales(scales(fake)) - mean_over_scales(scales(real))


def wasserstein_generator(fake: Scores) -> Tensor:
    """The generator's Wasserstein loss.

        −mean(fake)

    Args:
        fake: the discriminator's raw scores for generated samples.

    Returns:
        A scalar tensor, in at least float32.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.wasserstein_generator(torch.tensor([1.0, 3.0]))
        tensor(-2.)

    References:
        Arjovsky, Chintala and Bottou, Wasserstein Generative Adversarial Networks, ICML 2017.
    """
    return -mean_over_scales(scales(fake))


def relativistic_discriminator(real: Scores, fake: Scores) -> Tensor:
    """The discriminator's relativistic loss, which pairs the scores entry by entry.

        mean(softplus(fake − real))

    R3GAN adds `r1_penalty` at the real and at the generated samples.

    Args:
        real: the discriminator's raw scores for real samples.
        fake: the discriminator's raw scores for generated samples.

    Returns:
        A scalar tensor, in at least float32.

    Raises:
        ValueError: if the real and the fake scores differ in shape.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.relativistic_discriminator(torch.tensor([5.0]), torch.tensor([5.0]))
        tensor(0.6931)

    References:
        Huang, Gokaslan, Kuleshov and Tompkin, The GAN is dead; long live the GAN! A Modern GAN Baseline, NeurIPS 2024.
    """
    return mean_over_scales(F.softplus(on_fake - on_real) for on_real, on_fake in paired(real, fake))


def relativistic_generator(real: Scores, fake: Scores) -> Tensor:
    """The generator's relativistic loss, which pairs the scores entry by entry.

        mean(softplus(real − fake))

    Args:
        real: the discriminator's raw scores for real samples.
        fake: the discriminator's raw scores for generated samples.

    Returns:
        A scalar tensor, in at least float32.

    Raises:
        ValueError: if the real and the fake scores differ in shape.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> losses.relativistic_generator(torch.tensor([5.0]), torch.tensor([5.0]))
        tensor(0.6931)

    References:
        Huang, Gokaslan, Kuleshov and Tompkin, The GAN is dead; long live the GAN! A Modern GAN Baseline, NeurIPS 2024.
    """
    return mean_over_scales(F.softplus(on_real - on_fake) for on_real, on_fake in paired(real, fake))


def r1_penalty(scores: Scores, samples: Tensor) -> Tensor:
    """The R1 penalty, on the discriminator's gradient at the given samples.

        ½·mean(‖∇D(x)‖²)

    D(x) is the mean of a sample's scores, and each scale has its own penalty. At generated samples it is called R2.

    Args:
        scores: the discriminator's scores for `samples`.
        samples: a batch that required a gradient when the discriminator saw it.

    Returns:
        A scalar tensor, in at least float32.

    Raises:
        ValueError: if the scores have no gradient with respect to the samples.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> x = torch.randn(8, 2, requires_grad=True)
        >>> losses.r1_penalty(3 * x[:, 0] + 4 * x[:, 1], x).item()
        12.5

    References:
        Mescheder, Geiger and Nowozin, Which Training Methods for GANs do actually Converge?, ICML 2018.
    """
    penalties = []
    for scale in scales(scores):
        (gradient,) = input_gradients(scale, [samples])
        penalties.append(gradient.square().sum(1))
    return mean_over_scales(penalties) / 2


def gradient_penalty(discriminator: Callable[[Tensor], Scores], real: Tensor, fake: Tensor) -> Tensor:
    """WGAN-GP's penalty, which keeps the discriminator's gradient norm near 1 between real and generated samples.

        mean((‖∇D(x)‖ − 1)²),  with x = real + U(0, 1)·(fake − real) for each sample

    D(x) is the mean of a sample's scores, and each scale has its own penalty.

    Args:
        discriminator: a function from a batch to its scores.
        real: a batch of real samples.
        fake: a batch of generated samples, of the same shape.

    Returns:
        A scalar tensor, in at least float32.

    Raises:
        ValueError: if the two batches differ in shape.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> def discriminator(x):
        ...     return 3 * x[:, 0] + 4 * x[:, 1]
        >>> losses.gradient_penalty(discriminator, torch.randn(8, 2), torch.randn(8, 2)).item()
        16.0

    References:
        Gulrajani, Ahmed, Arjovsky, Dumoulin and Courville, Improved Training of Wasserstein GANs, NeurIPS 2017.
    """
    if real.shape != fake.shape:
        raise InputError(f"the real batch has shape {tuple(real.shape)}, but the fake one {tuple(fake.shape)}")
    one_for_each_sample = (len(real),) + (1,) * (real.ndim - 1)
    share = torch.rand(one_for_each_sample, device=real.device, dtype=real.dtype)
    between = (real + share * (fake - real)).detach().requires_grad_()
    penalties = []
    for scale in scales(discriminator(between)):
        (gradient,) = input_gradients(scale, [between])
        penalties.append((gradient.norm(dim=1) - 1).square())
    return mean_over_scales(penalties)


Features = Tensor | Sequence["Features"]


def feature_matching(real: Features, fake: Features) -> Tensor:
    """The distance between the discriminator's inner features of real and of generated samples.

        mean(abs(real − fake))

    It is a term for the generator's loss: the mean within each layer, then over the layers, and then over the scales.
    The real features are a target, and get no gradient.

    Args:
        real: the features of real samples: a tensor, a list of layers, or a list of such lists, one for each scale.
        fake: those of the generated samples, in the same form.

    Returns:
        A scalar tensor, in at least float32.

    Raises:
        ValueError: if the two differ in form or shape.

    Examples:
        >>> from fogda_torch.gan import losses
        >>> real = [torch.zeros(4, 8), torch.zeros(4, 2)]
        >>> fake = [torch.ones(4, 8), torch.zeros(4, 2)]
        >>> losses.feature_matching(real, fake)
        tensor(0.5000)

    References:
        Wang et al., High-Resolution Image Synthesis and Semantic Manipulation with Conditional GANs, CVPR 2018.
    """
    if isinstance(real, Tensor) and isinstance(fake, Tensor):
        if real.shape != fake.shape:
            raise InputError(f"real features have shape {tuple(real.shape)}, but their fake ones {tuple(fake.shape)}")
        return (upcast(real.detach()) - upcast(fake)).abs().mean()
    are_lists = isinstance(real, list | tuple) and isinstance(fake, list | tuple)
    if not are_lists or len(real) != len(fake) or len(real) == 0:
        raise InputError("the real and the fake features must be two tensors, or two lists of the same length")
    return mean_over_scales(feature_matching(*pair) for pair in zip(real, fake))


def _cross_entropy(probabilities: Tensor, target: float) -> Tensor:
    """The cross-entropy of each probability against `target`, and NaN for one that is outside [0, 1]."""
    if probabilities.is_cpu and ((probabilities < 0) | (probabilities > 1)).any():
        raise InputError(
            "binary_cross_entropy takes probabilities, and a score is outside [0, 1]; end the discriminator in a "
            "sigmoid, or use the nonsaturating loss, which is the same on raw scores"
        )
    # torch's kernel answers a bad value, and NaN too, with a device-side assert, after which CUDA is unusable.
    is_valid = (probabilities >= 0) & (probabilities <= 1)
    valid = torch.where(is_valid, probabilities, 0.5)
    with torch.autocast(valid.device.type, enabled=False):
        entropy = F.binary_cross_entropy(valid, torch.full_like(valid, target), reduction="none")
    return torch.where(is_valid, entropy, torch.nan)
