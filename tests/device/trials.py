"""The package on the simulated device. `test_device.py` runs this file, and `scripts/test` takes it by name."""

import copy
import json
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.device import simulated

simulated.install()

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, MatrixGame, saddle, solve  # noqa: E402
from fogda_torch.constraints import Box, Simplex  # noqa: E402
from fogda_torch.gan import GAN, Adversarial, Averaging  # noqa: E402
from fogda_torch.metrics import Scoring  # noqa: E402
from fogda_torch.runs._training.signals import Signals  # noqa: E402
from tests.device.simulated.memory import SIM  # noqa: E402
from tests.device.simulated.rules import COSTS  # noqa: E402
from tests.gan.players import Denoiser, SharedDenoiser, noisy_loader, points, smooth_pair, trainer  # noqa: E402
from tests.tiny_runs import assert_same_training, checkpoint, record, rows, telling, tiny  # noqa: E402

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("short_snapshots")]
STEADY = 2  # the iteration that is watched, counted from 0


@pytest.fixture
def steady(monkeypatch):
    """For each fit on the device, the costs from the start of one iteration to the start of the next."""
    found = []
    step = Adversarial.training_step

    def watched(module, batch):
        if module.between_iterations and module.device == SIM:
            if module.iteration == STEADY + 1:
                found.append(copy.deepcopy(COSTS))
            COSTS.reset()
        step(module, batch)

    monkeypatch.setattr(Adversarial, "training_step", watched)
    return found


def words(images, accelerator, **changes):
    """The command line of a tiny run. In the name of a change, `__` stands for a dot."""
    usual = {"iterations": 4, "d_steps": 1, "lr": 1e-3, "metrics.every": 100, "trainer.accelerator": accelerator}
    return tiny(images, **usual | {key.replace("__", "."): value for key, value in changes.items()})


def scores_of(run):
    return [float(row["value"]) for row in rows(run)]


def test_the_papers_recipe_never_waits_and_launches_few_kernels(train, images, steady, tmp_path):
    for device in ("sim", "cpu"):
        train(*words(images, device, d_steps=5, out_dir=device))
    assert steady[0].waits == []
    assert steady[0].uploads <= 2  # the latents, and a new epoch's order
    assert 2000 < steady[0].kernels <= 2600
    found = telling(checkpoint(tmp_path / "sim")["weights"]["uniform"])
    expected = telling(checkpoint(tmp_path / "cpu")["weights"]["uniform"])
    assert_close(found, expected, atol=1e-5, rtol=0)


RECIPES = [
    "optimizer=fogda loss=wgan_gp schedule=cosine",
    "optimizer=lagda optimizer.lookahead_k=1 optimizer.lookahead_outer_k=2 conditional=true loss=least_squares",
    "optimizer=adam loss=relativistic augment=[flip,color,translation,cutout]",
    "optimizer=la_fogda optimizer.lookahead_k=3 accumulate=2 clip=0.1",
    "optimizer=extra_adam loss=nonsaturating loss.r1=1",
    "optimizer=optimistic_adam trainer.precision=bf16-mixed",
    "optimizer=la_fogda optimizer.lookahead_k=2 trainer.precision=16-mixed clip=1",
    "experiment=fast",
]


@pytest.mark.parametrize("recipe", RECIPES)
def test_each_recipe_trains_scores_resumes_and_samples_as_on_the_cpu(
    recipe, train, fogda, images, steady, tmp_path, monkeypatch
):
    def settings(device, folder):
        scored = {"model": "dcgan", "metrics": "proxy", "metrics.samples": 20, "metrics.extra": "[kid]"}
        return [*words(images, device, **scored, out_dir=folder), *recipe.split()]

    train(*settings("sim", "whole"))
    if "=16-mixed" in recipe:
        # torch's loss scaler looks for an overflow on the host, once for each player's step.
        assert len(steady[0].waits) == 2
    else:
        assert steady[0].waits == []

    with monkeypatch.context() as patch:
        # The first answer is to the scorer, at the start.
        patch.setattr(Signals, "poll", mock.Mock(side_effect=[0, 0, 0, 15]))
        train(*settings("sim", "broken"), status=143)
    train("resume=broken")
    assert_same_training(tmp_path / "whole", tmp_path / "broken")
    assert rows(tmp_path / "whole") == rows(tmp_path / "broken")

    for device in ("sim", "cpu"):
        fogda("sample", "whole", "--device", device, "--count", 4, "--out", f"{device}.npy")
    assert np.abs(np.load("sim.npy").astype(int) - np.load("cpu.npy")).max() <= 1

    if "mixed" not in recipe:  # the CPU's autocast has other lists of operators
        train(*settings("cpu", "cpu"))
        found = checkpoint(tmp_path / "whole")["weights"]
        expected = checkpoint(tmp_path / "cpu")["weights"]
        assert_close(found, expected, atol=1e-5, rtol=0)
        assert scores_of(tmp_path / "whole") == pytest.approx(scores_of(tmp_path / "cpu"), rel=1e-3, abs=1e-4)


def test_a_run_moves_between_devices_and_its_files_load_on_a_cpu(train, fogda, images, tmp_path):
    usual = {
        "model": "dcgan",
        "conditional": "true",
        "optimizer": "la_fogda",
        "metrics": "proxy",
        "metrics.samples": 20,
    }
    train(*words(images, "sim", **usual, iterations=2, out_dir="moved"))
    places = set()

    def note_place(storage, place):
        places.add(place)
        return storage

    for file in ("checkpoints/last.ckpt", "checkpoints/best.ckpt", "proxy.pt"):
        torch.load(tmp_path / "moved" / file, map_location=note_place)
    assert places == {"cpu"}
    assert "proxy_fd" in fogda("evaluate", "moved", "--device", "sim", "--weights", "ema").out

    assert "warning" not in train("resume=moved", "iterations=7", "trainer.accelerator=cpu").err
    train(*words(images, "cpu", **usual, iterations=7, out_dir="whole"))  # it is past the end of an epoch
    assert_close(
        checkpoint(tmp_path / "moved")["weights"], checkpoint(tmp_path / "whole")["weights"], atol=1e-5, rtol=0
    )
    stages = [(stage["from_iteration"], stage["device"]) for stage in record(tmp_path / "moved")["environments"]]
    assert stages == [(0, "sim"), (2, "cpu")]

    train(*words(images, "cpu", model="dcgan", augment="[flip]", iterations=1, out_dir="flipped"))
    moved = train("resume=flipped", "iterations=2", "trainer.accelerator=sim")
    assert "moves from cpu to sim" in moved.err


@pytest.mark.parametrize("optimizer", [partial(FOGDAVI, lr=0.05, n=1), partial(ExtraAdam, lr=0.05)])
def test_a_subclass_of_adversarial(optimizer, steady, tmp_path):
    def fit(accelerator, epochs, **options):
        slow = partial(LookaheadMinmax, k=1)
        module = Denoiser(*smooth_pair(), optimizer, 2, accumulate=2, clip=0.1, lookahead=slow)
        stock = trainer(accelerator=accelerator, max_epochs=epochs, callbacks=[Averaging()])
        stock.fit(module, noisy_loader(count=36), **options)
        return module

    expected = fit("cpu", 3).snapshot("ema").state_dict()
    assert_close(fit("sim", 3).snapshot("ema").state_dict(), expected)
    assert steady[0].waits == []
    fit("cpu", 1).trainer.save_checkpoint(tmp_path / "a.ckpt")  # in the middle of a step
    assert_close(fit("sim", 3, ckpt_path=tmp_path / "a.ckpt").snapshot("ema").state_dict(), expected)


@pytest.mark.parametrize("order", ["discriminator_first", "generator_first", "simultaneous"])
def test_shared_forward_skipped_steps_and_frozen_layers_never_wait(order, steady):
    def fit(accelerator):
        G, D = smooth_pair()
        G[0].requires_grad_(False)
        G.insert(2, torch.nn.BatchNorm1d(4).double())
        options = {"accumulate": 2, "order": order, "clip": (0.3, 0.1), "schedule": (lambda t: 0.9**t, "cosine")}
        options |= {"lookahead": partial(LookaheadMinmax, k=1), "skips": {"discriminator": [0], "generator": [3]}}
        module = SharedDenoiser(G, D, partial(FOGDAVI, lr=0.05, n=1), 2, **options)
        trainer(accelerator=accelerator, max_steps=5, callbacks=[Averaging()]).fit(module, noisy_loader())
        return module.state_dict(), module.snapshot("ema_slow").state_dict()

    assert_close(fit("sim"), fit("cpu"))
    assert steady[0].waits == []


def test_simultaneous_steps_in_float16_wait_only_for_the_scaler(steady):
    gan = GAN(torch.nn.Linear(3, 2), torch.nn.Linear(2, 1), 3, order="simultaneous", clip=1)
    trainer(accelerator="sim", max_steps=4, precision="16-mixed").fit(gan, torch.utils.data.DataLoader(points(), 8))
    assert len(steady[0].waits) == 2


class Shifted(torch.nn.Sequential):
    def forward(self, x, labels):
        return super().forward(x + labels[:, None])


def test_a_users_conditional_gan_with_scores(steady):
    scores = {}
    for accelerator in ("sim", "cpu"):
        torch.manual_seed(0)
        G = Shifted(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2))
        gan = GAN(G, Shifted(torch.nn.Linear(2, 1)), 3, partial(torch.optim.SGD, lr=0.1), seed=0)
        scoring = Scoring(points(), metrics=lambda x: x, samples=40)
        data = torch.utils.data.DataLoader(list(zip(points(), torch.arange(96) % 3)), 8)
        trainer(accelerator=accelerator, max_steps=4, callbacks=[Averaging(), scoring]).fit(gan, data)
        scores[accelerator] = [score.value for score in scoring.scores]
    assert steady[0].waits == []
    assert scores["sim"] == pytest.approx(scores["cpu"], rel=1e-4)


def test_a_planted_read_is_seen_and_a_tensor_left_on_the_cpu_is_refused(steady):
    class Reading(Denoiser):
        def generator_loss(self, batch):
            batch["clean"].sum().item()
            return super().generator_loss(batch)

    class Forgetful(Denoiser):
        def generator_loss(self, batch):
            return super().generator_loss(batch | {"clean": torch.zeros(4, 2)})

    trainer(accelerator="sim", max_steps=4).fit(Reading(*smooth_pair()), noisy_loader())
    assert [wait.split()[0] for wait in steady[0].waits] == ["_local_scalar_dense"]
    with pytest.raises(RuntimeError, match="Expected all tensors to be on the same device"):
        trainer(accelerator="sim", max_steps=4).fit(Forgetful(*smooth_pair()), noisy_loader())


def test_a_learning_rate_that_is_a_cpu_tensor_is_not_uploaded():
    x = torch.ones(3, device=SIM, requires_grad=True)
    optimizer = FOGDAVI([x], lr=torch.tensor(0.1))
    for _ in range(3):
        x.grad = x.detach().clone()
        COSTS.reset()
        optimizer.step()
    assert COSTS.uploads == 0
    assert COSTS.waits == []


@pytest.mark.parametrize("method", [None, "fogda_vi", "eg"])
def test_solve(method):
    target = torch.tensor([0.9, 0.5, -1.0], dtype=torch.float64, device=SIM)
    result = solve(lambda z: z - target, torch.zeros_like(target), Simplex(), method, tol=1e-4)
    assert result.z.device == SIM
    assert_close(result.z.cpu(), torch.tensor([0.7, 0.3, 0], dtype=torch.float64), atol=1e-3, rtol=0)


def test_saddle_takes_a_number_beside_a_tensor_and_gives_gradients():
    shift = torch.tensor(0.25, dtype=torch.float64, device=SIM, requires_grad=True)
    start = torch.zeros((), dtype=torch.float64, device=SIM)
    result = saddle(lambda x, y: (x - shift) ** 2 + x * y - y**2, start, 0.0, Box(-1, 1), differentiable=True)
    # The conditions 2(x − shift) + y = 0 and x = 2y give x = 0.8·shift.
    result.x.backward()
    assert result.x.item() == pytest.approx(0.2, abs=1e-5)
    assert shift.grad.item() == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize("method", [None, "pdhg"])
def test_a_matrix_game(method):
    game = MatrixGame(torch.tensor([[2.0, -1.0], [-1.0, 1.0]], device=SIM))
    assert game.solve(method=method).value == pytest.approx(0.2, abs=1e-5)
    assert game.operator(torch.full((4,), 0.5, device=SIM)).tolist() == [0.5, 0, -0.5, 0]


def test_fogda_check_passes(fogda, quick_checks):
    small = "model=dcgan model.g_width=2 model.d_width=2 batch_size=8 d_steps=1 metrics=proxy metrics.samples=20"
    found = json.loads(fogda("check", "--device", "sim", "--json", *small.split()).out)
    assert {check["status"] for check in found["checks"]} == {"ok"}
    assert "iteration, 16-mixed" in [check["name"] for check in found["checks"]]
