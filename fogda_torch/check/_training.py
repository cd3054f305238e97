"""A few small iterations against the CPU, and a save and a resume."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fogda_torch._common.devices import full_float32
from fogda_torch._common.seeding import CPU, reseeded
from fogda_torch.check._results import Finding, within
from fogda_torch.data.internal import Batches, as_tensor
from fogda_torch.gan import GAN, Discriminator, Generator
from fogda_torch.optim import FOGDAVI
from fogda_torch.runs.internal import RunFolder, Settings, build_trainer, read_checkpoint, train

_ITERATIONS = 2
_D_STEPS = 2
_BATCH_SIZE = 8
_WIDTH = 8
_ITERATIONS_LIMIT = 1e-2
_RESUME_LIMIT = 1e-2


def on_device(settings: Settings, device: torch.device) -> Settings:
    """The settings for this one device, with no time limit or profiler."""
    changes: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "num_nodes": 1,
        "sync_batchnorm": False,
        "max_time": None,
        "profiler": None,
        "enable_progress_bar": False,
    }
    return settings.changed({f"trainer.{key}": value for key, value in changes.items()})


def random_images(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 256, (count, size, size, 3), dtype=np.uint8)


def iterations(defaults: Settings, device: torch.device) -> Finding:
    """The paper's networks, narrow. In float64 the CPU runs other kernels, so this also checks the CPU's float32."""
    with full_float32(device):
        found = _moves(defaults, device, torch.float32)
    expected = _moves(defaults, CPU, torch.float64)
    errors = [((ours - theirs).norm() / theirs.norm()).item() for ours, theirs in zip(found, expected)]
    what = f"the ResNets' moves in {_ITERATIONS} iterations differ from the CPU's in float64"
    return within(float(np.max(errors)), _ITERATIONS_LIMIT, what)


def _moves(defaults: Settings, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """How far each player moves. The steps are SGD's, since Adam would turn a gradient's rounding into a whole step."""

    def weights() -> list[Tensor]:
        players = (gan.generator, gan.discriminator)
        return [torch.cat([p.detach().cpu().double().flatten() for p in player.parameters()]) for player in players]

    with reseeded(0), CPU:
        gan = GAN(
            Generator(_WIDTH),
            Discriminator(_WIDTH),
            optimizer=lambda params: FOGDAVI(torch.optim.SGD(params, lr=1e-2), n=1),
            d_steps=_D_STEPS,
            seed=0,
        ).to(dtype)
    images = as_tensor(random_images(4 * _BATCH_SIZE, 32))
    batches = [x.to(dtype) for (x,) in Batches(images, None, _BATCH_SIZE, 0, range(_ITERATIONS * _D_STEPS))]
    start = weights()
    settings = on_device(defaults, device).changed({"iterations": _ITERATIONS})
    build_trainer(settings, in_sweep=False).fit(gan, iter(batches))
    return [after - before for after, before in zip(weights(), start)]


def resume(defaults: Settings, device: torch.device) -> Finding:
    """A whole run, and one that is saved half way and resumed, in a temporary folder."""
    with tempfile.TemporaryDirectory() as scratch, _own_cache(scratch), _determinism_restored():
        folder = Path(scratch)
        np.save(folder / "images.npy", random_images(4 * _BATCH_SIZE, 32))
        small = {
            "data.name": "images",
            "data.path": str(folder / "images.npy"),
            "model.name": "dcgan",
            "model.g_width": _WIDTH // 2,
            "model.d_width": _WIDTH // 2,
            "metrics.name": "none",
            "optimizer.lookahead": True,
            "optimizer.lookahead_k": 3,
            "batch_size": _BATCH_SIZE,
            "d_steps": _D_STEPS,
            "trainer.benchmark": False,
            "trainer.deterministic": "warn",
        }

        def run(name: str, end: int, resumes: bool = False) -> Tensor:
            settings = on_device(defaults, device).changed(small | {"iterations": end})
            outcome = train(settings, RunFolder(folder / name), resumes, in_sweep=False, say=lambda line: None)
            if outcome.cause is not None:
                raise KeyboardInterrupt if outcome.status == "stopped" else outcome.cause
            saved = read_checkpoint(RunFolder(folder / name).checkpoint_file())["weights"]
            return torch.cat([value.double().flatten() for kind in saved.values() for value in kind.values()])

        half = run("broken", _ITERATIONS)
        resumed = run("broken", 2 * _ITERATIONS, resumes=True)
        whole = run("whole", 2 * _ITERATIONS)
    error = ((resumed - whole).norm() / (whole - half).norm()).item()
    return within(error, 0 if device.type == "cpu" else _RESUME_LIMIT, "a resumed run differs from an unbroken one")


@contextmanager
def _own_cache(folder: str) -> Iterator[None]:
    before = os.environ.get("FOGDA_CACHE", "")
    os.environ["FOGDA_CACHE"] = os.path.join(folder, "cache")
    try:
        yield
    finally:
        os.environ["FOGDA_CACHE"] = before


@contextmanager
def _determinism_restored() -> Iterator[None]:
    """Lightning switches it on for the whole process, where it would slow the timings."""
    before = torch.get_deterministic_debug_mode()
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(before)
