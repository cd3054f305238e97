"""In half precision the momentum fades as in float32."""

import pytest
import torch
from torch.optim import SGD
from torch.testing import assert_close

from fogda_torch import FOGDAVI
from fogda_torch.optim import _foreach

LATE = {"alpha": 5, "n": 200}
MAKERS = {
    "default": lambda params: FOGDAVI(params, lr=0.1, **LATE),
    "capturable": lambda params: FOGDAVI(params, lr=0.1, capturable=True, **LATE),
    "compiled": lambda params: FOGDAVI(params, lr=0.1, compile=True, **LATE),
    "wrapped": lambda params: FOGDAVI(SGD(params, lr=0.1), **LATE),
}


@pytest.mark.usefixtures("_without_the_compiler")
@pytest.mark.parametrize(
    ("name", "dtype", "k"), [*((name, torch.bfloat16, 2560) for name in MAKERS), ("default", torch.float16, 20_480)]
)
def test_the_momentum_fades_by_theta_though_that_is_less_than_a_rounding(name, dtype, k):
    """At this k, θ is a quarter of the dtype's eps."""
    param = torch.zeros(32, dtype=dtype, requires_grad=True)
    param.grad = torch.zeros_like(param)
    optimizer = MAKERS[name]([param])
    optimizer.step()
    state = optimizer.state[param]
    state["fogda_calls"].fill_(k * LATE["n"])
    start = state["fogda_offset"].copy_(torch.linspace(0.01, 1, 32)).double()

    steps = 200
    for _ in range(steps):
        optimizer.step()
    faded = 1 - state["fogda_offset"].double() / start
    expected = 1 - (k / (k + 5)) ** steps
    assert_close(faded, torch.full_like(faded, expected), rtol=0.1, atol=0)


@pytest.mark.parametrize("dtype", _foreach.HALF)
def test_rounding_with_a_dither_is_right_on_average(dtype):
    exact = torch.tensor([0.0, 1.0, 0.3, -0.3, 1e-3, -1000.1, 1e-6, 0.99999])
    rounded = [exact.clone() for _ in range(377)]
    calls = torch.arange(len(rounded)).float()
    _foreach.round_to(dtype, rounded, _foreach.dither(calls))
    rounded = torch.stack(rounded)
    assert torch.equal(rounded.to(dtype).float(), rounded)
    gaps = rounded.amax(0) - rounded.amin(0)
    assert (gaps <= torch.finfo(dtype).eps * exact.abs().clamp(min=torch.finfo(dtype).tiny)).all()
    assert ((rounded.double().mean(0) - exact).abs() <= 0.01 * gaps + 1e-5 * exact.abs()).all()
