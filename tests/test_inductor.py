"""Networks that are really compiled, by Inductor. The other tests of `compile=true` only trace them."""

import json

import pytest
import torch
from torch._inductor import metrics

from tests.runs.users_networks import NAMING_THE_CLASSES
from tests.tiny_runs import checkpoint, tiny

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def _nothing_compiled_yet():
    torch.compiler.reset()
    metrics.reset()


def last_gradient(folder, player):
    """With β₁ = 0, Adam's first moment is the last gradient. The weights would magnify its rounding errors."""
    state = checkpoint(folder)[f"{player}_optimizer"]["state"]
    return torch.cat([entry["exp_avg"].flatten() for entry in state.values()])


def test_the_compiled_resnets_have_the_gradients_of_eager_ones(train, images, tmp_path):
    settings = tiny(images, optimizer="adam", conditional="true", iterations=2, d_steps=1, lr=1e-7)
    train(*settings, "out_dir=eager")
    assert metrics.generated_kernel_count == 0
    train(*settings, "out_dir=compiled", "compile=true")
    assert metrics.generated_kernel_count > 0

    for player in ("generator", "discriminator"):
        expected = last_gradient(tmp_path / "eager", player)
        assert torch.dist(last_gradient(tmp_path / "compiled", player), expected) < 1e-3 * expected.norm()


@pytest.mark.full_snapshots
def test_fogda_check_with_nothing_replaced(fogda):
    settings = ["model=custom", *NAMING_THE_CLASSES, "batch_size=8", "metrics=proxy", "metrics.samples=20"]
    found = json.loads(fogda("check", *settings, "--device", "cpu", "--json").out)
    statuses = {check["name"]: check["status"] for check in found["checks"]}
    assert statuses["iteration, 32-true, compiled"] == "ok"
    assert set(statuses.values()) == {"ok"}
    assert metrics.generated_kernel_count > 0
