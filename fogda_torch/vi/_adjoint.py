"""The linear system behind a solution's gradient, and the test that the gradient exists. See `_implicit.py`."""

import torch
from torch import Tensor

from fogda_torch.vi._krylov import gmres
from fogda_torch.vi._points import Metric
from fogda_torch.vi._problem import is_finite, noise_like, norm


class Linearisation:
    """P, F and G at one point a, with their graphs."""

    def __init__(self, metric: Metric, a: Tensor) -> None:
        self.metric = metric
        self.a = a.requires_grad_()
        self.z = metric.problem.tracked_P(self.a)
        self.Fz = metric.problem.tracked_F(self.z)
        self.G = self.z - metric.step * self.Fz

    def vjp(self, output: Tensor, weights: Tensor) -> Tensor:
        """The vector-Jacobian product: the gradient of ⟨weights, output⟩ with respect to a."""
        if not output.requires_grad:
            return torch.zeros_like(self.a)
        return torch.autograd.grad(output, self.a, weights, retain_graph=True, materialize_grads=True)[0]

    def adjoint(self, g: Tensor, guess: Tensor) -> Tensor | None:
        """w, or `None` if none was found. The system is solved in the metric, where it is well scaled."""
        root = self.metric.root
        eps = self.metric.problem.eps
        b = root * self.vjp(self.z, g)
        if not b.any():
            return b

        def product(scaled: Tensor) -> Tensor:
            return scaled - root * self.vjp(self.G, scaled / root)

        # P′ may leave nothing of g but its rounding.
        rounding = 8 * eps * norm(root * g)
        scaled, residual = gmres(product, b, root * guess, target=eps ** (2 / 3) * norm(b) + rounding)
        return scaled / root if residual <= eps**0.5 * norm(b) + rounding else None


class Adjoint:
    """Finds w, and makes sure that the gradient does not depend on the side or on the guess."""

    def __init__(self, first: Linearisation, second: Linearisation) -> None:
        self._problem = first.metric.problem
        self._first = first
        self._second = second
        self._agreement = self._problem.eps**0.25

    def __call__(self, g: Tensor) -> Tensor:
        if not is_finite(g):
            return g  # as from a scaled loss that overflowed, which its scaler must see
        root = self._first.metric.root
        w = self._first.adjoint(g, torch.zeros_like(g))
        if w is None:
            raise no_gradient(self._cause(g))
        size = norm(root * w)
        scatter = size / root * noise_like(w, seed=1) / w.numel() ** 0.5
        other = self._second.adjoint(g, w + scatter)
        if other is None:
            raise no_gradient(self._cause(g))
        allowed = self._agreement * size + 100 * self._problem.eps * norm(root * g)
        if norm(root * (w - other)) > allowed and not self._give_the_same_gradients(g, w, other, scatter):
            raise no_gradient(self._cause(g))
        return w

    def _give_the_same_gradients(self, g: Tensor, w: Tensor, other: Tensor, scatter: Tensor) -> bool:
        """Whether two w's differ only in ways that change no parameter's gradient, as when routes share their links."""
        parameters = [leaf for leaf in _leaves(self._first.G) if leaf is not self._first.a]
        if not parameters:
            return True

        def gradients(side: Linearisation, of_z: Tensor, of_G: Tensor) -> list[Tensor]:
            outputs = [side.z, side.G]
            found = torch.autograd.grad(outputs, parameters, [of_z, of_G], retain_graph=True, materialize_grads=True)
            # Every pass adds to the `.grad` of a tensor with `retain_grad`. The opposite pass takes that back.
            torch.autograd.grad(outputs, parameters, [-of_z, -of_G], retain_graph=True, allow_unused=True)
            return [gradient.to_dense() for gradient in found]

        firsts = gradients(self._first, g, w)
        seconds = gradients(self._second, g, other)
        # A gradient may vanish by cancellation, as at an optimum. That of a random w shows its usual size.
        usuals = gradients(self._first, torch.zeros_like(g), scatter)
        for first, second, usual in zip(firsts, seconds, usuals):
            if not norm(first - second) <= self._agreement * (norm(first) + norm(usual)):
                return False
        return True

    def _cause(self, g: Tensor) -> str:
        """Why there is no gradient: a kink of P, a kink of F, or else a solution that is not unique."""
        weights = noise_like(g) / self._first.metric.root
        remedy = (
            "" if self._problem.dtype == torch.float64 else ". In float32 this may be a false positive, so try float64"
        )
        if self._differ([side.vjp(side.z, weights) for side in (self._first, self._second)]):
            return (
                "the solution is at a kink, where a constraint is just becoming active, so its derivative differs "
                f"from side to side; move the parameters a little{remedy}"
            )
        weights = weights * self._first.metric.step
        if self._differ([side.vjp(side.Fz, weights) for side in (self._first, self._second)]):
            return (
                f"the slope of {self._problem.terms.operator} changes abruptly or vanishes at the solution, so the "
                f"solution has no derivative; smooth it, or move the parameters a little{remedy}"
            )
        return (
            "the solution is not unique, or so ill-conditioned that its derivative cannot be found; add a small "
            f"multiple of z to F, or a small quadratic term for each player to f{remedy}"
        )

    def _differ(self, pair: list[Tensor]) -> bool:
        """Whether the two sides' gradients disagree."""
        root = self._first.metric.root
        first, second = pair
        return norm(root * (first - second)) > self._agreement * norm(root * first)


def no_gradient(reason: str) -> RuntimeError:
    """The error that a backward pass raises."""
    return RuntimeError(f"there is no gradient through this solve: {reason}")


def _leaves(output: Tensor) -> list[Tensor]:
    """The tensors that a backward pass from `output` would give a gradient."""
    leaves = []
    seen = set()
    waiting = [output.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            leaves.append(node.variable)
        waiting += [child for child, _ in node.next_functions]
    return leaves
