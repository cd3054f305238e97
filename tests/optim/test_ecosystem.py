"""FOGDAVI under other libraries, precisions and layouts gives what it gives in a plain loop."""

import copy
import warnings

import pytest
import pytorch_lightning as pl
import torch
from accelerate import Accelerator
from torch import nn
from torch.testing import assert_close

from fogda_torch import FOGDAVI
from fogda_torch.constraints import Box
from tests.optim.table import (
    FOGDAS,
    assert_same,
    loss_of,
    model_after,
    network,
    run,
    trained,
)
from tests.processes import python

make = FOGDAS["default"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("automatic", [True, False])
def test_lightning(automatic):
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network()
            self.automatic_optimization = automatic

        def configure_optimizers(self):
            return make(self.parameters())

        def training_step(self, _):
            if automatic:
                return loss_of(self.model)
            self.optimizers().zero_grad()
            self.manual_backward(loss_of(self.model))
            self.optimizers().step()
            with self.optimizers().last_iterate():
                return None

    module = Module()
    pl.Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(module, range(7))
    assert_same(module.model, model_after(make, 7))


def test_accelerate_with_accumulation_and_clipping():
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model = network()
    model, optimizer = accelerator.prepare(model, make(model.parameters()))
    for _ in range(10):
        with accelerator.accumulate(model):
            accelerator.backward(loss_of(model))
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(model.parameters(), 0.1)
            optimizer.step()
            optimizer.zero_grad()
    plain, optimizer = trained(make, 0)

    def clip(*_):
        nn.utils.clip_grad_norm_(plain.parameters(), 0.1)

    optimizer.register_step_pre_hook(clip)
    assert_close(model.state_dict(), run(plain, optimizer, 5).state_dict())


def test_a_compiled_model():
    model, optimizer = trained(make, 0)
    model.forward = torch.compile(model.forward, backend="aot_eager")
    assert_close(run(model, optimizer, 5).state_dict(), model_after(make, 5).state_dict())


def test_autocast_with_a_grad_scaler():
    model, optimizer = trained(make, 0)
    scaler = torch.amp.GradScaler("cpu", init_scale=256)
    for _ in range(5):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = loss_of(model)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_close(model.state_dict(), model_after(make, 5).state_dict(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ["default", "simplex", "sgd"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters_follow_float32(name, dtype):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = model_after(FOGDAS[name], 6, dtype)
    assert_close(model.float().state_dict(), model_after(FOGDAS[name], 6).state_dict(), atol=0.03, rtol=0)


def test_a_zero_gradient_in_float16_gives_no_nan():
    param = torch.ones(40, dtype=torch.float16, requires_grad=True)
    optimizer = FOGDAVI([param])
    for _ in range(3):
        param.grad = torch.zeros_like(param)
        optimizer.step()
    assert (param == 1).all()


def test_layouts_may_differ_between_weights_gradients_and_loaded_state():
    plain = nn.Conv2d(3, 4, 3, bias=False)
    optimizer = make(plain.parameters())
    plain.weight.grad = torch.randn(4, 3, 3, 3)
    optimizer.step()
    last = copy.deepcopy(plain).to(memory_format=torch.channels_last)
    other = make(last.parameters())
    other.load_state_dict(optimizer.state_dict())
    for _ in range(3):
        plain.weight.grad = last.weight.grad = torch.randn(4, 3, 3, 3)
        optimizer.step()
        other.step()
    assert last.weight.is_contiguous(memory_format=torch.channels_last)
    assert_close(last.weight, plain.weight)


def test_complex_parameters_move_like_pairs_of_real_ones():
    pairs = torch.randn(3, 2, requires_grad=True)
    param = torch.view_as_complex(pairs.detach().clone()).requires_grad_()
    optimizer = make([param, pairs])
    for _ in range(4):
        pairs.grad = torch.randn(3, 2)
        param.grad = torch.view_as_complex(pairs.grad)
        optimizer.step()
    assert_close(torch.view_as_real(param), pairs)


def test_a_step_reads_no_value_on_the_host():
    # A meta tensor has no values, so reading one fails.
    param = torch.ones(3, 4, device="meta", requires_grad=True)
    param.grad = torch.ones_like(param)
    optimizers = [FOGDAS[name]([param]) for name in ("default", "simplex", "sgd")]
    optimizers.append(FOGDAVI([param], constraint=Box(0, 1)))
    for optimizer in optimizers:
        optimizer.step()
        optimizer.step()
        assert optimizer.state[param]["fogda_calls"] == 2


def test_ddp_and_fsdp2_on_two_ranks_match_one_process(tmp_path):
    result = python("-m", "tests.optim.two_ranks", tmp_path, forked=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("all matched") == 2
