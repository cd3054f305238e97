"""The optimizers' formulas for one parameter, in float64 NumPy. Nothing here uses the package.

Each class has `w`, the weights, and takes its settings from a plain dict at every step.
"""

import numpy as np

from tests.reference import onto_simplex

PROJECTIONS = {
    None: lambda x: x,
    "box": lambda x: x.clip(-0.3, 0.4),
    "simplex": lambda x: np.apply_along_axis(onto_simplex, -1, x),
}


class Adam:
    """Gives the step that Adam would subtract."""

    def __init__(self):
        self.steps = 0
        self.first = 0.0
        self.second = 0.0
        self.largest = 0.0

    def direction(self, grad, settings, grad_at, decay_at):
        beta1, beta2 = settings["betas"]
        is_decoupled = settings["decoupled_weight_decay"]
        grad = -grad if settings["maximize"] else grad
        if not is_decoupled:
            grad = grad + settings["weight_decay"] * grad_at

        self.steps += 1
        self.first = beta1 * self.first + (1 - beta1) * grad
        self.second = beta2 * self.second + (1 - beta2) * grad**2
        second = self.second
        if settings["amsgrad"]:
            self.largest = np.maximum(self.largest, self.second)
            second = self.largest
        if settings.get("constraint") == "simplex":
            second = second.mean(-1, keepdims=True)

        step = self.first / (1 - beta1**self.steps) / (np.sqrt(second / (1 - beta2**self.steps)) + settings["eps"])
        if is_decoupled:
            step = step + settings["weight_decay"] * decay_at
        return settings["lr"] * step


class SGD:
    def direction(self, grad, settings, grad_at, decay_at):
        grad = -grad if settings["maximize"] else grad
        return settings["lr"] * (grad + settings["weight_decay"] * grad_at)


class Fogda:
    """Algorithm 1 as the paper writes it, with γF(w) replaced by the base optimizer's step."""

    def __init__(self, w, inner):
        self.w = w
        self.inner = inner
        self.calls = 0
        self.z = w
        self.u = 0.0
        self.zeta = 0.0

    def edit(self, w):
        self.z = self.z + (w - self.w)
        self.w = w

    def step(self, grad, settings):
        if grad is None:
            return
        project = PROJECTIONS[settings["constraint"]]
        u = self.inner.direction(grad, settings, self.w, self.w)
        # The paper starts from a z₁ in the set, whatever γ is. After that it has γ > 0, and we pause at γ = 0.
        if self.calls == 0 or settings["lr"] != 0:
            if self.calls == 0:
                z_before = project(self.w)
                self.z = z_before
            else:
                z_before = self.z
                self._update_z(u, settings)
            momentum = self._momentum(self.calls + 1, settings)
            zeta = self.zeta if settings["constraint"] else 0
            self.w = self.z + momentum * (self.z - z_before) - (1 - momentum) * (u + zeta)
        self.u = u
        self.calls += 1

    def _update_z(self, u, settings):
        weight = 1 + self._momentum(self.calls, settings)
        change = u - self.u - (self.zeta if settings["constraint"] else 0)
        self.z = PROJECTIONS[settings["constraint"]](self.w - weight * change)
        if settings["constraint"]:
            self.zeta = (self.w - self.z) / weight - change

    @staticmethod
    def _momentum(iteration, settings):
        k = 1 + (iteration - 1) // settings["n"]
        return k / (k + settings["alpha"])


class Extra:
    def __init__(self, w):
        self.w = w
        self.inner = Adam()
        self.start = None

    def edit(self, w):
        self.w = w

    def step(self, grad, settings, is_first_half):
        if grad is None and self.start is None:
            return
        if is_first_half or self.start is None:
            self.start = self.w
        u = 0 if grad is None else self.inner.direction(grad, settings, self.w, self.start)
        self.w = self.start - u


class Lookahead:
    def __init__(self, w):
        self.w = w
        self.slow = w
        self.outer = w

    def edit(self, w):
        self.w = w

    def step(self, iteration, settings):
        if iteration % settings["k"] == 0:
            self.slow = self.slow + settings["alpha"] * (self.w - self.slow)
            self.w = self.slow
        if iteration % settings["outer_k"] == 0:
            self.outer = self.outer + settings["alpha"] * (self.w - self.outer)
            self.slow = self.outer
            self.w = self.outer
