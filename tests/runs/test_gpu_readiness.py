"""What a run must do, and must not do, to be fast on a GPU, as far as that shows on a CPU."""

import sys
from pathlib import Path

import torch
from torch.utils._device import _device_constructors

import fogda_torch
from fogda_torch.gan import GAN, Discriminator, Generator
from tests.runs.users_networks import custom
from tests.tiny_runs import assert_same_training, tiny

MANY_FEATURES = {
    "conditional": "true",
    "augment": "[flip,color,translation,cutout]",
    "loss": "wgan_gp",
    "optimizer": "la_fogda",
}
READS_ON_THE_HOST = {"item", "tolist", "cpu", "numpy", "__bool__", "__float__", "__int__", "nonzero"}


def test_the_compile_switch_compiles_both_networks(train, images, tmp_path, monkeypatch):
    torchs_compile = torch.compile
    compiled = []

    def traced_only(network):
        """Inductor takes minutes on two cores; tracing, where the networks could fail, is the same without it."""
        compiled.append(type(network))
        return torchs_compile(network, backend="eager")

    monkeypatch.setattr(torch, "compile", traced_only)
    train(*tiny(images, iterations=2, compile="true", out_dir="compiled"))
    train(*tiny(images, iterations=2, out_dir="plain"))
    assert compiled == [Generator, Discriminator]
    assert_same_training(tmp_path / "plain", tmp_path / "compiled")


def test_each_job_of_a_sweep_is_compiled_whatever_the_earlier_ones_were(train, images, monkeypatch):
    torchs_compile = torch.compile
    batch_sizes = set()

    def note_the_graph(graph, inputs):
        batch_sizes.update(len(tensor) for tensor in inputs if tensor.shape[1:] == (3, 32, 32))
        return graph

    monkeypatch.setattr(
        torch, "compile", lambda network: torchs_compile(network, backend=note_the_graph, dynamic=False)
    )
    # A job needs two variants of each network, so the first one uses up this limit.
    with torch._dynamo.config.patch(recompile_limit=2):
        train("-m", *custom(images, compile="true", batch_size="4,6", out_dir="sweep"))
    assert batch_sizes == {4, 6}


def test_nothing_depends_on_the_default_device(train, images, tmp_path, monkeypatch):
    """Each tensor that the package makes names its device."""
    package = str(Path(fogda_torch.__file__).parent)

    class RequireDevice(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            kwargs = kwargs or {}
            calling_file = sys._getframe(1).f_code.co_filename
            if function in _device_constructors() and package in calling_file:
                assert kwargs.get("device") is not None, function
            return function(*args, **kwargs)

    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path))
    with RequireDevice():
        train(*tiny(images, **MANY_FEATURES, metrics="proxy", metrics__samples=20, iterations=1))
    assert list(tmp_path.glob("runs/*/real.png"))


def test_a_training_step_reads_no_value_on_the_host(train, images, monkeypatch):
    training_step = GAN.training_step
    called = set()

    class NoteCalls(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            calling_file = Path(sys._getframe(1).f_code.co_filename)
            # Like Adam, the optimizers keep their counters on the host. tests/device holds them to no wait.
            if "optim" not in calling_file.parts:
                called.add(getattr(function, "__name__", ""))
            return function(*args, **(kwargs or {}))

    def watched_step(gan, batch):
        with NoteCalls():
            training_step(gan, batch)

    monkeypatch.setattr(GAN, "training_step", watched_step)
    train(*tiny(images, **MANY_FEATURES, schedule="cosine", iterations=6, metrics__every=6))
    assert "conv2d" in called
    assert not called & READS_ON_THE_HOST
