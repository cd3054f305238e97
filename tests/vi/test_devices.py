"""What can be shown of other devices without one. A meta tensor has a device and a dtype, but no values."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from fogda_torch import MatrixGame, saddle
from fogda_torch.constraints import NonNegative
from fogda_torch.vi._trees import Leaf, as_tensors


class NoFloat64OnTheDevice(TorchDispatchMode):
    """As on Apple's GPUs, where a copy to the CPU that also casts to float64 gives zeros. Every value is 0.5."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.ops.aten._to_copy.default:
            source = args[0]
            dtype = kwargs.get("dtype") or source.dtype
            device = kwargs.get("device") or source.device
            if source.is_meta or device.type == "meta":
                assert torch.float64 not in (source.dtype, dtype)
                return torch.full(source.shape, 0.5, dtype=dtype, device=device)
        return function(*args, **kwargs)


def test_a_games_operator_casts_on_the_cpu():
    game = MatrixGame([[1, 2], [3, 4]])
    with NoFloat64OnTheDevice():
        value = game.operator(torch.empty(4, device="meta"))
    assert value.is_meta
    assert value.dtype == torch.float32


@pytest.mark.parametrize("start", [0.0, [0.0, 1.0], np.zeros(2), torch.tensor(0.0)])
def test_numbers_follow_the_tensors_device(start, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "isfinite", lambda tensor: torch.tensor(True))
    tensors = as_tensors([Leaf("x0", torch.empty(2, device="meta")), Leaf("y0", start)])
    assert [tensor.device.type for tensor in tensors] == ["meta", "meta"]


def test_tensors_on_two_devices_are_refused():
    with pytest.raises(ValueError, match="several devices"):
        saddle(torch.dot, torch.empty(2, device="meta"), torch.ones(2))


def test_a_solve_and_its_gradient_stay_on_the_device(device):
    b = torch.tensor(3.0, dtype=torch.float64, device=device, requires_grad=True)
    x0 = torch.zeros(2, dtype=torch.float64, device=device)
    result = saddle(lambda x, y: x @ x + y * (b - x.sum()), x0, 0.0, None, NonNegative(), differentiable=True)
    result.y.backward()
    assert result.y.device.type == device.type
    assert b.grad.item() == pytest.approx(1)
