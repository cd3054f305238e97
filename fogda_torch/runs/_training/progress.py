"""What a run says: its opening lines, and a bar that counts iterations where Lightning's counts batches."""

import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from fogda_torch._common.devices import device_name, uses_tf32
from fogda_torch.data.internal import ImageSet, listed
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import as_gan, pl
from fogda_torch.runs._settings.schema import Settings

_LARGE = 2_000_000  # parameters of a generator that would take weeks on a CPU
_NOTICEABLE_SHARE = 0.01


def _device_line(device: torch.device, ranks: int) -> str:
    line = f"{device_name(device)}, {ranks} rank{'s' * (ranks > 1)}"
    if uses_tf32(device):
        line += "; float32 convolutions use TF32 in training, and not in scores"
    if device.type == "mps":
        line += "; it has no float64, so each iteration waits while the weights are averaged on the CPU"
    return line


def _averages_line(settings: Settings) -> str:
    """Names the averages that will not have forgotten the random initial weights when the run ends."""
    kept = {("ema", "ema_decay"): settings.ema_decay**settings.iterations}
    if settings.optimizer.lookahead:
        slow_decay = settings.ema_decay if settings.ema_slow_decay is None else settings.ema_slow_decay
        kept["ema_slow", "ema_slow_decay"] = slow_decay ** (settings.iterations // settings.optimizer.lookahead_k)
    return "; ".join(
        f"{kind} will end with {share:.0%} of the initial weights, unless you lower {key}"
        for (kind, key), share in kept.items()
        if share > _NOTICEABLE_SHARE
    )


def opening_lines(settings: Settings, data: ImageSet, gan: GAN, trainer: pl.Trainer, folder: Path) -> list[str]:
    sizes = [sum(param.numel() for param in net.parameters()) for net in (gan.generator, gan.discriminator)]
    device, ranks, size = trainer.strategy.root_device, trainer.world_size, settings.data.size
    if device.type == "cpu" and sizes[0] > _LARGE:
        warnings.warn(
            f"a generator of {sizes[0]:,} parameters is about to train on a CPU, which is very slow. If you meant "
            "a GPU, check that torch sees one; on SLURM, ask for it with --gres=gpu:1.",
            stacklevel=1,
        )
    ranges = " and ".join(f"{low:g} to {high:g}" for low, high in data.ranges.values())
    classes = f"{len(data.classes):,} classes ({listed(data.classes)})" if data.classes else "no labels"
    rates = f"lr {settings.lr_g:g}" + (f" and {settings.lr_d:g}" if settings.lr_d != settings.lr_g else "")
    fogda = f", alpha {settings.alpha:g}, n {settings.n}" if settings.optimizer.player == "fogda" else ""
    model = f"{'conditional ' * settings.conditional}{settings.model.name}"
    lines = {
        "Device": _device_line(device, ranks),
        "Data": f"{len(data.pixels):,} images of {size}x{size}, values {ranges}, {classes}",
        "Splits": data.notes.splits,
        "Left out": ", ".join(data.notes.left_out),
        "Cache": f"{data.file.parent} (safe to delete between runs)",
        "Networks": f"{model}, {sizes[0]:,} and {sizes[1]:,} parameters",
        "Optimizer": f"{settings.optimizer.name}, {rates}{fogda}; {settings.loss.name} loss",
        "Averages": _averages_line(settings),
        "Folder": f"{folder}, iterations {gan.iteration:,} to {settings.iterations:,}",
    }
    return [f"{f'{title}:':<11}{text}" for title, text in lines.items() if text]


class Progress(pl.Callback):
    def __init__(self, total: int) -> None:
        self._total = total
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar = tqdm(
            initial=as_gan(pl_module, self).iteration,
            mininterval=0.5 if sys.stderr.isatty() else 60,
            maxinterval=60,
            smoothing=0,
            dynamic_ncols=True,
            total=self._total,
        )

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any) -> None:
        if self._bar is not None and as_gan(pl_module, self).between_iterations:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
