"""eval() and train(): z can be reached, and no step, save or load between them spoils a run."""

import contextlib
import copy

import pytest
import pytorch_lightning as pl
import torch
from accelerate import Accelerator
from lightning_fabric import Fabric
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.testing import assert_close

from fogda_torch import FOGDAVI, FogdaWarning
from tests.optim.table import (
    FOGDAS,
    assert_same,
    each_fogda,
    loss_of,
    model_after,
    network,
    run,
    through_a_file,
    trained,
)

pytestmark = pytest.mark.usefixtures("_on_device")


@each_fogda
def test_eval_shows_z_and_train_brings_w_back_exactly(make):
    model, optimizer = trained(make, 4)
    with optimizer.last_iterate():
        z = copy.deepcopy(model)
    for _ in range(2):
        with torch.inference_mode():
            optimizer.eval()
    assert_same(model, z)
    with pytest.raises(RuntimeError, match=r"call train\(\)"):
        optimizer.step()
    for _ in range(2):
        optimizer.train()
    assert not torch.equal(model[0].weight, z[0].weight)
    assert_same(run(model, optimizer, 4), model_after(make, 8))


@each_fogda
@pytest.mark.parametrize("model_first", [True, False])
def test_a_run_that_was_saved_at_z_resumes_exactly(make, model_first):
    model, optimizer = trained(make, 4)
    optimizer.eval()
    weights, state = through_a_file((model.state_dict(), optimizer.state_dict()))
    model, optimizer = trained(make, 0)
    if model_first:
        model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    if not model_first:
        model.load_state_dict(weights)
        with pytest.raises(RuntimeError, match=r"call optimizer\.train\(\)"):
            run(model, optimizer, 1)
        optimizer.train()
    assert_same(run(model, optimizer, 4), model_after(make, 8))


@each_fogda
def test_a_checkpoint_that_is_loaded_after_eval_stays(make):
    earlier_model, earlier_optimizer = trained(make, 2)
    model, optimizer = trained(make, 5)
    optimizer.eval()
    model.load_state_dict(earlier_model.state_dict())
    optimizer.load_state_dict(earlier_optimizer.state_dict())
    optimizer.train()
    assert_same(run(model, optimizer, 4), model_after(make, 6))


def test_a_distributed_checkpoint_that_drops_w_resumes_up_to_rounding():
    make = FOGDAS["default"]
    model, optimizer = trained(make, 4)
    optimizer.eval()
    state = get_optimizer_state_dict(model, optimizer)
    twin = copy.deepcopy(model)
    for entries in state["state"].values():
        del entries["fogda_w"]
    twin.zero_grad()
    fresh = make(twin.parameters())
    set_optimizer_state_dict(twin, fresh, state)
    assert_close(run(twin, fresh, 4).state_dict(), model_after(make, 8).state_dict())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("framework", ["fabric", "accelerate"])
def test_z_is_reached_and_guarded_through_a_wrapper(framework, device):
    model, inner = trained(FOGDAS["default"], 4)
    z, reference = trained(FOGDAS["default"], 4)
    if framework == "fabric":
        outer = Fabric(accelerator=device.type, devices=1).setup_optimizers(inner)
    else:
        outer = Accelerator(cpu=device.type == "cpu").prepare(inner)
    outer.eval()
    with reference.last_iterate():
        assert_same(model, z)
    for optimizer in (outer, inner):
        with pytest.raises(RuntimeError, match=r"eval\(\)"):
            optimizer.step()
    outer.train()
    with (outer if framework == "fabric" else outer.optimizer).last_iterate(), reference.last_iterate():
        assert_same(model, z)
    assert_same(run(model, outer, 2), run(z, reference, 2))


@pytest.mark.filterwarnings("ignore")
def test_lightning_validates_at_z_saves_there_and_resumes(tmp_path, device):
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network()

        def configure_optimizers(self):
            return FOGDAS["default"](self.parameters())

        def training_step(self, _):
            return loss_of(self.model)

        def on_validation_start(self):
            self.optimizers().eval()

        def validation_step(self, _):
            with pytest.raises(RuntimeError, match=r"eval\(\)"):
                self.trainer.optimizers[0].step()

        def on_validation_end(self):
            self.optimizers().train()

    def fit(epochs, **options):
        saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_on_train_epoch_end=False)
        settings = {"accelerator": device.type, "devices": 1, "logger": False, "enable_progress_bar": False}
        module = Module()
        pl.Trainer(max_epochs=epochs, callbacks=[saver], **settings).fit(module, range(3), range(1), **options)
        return module.model.to(device)

    fit(1)
    assert "fogda_w" in torch.load(tmp_path / "epoch=0.ckpt", weights_only=True)["optimizer_states"][0]["state"][0]
    assert_same(fit(2, ckpt_path=tmp_path / "epoch=0.ckpt"), model_after(FOGDAS["default"], 6))


def tied_through_data():
    model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Linear(4, 3)).double()
    model[1].weight.data = model[0].weight.data.t()
    return model


def test_weights_that_share_their_memory_show_z_and_get_w_back():
    """Over SGD the method is linear, so two tied weights move as one does that has the sum of their gradients."""
    model = tied_through_data()
    one = model[0].weight.detach().clone().requires_grad_()
    tied = FOGDAVI(torch.optim.SGD(model.parameters(), 0.1), n=1)
    single = FOGDAVI(torch.optim.SGD([one], 0.1), n=1)
    for _ in range(4):
        tied.zero_grad()
        loss_of(model).backward()
        one.grad = model[0].weight.grad + model[1].weight.grad.t()
        tied.step()
        single.step()
    w = copy.deepcopy(model)
    with tied.last_iterate(), single.last_iterate():
        assert_close(model[0].weight, one)
    assert_same(model, w)
    tied.eval()
    tied.train()
    assert_same(model, w)


@pytest.mark.parametrize("name", ["default", "optimistic"])
def test_tied_weights_that_were_saved_at_z_resume_exactly(name):
    model = tied_through_data()
    optimizer = FOGDAS[name](model.parameters())
    run(model, optimizer, 4)
    w = copy.deepcopy(model)
    optimizer.eval()
    weights, state = through_a_file((model.state_dict(), optimizer.state_dict()))
    model = tied_through_data()
    optimizer = FOGDAS[name](model.parameters())
    optimizer.load_state_dict(state)
    model.load_state_dict(weights)
    optimizer.train()
    assert_same(model, w)


@pytest.mark.parametrize(
    "use",
    [
        FOGDAS["simplex"],
        lambda params: FOGDAVI(params, compile=True),
        lambda params: torch.compile(FOGDAVI(params).step, backend="eager")(),
    ],
    ids=["constraint", "compile=True", "torch.compile"],
)
def test_weights_that_share_their_memory_are_refused_where_a_step_would_be_wrong(use):
    with pytest.raises(ValueError, match=r"\.data"):
        use(tied_through_data().parameters())


@each_fogda
def test_w_comes_back_whatever_happens_to_the_state(make):
    model, optimizer = trained(make, 4)
    w = copy.deepcopy(model)
    optimizer.eval()
    optimizer.state.clear()
    optimizer.train()
    assert_same(model, w)


def test_train_says_when_it_cannot_bring_w_back():
    model, optimizer = trained(FOGDAS["default"], 4)
    optimizer.eval()
    rounded = copy.deepcopy(model.half().float())
    with pytest.warns(FogdaWarning, match=r"4 .*eval\(\)"):
        optimizer.train()
    assert_same(model, rounded)


def test_a_copy_that_is_made_inside_a_block_can_train_on():
    model, optimizer = trained(FOGDAS["simplex"], 4)
    with optimizer.last_iterate():
        twin, twins_optimizer = copy.deepcopy((model, optimizer))
    twins_optimizer.train()
    assert_same(run(twin, twins_optimizer, 2), run(model, optimizer, 2))


@pytest.mark.parametrize("outer", ["eval", "block"])
def test_a_block_undoes_edits_also_where_the_parameters_already_hold_z(outer):
    model, optimizer = trained(FOGDAS["default"], 4)
    w = copy.deepcopy(model)
    with contextlib.ExitStack() as stack:
        if outer == "eval":
            optimizer.eval()
            stack.callback(optimizer.train)
        else:
            stack.enter_context(optimizer.last_iterate())
        z = copy.deepcopy(model)
        with optimizer.last_iterate():
            model[0].weight.data.zero_()
        assert_same(model, z)
    assert_same(model, w)
