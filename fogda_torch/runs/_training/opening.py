"""The summary that a run prints before it starts."""

import shutil
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from fogda_torch._common.checks import FogdaWarning
from fogda_torch._common.devices import device_name, uses_tf32
from fogda_torch.data.internal import ImageSet, listed
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import pl
from fogda_torch.runs._settings import changes
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.checkpoints import expected_bytes

_TOO_LARGE_FOR_A_CPU = 2_000_000  # parameters of a generator that would take weeks there
_NOTICEABLE_SHARE = 0.01  # of the initial weights in an average
_TITLE_WIDTH = 11


def warn_if_too_large_for_cpu(generator: nn.Module, device: torch.device) -> None:
    size = _parameter_count(generator)
    if device.type == "cpu" and size > _TOO_LARGE_FOR_A_CPU:
        warnings.warn(
            f"a generator of {size:,} parameters is about to train on a CPU, which is very slow. If you meant "
            "a GPU, check that torch sees one; on SLURM, ask for it with --gres=gpu:1.",
            FogdaWarning,
            stacklevel=1,
        )


def opening_lines(
    settings: Settings,
    data: ImageSet,
    gan: GAN,
    trainer: pl.Trainer,
    folder: Path,
    record: dict[str, Any],
    set_aside: Path | None,
) -> list[str]:
    """A table of what is about to be trained, on what and where. A row with nothing to say is left out."""
    rows = {
        "Device:": _device_text(trainer.strategy.root_device, trainer.world_size),
        "Data:": _data_text(data, settings.data.size),
        "Splits:": data.notes.splits,
        "Left out:": ", ".join(data.notes.left_out),
        "Cache:": f"{data.file.parent} (safe to delete between runs)",
        "Networks:": _networks_text(settings, gan),
        "Optimizer:": _optimizer_text(settings),
        "Changed:": changes.summary(record["changes"]) or "",
        "Averages:": _averages_text(settings),
        "Branch of:": record["parent"]["checkpoint"] if record["parent"] else "",
        "Set aside:": f"what came after iteration {gan.iteration:,} is in {set_aside}" if set_aside else "",
        "Keeping:": _keeping_text(settings, gan, folder),
        "Folder:": f"{folder}, iterations {gan.iteration:,} to {settings.iterations:,}",
    }
    return [title.ljust(_TITLE_WIDTH) + text for title, text in rows.items() if text]


def _device_text(device: torch.device, ranks: int) -> str:
    noun = "ranks" if ranks > 1 else "rank"
    text = f"{device_name(device)}, {ranks} {noun}"
    if uses_tf32(device):
        text += "; float32 convolutions use TF32 in training, and not in scores"
    if device.type == "mps":
        text += "; it has no float64, so each iteration waits while the weights are averaged on the CPU"
    return text


def _data_text(data: ImageSet, size: int) -> str:
    ranges = " and ".join(f"{low:g} to {high:g}" for low, high in data.ranges.values())
    classes = f"{len(data.classes):,} classes ({listed(data.classes)})" if data.classes else "no labels"
    return f"{len(data.pixels):,} images of {size}x{size}, values {ranges}, {classes}"


def _networks_text(settings: Settings, gan: GAN) -> str:
    name = settings.model.name
    if settings.conditional:
        name = f"conditional {name}"
    return f"{name}, {_parameter_count(gan.generator):,} and {_parameter_count(gan.discriminator):,} parameters"


def _optimizer_text(settings: Settings) -> str:
    text = f"{settings.optimizer.name}, lr {settings.lr_g:g}"
    if settings.lr_d != settings.lr_g:
        text += f" and {settings.lr_d:g}"
    if settings.optimizer.player == "fogda":
        text += f", alpha {settings.alpha:g}, n {settings.n}"
    return f"{text}; {settings.loss.name} loss"


def _averages_text(settings: Settings) -> str:
    """Names the averages that will not have forgotten the random initial weights when the run ends."""
    remarks = []

    def consider(kind: str, setting: str, decay: float, updates: int) -> None:
        share = decay**updates
        if share > _NOTICEABLE_SHARE:
            remarks.append(f"{kind} will end with {share:.0%} of the initial weights, unless you lower {setting}")

    consider("ema", "ema_decay", settings.ema_decay, settings.iterations)
    if settings.optimizer.lookahead:
        slow_decay = settings.ema_decay if settings.ema_slow_decay is None else settings.ema_slow_decay
        lookahead_steps = settings.iterations // settings.optimizer.lookahead_k
        consider("ema_slow", "ema_slow_decay", slow_decay, lookahead_steps)
    return "; ".join(remarks)


def _keeping_text(settings: Settings, gan: GAN, folder: Path) -> str:
    """The disk space that `keep_every` will take from here on."""
    if settings.keep_every is None:
        return ""
    count = settings.iterations // settings.keep_every - gan.iteration // settings.keep_every
    each = expected_bytes(gan, settings)
    free = shutil.disk_usage(folder).free
    text = f"{count:,} checkpoints of about {_size(each)}, which take {_size(count * each)} of the {_size(free)} free"
    return text + ("; that will not fit, so raise keep_every" if count * each > free else "")


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.1f} MiB"


def _parameter_count(network: nn.Module) -> int:
    return sum(param.numel() for param in network.parameters())
