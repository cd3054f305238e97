"""The methods of the paper's sections 2 and 3. Each yields z₁, z₂, … from the feasible point z₀.

Where a formula needs earlier iterates, they all start equal to z₀.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]
Iterates = Iterator[Tensor]
Function = TypeVar("Function", bound=Callable[..., Iterates])


@dataclass(frozen=True)
class Method:
    """A named method: the function that yields its iterates, and what the paper proves of it."""

    iterates: Callable[..., Iterates]
    bound: float | None  # the method converges for γL below this; None if the paper gives no bound
    inclusive: bool = False  # whether γL may equal the bound
    momentum: bool = False  # whether it takes α
    constrained: bool = True

    def step_size(self, lipschitz: float) -> float:
        """The bound itself where that is allowed, and just below it otherwise."""
        if self.bound is None:
            return 0.5 / lipschitz
        share = 1 if self.inclusive else 0.99
        return share * self.bound / lipschitz

    def exceeds_bound(self, step_size: float, lipschitz: float) -> bool:
        if self.bound is None:
            return False
        limit = self.bound / lipschitz
        return step_size > limit if self.inclusive else step_size >= limit


METHODS: dict[str, Method] = {}


def _method(bound: float | None, **traits: bool) -> Callable[[Function], Function]:
    """Enter a function in `METHODS` under its name. The arguments are the fields of `Method`."""

    def register(function: Function) -> Function:
        METHODS[function.__name__] = Method(function, bound, **traits)
        return function

    return register


@_method(bound=1 / 4, momentum=True)
def fogda_vi(F: Map, P: Map, z: Tensor, gamma: float, alpha: float) -> Iterates:
    """Algorithm 1."""
    z_before, Fw_before = z, F(z)
    zeta = torch.zeros_like(z)
    for k in itertools.count(1):
        m = k / (k + alpha)  # so α/(k+α) = 1 − m and (2k+α)/(k+α) = 1 + m
        w = z + m * (z - z_before) - gamma * (1 - m) * (Fw_before + zeta)
        Fw = F(w)
        change = Fw - Fw_before - zeta
        z_before, z = z, P(w - gamma * (1 + m) * change)
        zeta = (w - z) / (gamma * (1 + m)) - change
        Fw_before = Fw
        yield z


@_method(bound=1 / 4, momentum=True, constrained=False)
def fogda(F: Map, P: Map, z: Tensor, gamma: float, alpha: float) -> Iterates:
    """Explicit fast OGDA (Boț, Csetnek and Nguyen), for equations F(z) = 0."""
    z_before, Fw_before = z, F(z)
    for k in itertools.count(1):
        m = k / (k + alpha)
        w = z + m * (z - z_before) - gamma * (1 - m) * Fw_before
        Fw = F(w)
        z_before, z = z, w - gamma * (1 + m) * (Fw - Fw_before)
        Fw_before = Fw
        yield z


@_method(bound=1)
def eg(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Extragradient (Korpelevich; Antipin)."""
    while True:
        w = P(z - gamma * F(z))
        z = P(z - gamma * F(w))
        yield z


@_method(bound=1 / 2)
def popov(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Popov's method, which is OGDA where there is no constraint."""
    Fw = F(z)
    while True:
        w = P(z - gamma * Fw)
        Fw = F(w)
        z = P(z - gamma * Fw)
        yield z


@_method(bound=1)
def fbf(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Forward-backward-forward (Tseng). Its z need not be feasible."""
    while True:
        Fz = F(z)
        w = P(z - gamma * Fz)
        z = w - gamma * F(w) + gamma * Fz
        yield z


@_method(bound=1 / 2)
def frb(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Forward-reflected-backward (Malitsky and Tam)."""
    Fz_before = Fz = F(z)
    while True:
        z = P(z - 2 * gamma * Fz + gamma * Fz_before)
        yield z
        Fz_before, Fz = Fz, F(z)


@_method(bound=math.sqrt(2) - 1)
def rg(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Projected reflected gradient (Malitsky)."""
    z_before = z
    while True:
        w = 2 * z - z_before
        z_before, z = z, P(z - gamma * F(w))
        yield z


@_method(bound=1 / math.sqrt(3))
def eag(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Extra anchored gradient (Yoon and Ryu; with constraints, Cai, Oikonomou and Zheng)."""
    z0 = z
    for k in itertools.count(0):
        w = P(z - gamma * F(z) + (z0 - z) / (k + 1))
        z = P(z - gamma * F(w) + (z0 - z) / (k + 1))
        yield z


@_method(bound=1 / 12, inclusive=True)
def arg(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Accelerated reflected gradient (Cai and Zheng)."""
    z0 = z_before = z
    for k in itertools.count(1):
        w = 2 * z - z_before + (z0 - z) / (k + 1) - (z0 - z_before) / k
        z_before, z = z, P(z - gamma * F(w) + (z0 - z) / (k + 1))
        yield z


@_method(bound=None)
def pgda(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Projected gradient descent-ascent. No constant step makes it converge on a bilinear game."""
    while True:
        z = P(z - gamma * F(z))
        yield z


@_method(bound=None)
def agraal(F: Map, P: Map, z: Tensor, gamma: float) -> Iterates:
    """Malitsky's adaptive golden ratio algorithm, with φ = 1.5. γ is only its first step."""
    phi = 1.5
    rho = 1 / phi + 1 / phi**2
    longest = 1e6 * gamma
    z_before, Fz_before = z, F(z)
    z = average = P(z - gamma * Fz_before)
    step = z.new_tensor(gamma)
    theta = z.new_tensor(1.0)
    while True:
        yield z
        Fz = F(z)
        local = phi * theta / (4 * step) * ((z - z_before).norm() / (Fz - Fz_before).norm()) ** 2
        # fmin passes over the NaN of 0/0, which the method reads as infinity.
        step_before, step = step, torch.fmin(rho * step, local).clamp(max=longest)
        average = ((phi - 1) * z + average) / phi
        z_before, z = z, P(average - step * Fz)
        Fz_before = Fz
        theta = phi * step / step_before
