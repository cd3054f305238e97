"""`saddle`: min over x, max over y, of a function of tensors or of nested containers of them."""

from __future__ import annotations  # so that `help` shows the types by their short names

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from fogda_torch._common.checks import InputError
from fogda_torch.constraints import Product
from fogda_torch.constraints.internal import ConstraintLike, Numbers
from fogda_torch.vi._options import Options
from fogda_torch.vi._problem import Problem, Terms
from fogda_torch.vi._run import DefaultRun, SolverRun
from fogda_torch.vi._solve import Result, solved
from fogda_torch.vi._stability import repels
from fogda_torch.vi._trees import as_tensors, flattened, leaves_of, rebuilt, sets_of_leaves

# The players as f takes them: their starts, with a tensor for each leaf.
X = TypeVar("X")
Y = TypeVar("Y")
# What a user may give as a player's start, and as its constraints.
Start = Numbers | Sequence["Start"] | Mapping[str, "Start"] | Mapping[int, "Start"]
Sets = ConstraintLike | Sequence["Sets"] | Mapping[str, "Sets"] | Mapping[int, "Sets"] | None

_TERMS = Terms(operator="f's gradient", start="the start", assumption="f is convex in x and concave in y")


@dataclass(frozen=True)
class SaddleResult(Result, Generic[X, Y]):
    """The saddle point that `saddle` has found.

    It also has every attribute of a `Result`. Its `z` is both players, flattened into one vector.

    Attributes:
        x: the player who minimises, in the form of `x0`.
        y: the player who maximises, in the form of `y0`.
        value: f(x, y), as a number. For a value with a gradient, call f on `x` and `y`.

    Examples:
        >>> from fogda_torch import saddle
        >>> result = saddle(lambda x, y: (x["a"] - 1) ** 2 - y**2 + 5, {"a": 0.0}, 1.0)
        >>> round(result.x["a"].item(), 4), round(result.value, 4)
        (1.0, 5.0)
    """

    x: X = field(kw_only=True)
    y: Y = field(kw_only=True)
    value: float = field(kw_only=True)


def saddle(
    f: Callable[[X, Y], Tensor],
    x0: Start,
    y0: Start,
    x_constraint: Sets = None,
    y_constraint: Sets = None,
    *,
    method: str | None = None,
    step_size: float | None = None,
    lipschitz: float | None = None,
    tol: float = 1e-6,
    max_iter: int = 100_000,
    alpha: float | None = None,
    restart: bool = False,
    check_every: int = 10,
    progress: bool | None = None,
    differentiable: bool = False,
) -> SaddleResult[X, Y]:
    """Find a saddle point of an f that is convex in x and concave in y, with gradients from autograd.

        f(x, y′) ≤ f(x, y) ≤ f(x′, y) for all feasible x′ and y′

    This is `solve` for z = (x, y) and F = (∇ₓf, −∇ᵧf). As there, a call that gives `method`, `step_size`,
    `lipschitz`, `alpha` or `restart=True` runs a named method in place of the adaptive default.

    Args:
        f: the function of x and y, which gives a scalar tensor.
        x0: the start of the player who minimises: a tensor, or dicts, lists and tuples of them, nested to any depth.
            Each tensor gets its own step size. Numbers and arrays become tensors on the device of the others.
        y0: the start of the player who maximises, in any of the same forms.
        x_constraint: one set for every tensor of x, or sets in the form of `x0`. There, `None` or a missing key
            leaves a part free.
        y_constraint: the same for y.
        method: one of `solve`'s named methods, or `None` for the adaptive default.
        step_size: a named method's γ. By default it follows from `lipschitz`.
        lipschitz: F's Lipschitz constant L. With neither this nor `step_size`, L is estimated.
        tol: stop when the natural residual is at most this. It is tightened in very small units, as for `solve`.
        max_iter: stop after this many iterations.
        alpha: the momentum parameter α > 2 of `fogda_vi` and `fogda`, which take 100 without it.
        restart: whether to start a named method again each time the residual has fallen fivefold.
        check_every: the iterations between two entries of `history`.
        progress: whether to show a progress line. By default it appears after three seconds.
        differentiable: whether `x` and `y` carry gradients for the tensors that f and the projections close over.
            Autograd must be able to differentiate f twice.

    Returns:
        A `SaddleResult`. Check its `converged`.

    Raises:
        ValueError: as `solve` does, and if f gives no scalar or does not depend on both players.
        RuntimeError: from the backward pass, if the solve did not converge or the solution has no derivative.

    Warns:
        RuntimeWarning: as `solve` does, and if the point is stationary but a player could gain by leaving it.

    Examples:
        >>> from fogda_torch import saddle
        >>> from fogda_torch.constraints import NonNegative
        >>> result = saddle(lambda x, y: x**2 + y * (1 - x), 0.0, 0.0, y_constraint=NonNegative())
        >>> round(result.x.item(), 4), round(result.y.item(), 4)
        (1.0, 2.0)
    """
    options = Options(
        method=method,
        step_size=step_size,
        lipschitz=lipschitz,
        tol=tol,
        max_iter=max_iter,
        alpha=alpha,
        restart=restart,
        check_every=check_every,
        progress=progress,
        differentiable=differentiable,
    )
    game = _Game(f, x0, y0)
    sets = sets_of_leaves(x_constraint, x0, "x_constraint") + sets_of_leaves(y_constraint, y0, "y_constraint")
    product = Product([flattened(C, start.shape) for C, start in zip(sets, game.starts)], game.sizes)
    game.check_both_players_count(product.project(game.z0).detach())

    is_free = all(C is None for C in sets)
    problem = Problem(game.operator, game.z0, None if is_free else product)
    problem.layout = product
    problem.terms = _TERMS
    result = solved(problem, options, game.objection)

    x, y = game.players(game.split(result.z))
    value = game.value(result.z.detach())
    common = {entry.name: getattr(result, entry.name) for entry in fields(result)}
    return SaddleResult(**common, x=x, y=y, value=value)


class _Game(Generic[X, Y]):
    """f as an operator on one vector z, which holds the leaves of x and then those of y."""

    def __init__(self, f: Callable[[X, Y], Tensor], x0: Start, y0: Start) -> None:
        if not callable(f):
            raise InputError(f"f must be a function of x and y, got {type(f).__name__}")
        self._f = f
        self._copying: _CopyInferenceTensors | None = None
        self._x0 = x0
        self._y0 = y0
        x_leaves = leaves_of(x0, "x0")
        self._x_count = len(x_leaves)
        self.starts = as_tensors([*x_leaves, *leaves_of(y0, "y0")])
        self.sizes = [start.numel() for start in self.starts]
        # With mixed dtypes z has the narrowest, so that the residual is that of the very tensors that come back.
        narrowest = max((start.dtype for start in self.starts), key=lambda dtype: torch.finfo(dtype).eps)
        self.z0 = torch.cat([start.flatten().to(narrowest) for start in self.starts])

    def split(self, z: Tensor) -> list[Tensor]:
        """A copy of each leaf, with the shape and dtype of its start."""
        parts = z.split(self.sizes)
        return [part.view(start.shape).to(start.dtype, copy=True) for part, start in zip(parts, self.starts)]

    def players(self, leaves: list[Tensor]) -> tuple[X, Y]:
        """x and y in the form that f takes."""
        remaining = iter(leaves)
        return rebuilt(self._x0, remaining), rebuilt(self._y0, remaining)

    def value(self, z: Tensor) -> float:
        payoff, _ = self._payoff_and_gradients(z)
        return payoff.item()

    def operator(self, z: Tensor) -> Tensor:
        """F(z) = (∇ₓf, −∇ᵧf)."""
        _, gradients = self._payoff_and_gradients(z)
        parts = []
        for position, (gradient, start) in enumerate(zip(gradients, self.starts)):
            part = torch.zeros_like(start) if gradient is None else gradient.to_dense()
            if position >= self._x_count:
                part = -part
            parts.append(part.flatten().to(z.dtype))
        return torch.cat(parts)

    def check_both_players_count(self, z: Tensor) -> None:
        """Refuse an f that autograd cannot trace back to one of the players."""
        _, gradients = self._payoff_and_gradients(z)
        by_player = {"x": gradients[: self._x_count], "y": gradients[self._x_count :]}
        for name, own in by_player.items():
            if all(gradient is None for gradient in own):
                raise InputError(
                    f"f does not depend on {name}; compute it from its arguments with torch, without detach"
                )

    def objection(self, run: SolverRun) -> str | None:
        """A message if the point is a local maximum in x or a local minimum in y, where the gradient is 0 too."""
        is_x = torch.arange(len(self.z0), device=self.z0.device) < sum(self.sizes[: self._x_count])
        findings = []
        if repels(run, is_x):
            findings.append("x is no minimum, since f falls as x alone moves away")
        if repels(run, ~is_x):
            findings.append("y is no maximum, since f rises as y alone moves away")
        if not findings:
            return None
        if len(findings) == 2:
            remedy = "Check that the players are not swapped: x minimises and y maximises"
        elif isinstance(run, DefaultRun):
            remedy = "Start elsewhere, or use method='eg', whose steps follow the gradients"
        else:
            remedy = "Start elsewhere"
        return f"converged to a stationary point that is not a saddle point: {', and '.join(findings)}. {remedy}"

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _payoff_and_gradients(self, z: Tensor) -> tuple[Tensor, tuple[Tensor | None, ...]]:
        """f and its gradient for each leaf. The gradients have a graph of their own if z has one."""
        leaves = [leaf.requires_grad_() for leaf in self.split(z)]
        payoff = _checked_payoff(self._call(*self.players(leaves)))
        if not payoff.requires_grad:
            return payoff, (None,) * len(leaves)
        return payoff, torch.autograd.grad(payoff, leaves, allow_unused=True, create_graph=z.requires_grad)

    def _call(self, x: X, y: Y) -> Tensor:
        """f(x, y). Copying inference tensors slows every operation in f, so it begins only once f has needed it."""
        if self._copying is None:
            try:
                return self._f(x, y)
            except RuntimeError as error:
                if "inference tensor" not in str(error).lower():
                    raise
                self._copying = _CopyInferenceTensors()
        with self._copying:
            return self._f(x, y)


class _CopyInferenceTensors(TorchFunctionMode):
    """Gives each operation ordinary copies of the tensors that were made under `torch.inference_mode`.

    Lightning's `test` and `predict` run in that mode, so f closes over such tensors there. `saddle` needs autograd
    for f's gradient, and autograd refuses to save them for the backward pass.
    """

    def __init__(self) -> None:
        super().__init__()
        self._copies = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._ordinary(args), **{name: self._ordinary(value) for name, value in (kwargs or {}).items()})

    def _ordinary(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._ordinary(item) for item in value)
        if not isinstance(value, Tensor) or not value.is_inference():
            return value
        if value not in self._copies:
            self._copies[value] = value.clone()
        return self._copies[value]


def _checked_payoff(payoff: object) -> Tensor:
    if not isinstance(payoff, Tensor):
        got = f"a {type(payoff).__name__}"
    elif payoff.numel() != 1 or not payoff.is_floating_point():
        got = f"{payoff.dtype} of shape {tuple(payoff.shape)}"
    else:
        return payoff
    raise InputError(f"f must return a real scalar tensor, and returned {got}; sum it, and use torch throughout")
