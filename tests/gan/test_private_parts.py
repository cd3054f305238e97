"""What we use of Lightning's and torch's private parts is still there."""

import inspect

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from fogda_torch.gan import _lightning_internals, _torch_private
from tests.gan.players import trainer


def test_the_epoch_loop_counts_logged_steps_where_we_look():
    loop = trainer().fit_loop.epoch_loop
    assert "_batches_that_stepped" in vars(loop)
    assert "_batches_that_stepped" in inspect.getsource(pl.callbacks.LearningRateMonitor)


def test_the_trainer_has_the_parts_that_we_replace():
    stock = trainer()
    loop = stock.fit_loop.epoch_loop
    assert callable(loop._broadcast_sigterm_tensor)
    assert isinstance(type(stock._logger_connector).should_update_logs, property)
    _lightning_internals.count_step(stock)
    assert loop.manual_optimization.optim_step_progress.total.completed == 1


def test_a_module_knows_its_trainer_its_current_hook_and_whether_it_is_compiled():
    assert {"_trainer", "_current_fx_name", "_compiler_ctx"} <= vars(pl.LightningModule()).keys()


def test_the_monitors_have_the_parts_that_we_call():
    saver = pl.callbacks.ModelCheckpoint()
    assert {"_last_global_step_saved", "_every_n_train_steps"} <= vars(saver).keys()
    assert {"_save_topk_checkpoint", "_save_last_checkpoint", "_monitor_candidates"} <= set(dir(saver))
    assert callable(pl.callbacks.EarlyStopping._run_early_stopping_check)


def test_a_compiled_module_keeps_its_original_where_we_look():
    layer = nn.Linear(1, 1)
    compiled = torch.compile(layer, backend="eager")
    assert getattr(compiled, _torch_private.COMPILED_ORIGINAL) is layer
    assert _torch_private.is_compiler_loaded()


@pytest.mark.parametrize("spectral_norm", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_the_vectors_of_spectral_norm_have_the_names_that_we_know(spectral_norm):
    first, second = dict(spectral_norm(nn.Linear(2, 2)).named_buffers())
    assert first.endswith(_torch_private.POWER_ITERATES)
    assert second.endswith(_torch_private.POWER_ITERATES)


def test_a_submodule_is_told_from_another_attribute():
    module = nn.Linear(1, 1)
    module.register_module("part", None)
    assert _torch_private.has_submodule(module, "part")
    assert not _torch_private.has_submodule(module, "weight")
