"""What Lightning's users expect: both of its names, one step axis, validation, monitors and a second fit."""

import copy
import inspect
import warnings
from collections import defaultdict
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close

from fogda_torch import LookaheadMinmax
from fogda_torch.gan import GAN, Averaging, _lightning
from fogda_torch.metrics import Scoring
from tests.gan.players import Denoiser, loader, noisy_loader, pair, points, smooth_pair, trainer
from tests.processes import python

pytestmark = pytest.mark.filterwarnings("ignore")
adam = partial(torch.optim.Adam, lr=0.01)


def test_the_classes_work_under_import_lightning(tmp_path):
    program = """
import sys, warnings
import lightning as L
import torch
from fogda_torch.gan import GAN, Averaging
from fogda_torch.metrics import Scoring
from fogda_torch.runs._training import run

warnings.filterwarnings("error", "both Lightning")
real = torch.randn(64, 2)
gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), 4, d_steps=2, accumulate=2)
saver = L.pytorch.callbacks.ModelCheckpoint("saved", "{step}", monitor="feature_fd/ema", save_top_k=-1)
scoring = Scoring(real, metrics=lambda x: x, every=3, samples=20)
trainer = L.Trainer(max_steps=6, callbacks=[Averaging(), scoring, saver], accelerator="cpu", logger=False)
trainer.fit(gan, torch.utils.data.DataLoader(real, 8))
assert gan.snapshot("ema")(torch.randn(1, 4)).shape == (1, 2)
assert "pytorch_lightning" not in sys.modules

import pytorch_lightning
try:
    Averaging()
except UserWarning as warning:
    print(warning)
"""
    result = python("-c", program, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert sorted(file.name for file in (tmp_path / "saved").iterdir()) == ["step=3.ckpt", "step=6.ckpt"]
    assert "put `import pytorch_lightning` above" in result.stdout.splitlines()[-1]


@pytest.mark.parametrize(
    ("imported", "variable", "expected"),
    [
        ([], "", "pytorch_lightning"),
        (["lightning.pytorch"], "", "lightning"),
        (["lightning.pytorch", "pytorch_lightning"], "", "pytorch_lightning"),
        (["pytorch_lightning"], "lightning", "lightning"),
    ],
)
def test_which_lightning_is_chosen(monkeypatch, imported, variable, expected):
    monkeypatch.setattr(_lightning, "sys", type("sys", (), {"modules": dict.fromkeys(imported, pl)}))
    monkeypatch.setenv("FOGDA_LIGHTNING", variable)
    assert _lightning._choice() == expected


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


@pytest.mark.parametrize(
    ("option", "advice"), [({"accumulate_grad_batches": 4}, "accumulate=4"), ({"gradient_clip_val": 0.5}, "clip=0.5")]
)
def test_the_trainers_own_accumulation_and_clipping_point_to_ours(option, advice):
    with pytest.raises(ValueError, match=advice):
        trainer(max_steps=1, **option).fit(GAN(*pair(), 3), loader())


class Recorder(pl.loggers.logger.DummyLogger):
    def __init__(self):
        super().__init__()
        self.rows = defaultdict(list)

    def log_metrics(self, metrics, step=None):
        for name, value in metrics.items():
            self.rows[name].append((step, value))

    def steps(self, name):
        return [step for step, _ in self.rows[name]]


class Logging(Denoiser):
    def discriminator_loss(self, batch):
        self.log("in_loss", 1.0, on_step=True, on_epoch=True, batch_size=1)
        return super().discriminator_loss(batch)

    def validation_step(self, batch):
        self.log("held_out", float(self.iteration), batch_size=1)


def test_everything_is_logged_on_one_axis_of_iterations_also_in_a_second_fit():
    module = Logging(*smooth_pair(), adam, d_steps=3, accumulate=2)  # an epoch of 24 batches is 4 iterations
    for start in (0, 8):
        logger = Recorder()
        stock = trainer(
            max_steps=8, logger=logger, log_every_n_steps=2, callbacks=[pl.callbacks.LearningRateMonitor("step")]
        )
        stock.fit(module, noisy_loader(), noisy_loader(count=4))
        for name in ("loss/generator", "loss/generator/l2", "in_loss_step"):
            assert logger.steps(name) == [start + step for step in (2, 4, 6, 8)]
        assert logger.steps("lr-Adam") == [start + step for step in (0, 2, 4, 6)]
        assert logger.steps("in_loss_epoch") == [start + 4, start + 8]
        assert logger.rows["held_out"] == [(start + 4, start + 4), (start + 8, start + 8)]


def test_logged_losses_are_the_means_of_each_term():
    logger = Recorder()
    module = Denoiser(*smooth_pair(), partial(torch.optim.SGD, lr=0))
    trainer(max_steps=3, logger=logger).fit(module, noisy_loader())
    terms = [module.generator_loss(batch) for batch in list(noisy_loader())[:3]]
    means = {name: sum(term[name].item() for term in terms) / 3 for name in ("l2", "adversarial")}
    assert logger.rows["loss/generator/l2"] == [(3, pytest.approx(means["l2"]))]
    assert logger.rows["loss/generator"] == [(3, pytest.approx(sum(means.values())))]


def test_a_subclass_may_replace_the_usual_hooks_without_calling_ours():
    hooks = ("setup", "on_train_start", "on_train_batch_start", "on_train_batch_end", "on_train_end")
    careless = type("Careless", (GAN,), {hook: lambda self, *_, **__: None for hook in hooks})
    found = []
    for kind in (GAN, careless):
        logger = Recorder()
        gan = kind(*pair(), 3, adam, d_steps=2, schedule="linear", seed=0)
        trainer(max_steps=4, callbacks=[Averaging()], logger=logger, log_every_n_steps=2).fit(gan, loader())
        found.append((gan.weights(), logger.rows["loss/generator"]))
    assert_close(*found, atol=0, rtol=0)


def test_a_checkpoint_hook_that_drops_ours_is_named():
    with pytest.warns(UserWarning, match=r"must call super\(\)\.on_save_checkpoint"):

        class Forgetful(GAN):
            def on_save_checkpoint(self, checkpoint):
                checkpoint["mine"] = 1

    with warnings.catch_warnings():
        warnings.simplefilter("error")

        class Careful(GAN):
            def on_save_checkpoint(self, checkpoint):
                super().on_save_checkpoint(checkpoint)


class Validated(Denoiser):
    def on_validation_start(self):
        self.kept = self.snapshot("uniform")
        self.copies = set()

    def validation_step(self, batch):
        generator = self.snapshot("ema")
        self.copies.add(generator)
        self.log("error", (generator(batch["noisy"]) - batch["clean"]).square().mean(), batch_size=4)


def test_a_validation_loop_uses_averaged_weights_and_leaves_training_and_checkpoints_alone(tmp_path):
    module = Validated(*smooth_pair(), adam)
    trainer(max_epochs=2, callbacks=[Averaging(0.9)]).fit(module, noisy_loader(), noisy_loader(count=12))
    (held_out,) = noisy_loader(12, count=12)
    expected = (module.snapshot("ema")(held_out["noisy"]) - held_out["clean"]).square().mean().item()
    assert module.trainer.callback_metrics["error"].item() == pytest.approx(expected)
    assert len(module.copies) == 1

    plain = Denoiser(*smooth_pair(), adam)
    trainer(max_epochs=2).fit(plain, noisy_loader())
    assert_close(module.state_dict(), plain.state_dict(), atol=0, rtol=0)

    module.trainer.save_checkpoint(tmp_path / "a.ckpt")
    (result,) = trainer().validate(
        Validated(*smooth_pair()), noisy_loader(count=12), tmp_path / "a.ckpt", verbose=False
    )
    assert result["error"] == pytest.approx(expected)


def test_a_gans_losses_can_be_validated():
    class Checked(GAN):
        def validation_step(self, batch):
            self.log("held_out", self.discriminator_loss(batch) + self.generator_loss(batch))

    gans = [kind(*pair(), 3, adam, "wgan_gp", seed=0) for kind in (Checked, GAN)]
    trainer(max_epochs=2).fit(gans[0], loader(), loader())
    trainer(max_epochs=2).fit(gans[1], loader())
    assert gans[0].trainer.callback_metrics["held_out"].isfinite()
    assert_close(gans[0].state_dict(), gans[1].state_dict(), atol=0, rtol=0)


def scoring(every):
    return Scoring(points(), metrics=lambda x: x, every=every, samples=100)


@pytest.mark.parametrize("count", [32, 960], ids=["short epochs", "long epochs"])
def test_early_stopping_counts_scores_and_not_epochs(count):
    stopper = pl.callbacks.EarlyStopping("feature_fd/last", patience=3, min_delta=1e9)
    gan = GAN(*pair(), 3, adam, d_steps=2)
    trainer(max_steps=99, callbacks=[stopper, scoring(every=5)]).fit(gan, loader(count))
    assert gan.iteration == 20  # the first score sets the mark, and three more miss it
    assert "_run_early_stopping_check" not in vars(stopper)


@pytest.mark.parametrize("cadence", [{}, {"every_n_train_steps": 3}, {"every_n_train_steps": 4}])
def test_a_checkpoint_that_monitors_a_score_holds_the_weights_that_earned_it(tmp_path, cadence):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, monitor="feature_fd/ema", save_top_k=-1, **cadence)
    scores = scoring(every=4)
    stock = trainer(max_steps=12, callbacks=[saver, scores, Averaging()], enable_checkpointing=True)
    stock.fit(GAN(*pair(), 3, adam, d_steps=2), loader(80))
    saved = {torch.load(file)["gan"]["iteration"]: score.item() for file, score in saver.best_k_models.items()}
    assert saved == {s.iteration: s.value for s in scores.scores if s.weights == "ema" and s.iteration > 0}


def test_another_librarys_monitor_is_told_the_cadence():
    pruner = type("Pruner", (pl.Callback,), {"monitor": "feature_fd/last"})()
    with pytest.warns(UserWarning, match="Pruner monitors feature_fd/last, which is new only every 7 iterations"):
        trainer(max_steps=1, callbacks=[pruner, scoring(every=7)]).fit(GAN(*pair(), 3), loader())


def test_a_monitor_of_a_loss_finds_a_new_value_at_each_epoch():
    seen = []
    look = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda t, _: seen.append(t.callback_metrics["loss/generator/l2"].item())
    )
    stopper = pl.callbacks.EarlyStopping("loss/generator/l2", patience=1)
    trainer(max_epochs=4, callbacks=[look, stopper]).fit(Denoiser(*smooth_pair(), adam), noisy_loader(count=8))
    assert len(set(seen)) == 4


class History(pl.Callback):
    """The generator's first weight, and its rate, after each iteration."""

    def __init__(self):
        self.weights = []
        self.rates = []

    def on_train_batch_end(self, stock, module, *_):
        self.weights.append(module.generator[0].weight.detach().clone())
        self.rates.append(stock.optimizers[0].param_groups[0]["lr"])


@pytest.mark.parametrize("again", ["same callback", "new callback", "no callback", "new module", "loaded"])
def test_the_averages_go_on_in_a_second_fit_and_a_schedule_starts_again(again, tmp_path):
    options = {"optimizer": adam, "schedule": "linear", "lookahead": partial(LookaheadMinmax, k=2)}
    module = Denoiser(*smooth_pair(), **options)
    ema = slow = module.generator[0].weight.detach().clone()
    averaging = Averaging(0.5)
    history = History()
    trainer(max_steps=3, callbacks=[averaging, history]).fit(module, noisy_loader())

    if again == "new module":
        module = Denoiser(module.generator, module.discriminator, **options)
    if again == "loaded":
        module.trainer.save_checkpoint(tmp_path / "a.ckpt", weights_only=True)
        G, D = smooth_pair()
        module = Denoiser.load_from_checkpoint(tmp_path / "a.ckpt", generator=G, discriminator=D, **options)
    callbacks = {"new callback": [Averaging(0.5)], "no callback": [], "loaded": []}.get(again, [averaging])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(averages|schedule)")
        trainer(max_steps=4, callbacks=[*callbacks, history]).fit(module, noisy_loader())

    for index, weight in enumerate(history.weights):
        ema = (ema + weight) / 2
        if index in (1, 4, 6):  # each fit has a new lookahead
            slow = (slow + weight) / 2
    found = {kind: weights["0.weight"] for kind, weights in module.weights().items()}
    assert_close(found["uniform"], sum(history.weights) / 7)
    assert_close(found["ema"], ema)
    assert_close(found["ema_slow"], slow)
    assert history.rates[3:] == pytest.approx([0.01, 0.0075, 0.005, 0.0025])


def test_callbacks_that_are_used_again_give_a_new_generator_its_own_averages_and_scores():
    callbacks = [Averaging(), scoring(every=2)]
    gans = [GAN(*pair(), 3, adam, seed=0) for _ in range(2)]
    trainer(max_steps=3, callbacks=callbacks).fit(gans[0], loader())
    first = copy.deepcopy(gans[0].weights())
    scores = list(callbacks[1].scores)
    with pytest.warns(UserWarning, match="scores were those of another run"):
        trainer(max_steps=3, callbacks=callbacks).fit(gans[1], loader())
    assert_close(gans[1].weights(), first, atol=0, rtol=0)
    assert_close(gans[0].weights(), first, atol=0, rtol=0)
    assert callbacks[1].scores == scores


def test_a_replaced_generator_trains_and_its_averages_start_again():
    gan = GAN(*pair(), 3, adam)
    trainer(max_steps=3, callbacks=[Averaging()]).fit(gan, loader())
    gan.generator = pair()[0]
    assert "uniform" not in gan.weights()
    with pytest.warns(UserWarning, match="averages were those of another generator"):
        trainer(max_steps=1, callbacks=[Averaging()]).fit(gan, loader())
    assert_close(gan.weights()["uniform"], gan.weights()["last"], check_dtype=False)
    assert not torch.equal(gan.generator[0].weight, pair()[0][0].weight)


def test_weights_that_changed_between_two_fits_are_named():
    gan = GAN(*pair(), 3, adam)
    trainer(max_steps=1, callbacks=[Averaging()]).fit(gan, loader())
    nn.init.normal_(gan.generator[0].weight)
    with pytest.warns(UserWarning, match="weights have changed since the last fit"):
        trainer(max_steps=1, callbacks=[Averaging()]).fit(gan, loader())


def test_a_schedule_that_is_stretched_says_so(tmp_path):
    gan = GAN(*pair(), 3, adam, schedule="linear")
    trainer(max_steps=2).fit(gan, loader())
    gan.trainer.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.warns(UserWarning, match="was to end at step 2 and now ends at 4"):
        trainer(max_steps=4).fit(GAN(*pair(), 3, adam, schedule="linear"), loader(), ckpt_path=tmp_path / "a.ckpt")


def test_a_subclasss_own_optimizers_are_checked_and_its_schedulers_named():
    class Own(Denoiser):
        order = ("generator", "discriminator")

        def configure_optimizers(self):
            optimizers = [adam(getattr(self, player).parameters()) for player in self.order]
            return optimizers, [torch.optim.lr_scheduler.LinearLR(optimizers[0])]

    with pytest.warns(UserWarning, match="Lightning steps no scheduler"):
        trainer(max_steps=1).fit(Own(*smooth_pair()), noisy_loader())
    Own.order = ("discriminator", "generator")
    with pytest.raises(ValueError, match="the generator's optimizer, and then"):
        trainer(max_steps=1).fit(Own(*smooth_pair()), noisy_loader())


def test_weights_that_have_gone_nan_never_replace_a_checkpoint(tmp_path):
    class Diverging(Denoiser):
        def discriminator_loss(self, batch):
            return super().discriminator_loss(batch) * (torch.nan if self.iteration == 3 else 1)

    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2)
    with pytest.raises(FloatingPointError, match="NaN after iteration 4"):
        trainer(max_steps=9, callbacks=[saver], enable_checkpointing=True).fit(
            Diverging(*smooth_pair()), noisy_loader()
        )
    assert [file.name for file in tmp_path.iterdir()] == ["step=2.ckpt"]


def test_validating_an_earlier_checkpoint_keeps_the_scores_and_offers_no_z_of_a_later_optimizer(tmp_path):
    gan = type("Checked", (GAN,), {"validation_step": lambda self, batch: None})(*pair(), 3)
    scores = scoring(every=2)
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    stock = trainer(max_steps=4, callbacks=[scores, saver], enable_checkpointing=True)
    stock.fit(gan, loader())
    stock.validate(gan, loader(), verbose=False)
    assert "last_z" in gan.weights()
    stock.validate(gan, loader(), tmp_path / "step=2.ckpt", verbose=False)
    assert "last_z" not in gan.weights()
    assert [score.iteration for score in scores.scores] == [0, 2, 4]


def test_averages_can_be_validated_before_any_fit():
    class Early(Denoiser):
        def validation_step(self, batch):
            assert_close(self.snapshot("ema")(batch["noisy"]), self.generator(batch["noisy"]))

    trainer(callbacks=[Averaging()]).validate(Early(*smooth_pair()), noisy_loader(count=4), verbose=False)


def test_a_new_fit_drops_the_unused_batches_of_the_last_and_may_have_other_d_steps():
    gan = GAN(*pair(), 3, adam, accumulate=2)
    trainer(max_epochs=1).fit(gan, iter([*loader(32), torch.ones(16, 5)]))
    gan.d_steps = 3
    trainer(max_steps=1).fit(gan, loader())
    assert gan.iteration == 2


def test_a_fit_too_short_for_one_iteration_says_so():
    with pytest.warns(UserWarning, match="use fast_dev_run=6"):
        trainer(fast_dev_run=True).fit(GAN(*pair(), 3, d_steps=3, accumulate=2), loader())


def test_a_subclass_may_use_common_names_for_its_own_attributes():
    gan = GAN(*pair(), 3, accumulate=2, clip=1)
    gan.weights = {"l1": 100}
    gan.clip = nn.Identity()
    gan.accumulate = None
    trainer(max_steps=1).fit(gan, loader())
    assert torch.equal(gan.snapshot()[0].weight, gan.generator[0].weight)
