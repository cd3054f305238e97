"""The classes work under both of Lightning's names, and say which options of its Trainer cannot work."""

import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close

from fogda_torch import FogdaWarning
from fogda_torch.gan import GAN, _lightning
from tests.gan.players import loader, pair, trainer
from tests.processes import python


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
    result = python("-c", program, cwd=tmp_path, forked=True)
    assert result.returncode == 0, result.stderr
    assert sorted(file.name for file in (tmp_path / "saved").iterdir()) == ["step=3.ckpt", "step=6.ckpt"]
    assert "`import pytorch_lightning`" in result.stdout.splitlines()[-1]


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


@pytest.mark.parametrize(
    ("option", "advice"), [({"accumulate_grad_batches": 4}, "accumulate=4"), ({"gradient_clip_val": 0.5}, "clip=0.5")]
)
def test_the_trainers_own_accumulation_and_clipping_point_to_ours(option, advice):
    with pytest.raises(ValueError, match=advice):
        trainer(max_steps=1, **option).fit(GAN(*pair(), 3), loader())


def test_a_fit_too_short_for_one_iteration_says_so():
    with pytest.warns(FogdaWarning, match="fast_dev_run=6"):
        trainer(fast_dev_run=True).fit(GAN(*pair(), 3, d_steps=3, accumulate=2), loader())


def test_a_compiled_module_is_told_to_compile_its_players_and_trains_uncompiled():
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    gan, plain = GAN(*pair(), 3, seed=0), GAN(*pair(), 3, seed=0)
    with pytest.warns(FogdaWarning, match="compile=True"):
        trainer(max_steps=3).fit(torch.compile(gan, backend=backend), loader())
    trainer(max_steps=3).fit(plain, loader())
    assert graphs == []
    assert_close(gan.state_dict(), plain.state_dict(), atol=0, rtol=0)


def test_predict_asks_for_a_predict_step_and_then_works():
    class Predicting(GAN):
        def predict_step(self, batch):
            return self.snapshot("ema")(batch)

    latents = torch.utils.data.DataLoader(torch.randn(4, 3), 4)
    with pytest.raises(ValueError, match=r"GAN.*predict_step"):
        trainer().predict(GAN(*pair(), 3), latents)
    gan = Predicting(torch.nn.Linear(3, 2), pair()[1], 3)
    assert_close(trainer().predict(gan, latents), [gan.generator(latents.dataset)])
