"""What we use of Lightning's and torch's private parts is still there."""

import inspect

import pytest
import pytorch_lightning as pl

from tests.gan.players import trainer

pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_private_parts_that_we_use_are_there():
    stock = trainer()
    loop = stock.fit_loop.epoch_loop
    assert "_batches_that_stepped" in vars(loop)
    assert "_batches_that_stepped" in inspect.getsource(pl.callbacks.LearningRateMonitor)
    assert callable(loop._broadcast_sigterm_tensor)
    assert isinstance(type(stock._logger_connector).should_update_logs, property)
    assert loop.manual_optimization.optim_step_progress.total.completed == stock.global_step
    assert {"_trainer", "_current_fx_name"} <= vars(pl.LightningModule()).keys()
    saver = pl.callbacks.ModelCheckpoint()
    assert {"_last_global_step_saved", "_every_n_train_steps"} <= vars(saver).keys()
    assert {"_save_topk_checkpoint", "_save_last_checkpoint", "_monitor_candidates"} <= set(dir(saver))
    assert callable(pl.callbacks.EarlyStopping._run_early_stopping_check)
