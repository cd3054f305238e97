"""The package's errors and warnings, and the checks on numbers that the whole package shares."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any


class InputError(ValueError):
    """An error that the user can fix. The commands print its message without a traceback."""


class Diverged(FloatingPointError):
    """A loss, a weight or a sample is not finite."""


class FogdaWarning(UserWarning):
    """The category of every warning that fogda-torch gives, so that one filter covers them all.

    Examples:
        >>> import warnings
        >>> from fogda_torch import FogdaWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", FogdaWarning)  # or "ignore"
    """


class SolverWarning(FogdaWarning, RuntimeWarning):
    """A solver did not converge, or its result is doubtful. Users' filters know it as a `RuntimeWarning` too."""


def one_of(name: str, value: Any, options: Collection[Any]) -> Any:
    """Return the option that equals `value`, or raise an `InputError` that lists the options."""
    for option in options:
        if value == option:
            return option
    choices = ", ".join(str(option).lower() for option in options)
    raise InputError(f"{name} must be one of {choices}; got {value!r}")


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
    infinite: bool = False,
) -> float:
    """Return `value` as a float, or raise an `InputError` that gives its name and its bounds.

    `above` and `below` are exclusive bounds, and `least` and `most` inclusive ones. With `infinite`, +∞ is accepted.
    NaN never is. A tensor or an array of one entry counts as that entry.
    """
    if hasattr(value, "item") and math.prod(value.shape) == 1:
        value = value.item()
    x = float(value) if _is_real(value) else math.nan
    if (
        (math.isfinite(x) or (infinite and x == math.inf))
        and (above is None or x > above)
        and (least is None or x >= least)
        and (below is None or x < below)
        and (most is None or x <= most)
    ):
        return x

    wanted = "a number" if infinite else "a finite number"
    bounds = {"above": above, "at least": least, "below": below, "at most": most}
    conditions = [f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None]
    if conditions:
        wanted += " " + " and ".join(conditions)
    raise InputError(f"{name} must be {wanted}, got {value!r}")


def whole(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int. A float with an integer value is accepted, because `1e3` is how people write 1000."""
    if _is_real(value) and value % 1 == 0 and value >= least:
        return int(value)
    raise InputError(f"{name} must be an integer of at least {least}, got {value!r}")


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
