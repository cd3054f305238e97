"""The table of the losses that `GAN` knows by name. Their formulas are in the public module `losses`.

To add one, write a function from the real and the fake scores to the discriminator's loss and the generator's, and
enter it in `LOSSES` as `Loss.from_function(function)`. Ours are each a pair of public functions in `losses`, which
saves the generator's step a pass over the real samples.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from fogda_torch._common.checks import InputError, one_of
from fogda_torch.gan import losses
from fogda_torch.gan._scores import Scores, described

# A user's loss, from the real and the fake scores to the discriminator's loss and the generator's.
LossFunction = Callable[..., tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Loss:
    """Both players' losses.

    Attributes:
        discriminator: takes the real and the fake scores.
        generator: takes the fake scores, and before them the real ones if `is_paired`.
        takes: the kind of scores that it is made for.
        is_paired: whether the generator's loss needs the real scores too.
        penalties: the default weights of `r1`, `r2` and `gp`, where they are not 0.
    """

    discriminator: Callable[[Scores, Scores], Tensor]
    generator: Callable[..., Tensor]
    takes: Literal["raw scores", "probabilities", "any"] = "raw scores"
    is_paired: bool = False
    penalties: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def from_function(cls, function: LossFunction) -> "Loss":
        """The loss that one function gives for both players. Nothing is assumed of the scores."""
        both = _BothLosses(function)
        return cls(both.discriminator, both.generator, takes="any", is_paired=True)


@dataclass(frozen=True)
class _BothLosses:
    """A function that returns both players' losses, as one method for each player."""

    function: LossFunction

    def discriminator(self, real: Scores, fake: Scores) -> Tensor:
        return self._both(real, fake)[0]

    def generator(self, real: Scores, fake: Scores) -> Tensor:
        return self._both(real, fake)[1]

    def _both(self, real: Scores, fake: Scores) -> tuple[Tensor, Tensor]:
        both = self.function(real, fake)
        if isinstance(both, Tensor) and both.shape != (2,):
            raise InputError(
                f"a function given as loss must return the discriminator's loss and the generator's, and it "
                f"returns {described(both)}"
            )
        return both


LOSSES = {
    "hinge": Loss(losses.hinge_discriminator, losses.hinge_generator),
    "nonsaturating": Loss(losses.nonsaturating_discriminator, losses.nonsaturating_generator),
    "wgan_gp": Loss(losses.wasserstein_discriminator, losses.wasserstein_generator, penalties={"gp": 10.0}),
    "relativistic": Loss(
        losses.relativistic_discriminator,
        losses.relativistic_generator,
        is_paired=True,
        penalties={"r1": 1.0, "r2": 1.0},
    ),
    "least_squares": Loss(losses.least_squares_discriminator, losses.least_squares_generator, takes="any"),
    "binary_cross_entropy": Loss(
        losses.binary_cross_entropy_discriminator, losses.binary_cross_entropy_generator, takes="probabilities"
    ),
}


def as_loss(loss: str | LossFunction) -> Loss:
    """The loss that `GAN`'s argument stands for."""
    if callable(loss):
        return Loss.from_function(loss)
    return LOSSES[one_of("loss", loss, LOSSES)]
