"""Learn the tolls that lower the total delay on a small road network, by gradient descent through its equilibrium.

Each driver takes the route with the least delay plus toll, and ignores the delay that this adds for the others. The
flows at which nobody wants to switch (Wardrop's equilibrium) solve a variational inequality. With
`differentiable=True` they are a function of the tolls that autograd can differentiate.

        B
      ↗ │ ↘
    A   │   D       6,000 cars an hour go from A to D, and 2,000 from B to D.
      ↘ ↓ ↗         A→B and the shortcut B→C can be tolled.
        C

Usage: python examples/tolls.py
"""

import torch
from torch import Tensor

from fogda_torch import solve
from fogda_torch.constraints import Product, Simplex

ROADS = ["AB", "AC", "BC", "BD", "CD"]
EMPTY_MINUTES = torch.tensor([5.0, 20.0, 2.0, 18.0, 5.0], dtype=torch.float64)
CAPACITY = torch.tensor([2.0, 4.0, 2.0, 4.0, 2.5], dtype=torch.float64)  # in thousands of cars an hour
TOLLED = ["AB", "BC"]

ROUTES = ["ABD", "ACD", "ABCD", "BD", "BCD"]
# The first three routes share out one demand, and the last two the other.
DEMANDS = Product([Simplex(6.0), Simplex(2.0)], sizes=[3, 2])

USES = torch.tensor([[road in route for route in ROUTES] for road in ROADS], dtype=torch.float64)
PAYS = torch.tensor([[road in route for route in ROUTES] for road in TOLLED], dtype=torch.float64)


def minutes_on_routes(flows: Tensor) -> Tensor:
    """A road slows with the fourth power of its load, by the formula of the US Bureau of Public Roads."""
    load = USES @ flows / CAPACITY
    return (EMPTY_MINUTES * (1 + 0.15 * load**4)) @ USES


def mean_delay(tolls: Tensor) -> Tensor:
    """The minutes of the average trip once the drivers have adapted. Tolls are in the minutes that they are worth."""

    def costs(flows: Tensor) -> Tensor:
        return minutes_on_routes(flows) + tolls @ PAYS

    start = torch.ones(len(ROUTES), dtype=torch.float64)
    flows = solve(costs, start, DEMANDS, differentiable=True).z
    return flows @ minutes_on_routes(flows) / flows.sum()


def learn_tolls(steps: int = 40) -> tuple[Tensor, list[float]]:
    """The tolls, and the mean delay before each step."""
    tolls = torch.zeros(len(TOLLED), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Rprop([tolls], lr=0.5)
    delays = []
    for _ in range(steps):
        delay = mean_delay(tolls)
        optimizer.zero_grad()
        delay.backward()
        optimizer.step()
        with torch.no_grad():
            tolls.clamp_(min=0)
        delays.append(delay.item())
    return tolls.detach(), delays


def main() -> None:
    tolls, delays = learn_tolls()
    print(f"Without tolls, the average trip takes {delays[0]:.2f} minutes.")
    for road, toll in zip(TOLLED, tolls.tolist()):
        print(f"The toll on {road[0]}→{road[1]} is worth {toll:.2f} minutes.")
    print(f"With these, it takes {mean_delay(tolls).item():.2f} minutes.")


if __name__ == "__main__":
    main()
