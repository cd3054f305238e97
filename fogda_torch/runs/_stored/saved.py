"""A saved run: its checkpoint, and its generator as a plain module."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from fogda_torch._common.checks import InputError, one_of
from fogda_torch._common.devices import why_unusable
from fogda_torch._common.seeding import reseeded
from fogda_torch._disk.storage import load
from fogda_torch.gan.internal import Sampler, as_latent_dim, prepare
from fogda_torch.metrics.internal import Score, is_distance
from fogda_torch.runs._parts import models
from fogda_torch.runs._settings.migration import migrated_checkpoint
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.folder import RunFolder, check_format

CHECKPOINT_FORMAT = 3


def load_generator(
    run: str | os.PathLike[str],
    weights: str | None = None,
    *,
    checkpoint: str | None = None,
    device: str | torch.device = "cpu",
    trust_classes: bool = False,
) -> nn.Module:
    """A run's generator in eval mode, with batch-norm statistics that are right for its weights.

    `G(z)`, or `G(z, labels)` if it is conditional, gives images in the run's `sample_range`, by default [−1, 1],
    for z of shape (N, `G.latent_dim`). `G.class_names` is empty unless it is conditional.

    Args:
        run: a run's folder, or a checkpoint in it.
        weights: `last`, `last_z`, `uniform`, `ema` or `ema_slow`; by default the kind with the best latest score.
        checkpoint: `last` or `best`, if `run` is a folder.
        trust_classes: import the classes that a run with `model=custom` names. That runs their code.
    """
    saved = SavedRun(Path(run).expanduser(), checkpoint, device)
    saved.check_trust(trust_classes, "pass trust_classes=True")
    return saved.generator(weights or saved.best_kind())


def read_checkpoint(path: Path) -> dict[str, Any]:
    content = load(path, fix="use the run's other checkpoint, or restore this one from a copy")
    check_format(path, content, CHECKPOINT_FORMAT)
    return migrated_checkpoint(content)


def _usable(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"the device {name} is not available here; try cpu") from None
    fault = why_unusable(device)
    if fault:
        raise InputError(f"{fault}. The device cpu is always available.")
    return torch.empty(0, device=device).device  # with its number


class SavedRun:
    """One checkpoint of a run.

    Args:
        path: a run's folder or a checkpoint file.
        which: `last` or `best`, if `path` is a folder.
        device: by default CUDA if there is one.
    """

    def __init__(self, path: Path, which: str | None = None, device: str | torch.device | None = None) -> None:
        self.folder = RunFolder(path.resolve().parent.parent if path.is_file() else path)
        if not path.is_file():
            self.folder.read_record()
            path = self.folder.checkpoint_file(one_of("checkpoint", which or "last", ("last", "best")))
        elif which not in (None, path.stem):
            warnings.warn(f"the checkpoint {which} is ignored, since the file {path} is named", stacklevel=1)
        self.content = read_checkpoint(path)
        self.settings = Settings.parse(self.content["settings"])
        self.iteration: int = self.content["iteration"]
        self.kinds = list(self.content["weights"])
        self.classes: list[str] = self.content["classes"]
        self.sampler = Sampler(
            as_latent_dim("model.latent_dim", self.settings.model.latent_dim),
            self.content["labels"],
            self.settings.seed,
            self.content["generator_batch"],
            self.settings.black_and_white,
        )
        self._trusted = self.settings.model.name != "custom"
        self.device = _usable(device or ("cuda" if torch.cuda.is_available() else "cpu"))

    def check_trust(self, granted: bool, how: str) -> None:
        """A run's files may come from anyone, and importing what they name runs its code."""
        if not (granted or self._trusted):
            names = " and ".join(self.settings.model.classes.values())
            raise InputError(f"this run's networks are {names}, and importing them runs their code; to allow it, {how}")
        self._trusted = True

    def best_kind(self) -> str:
        """The kind of weights with the best latest score, or `last` if there are no scores yet."""
        scores = [Score(*row) for row in self.content["scores"] if is_distance(row[2])]
        return min(scores, key=lambda s: (-s.iteration, s.value)).weights if scores else "last"

    def check_kind(self, kind: str) -> None:
        if kind not in self.kinds:
            raise InputError(f"this run has no {kind} weights; choose from {', '.join(self.kinds)}")

    def generator(self, kind: str) -> nn.Module:
        self.check_trust(False, "say so")
        self.check_kind(kind)
        settings = self.settings
        with reseeded(settings.seed), torch.no_grad():
            generator = models.build(settings, "generator", len(self.classes))
            if any(map(nn.parameter.is_lazy, generator.state_dict().values())):
                generator.load_state_dict(self.content["generator"])
        models.load_weights(generator, self.content["generator"], "the saved generator", "use the class as it was then")
        weights = self.content["weights"][kind]
        prepare(generator.to(self.device), kind, weights, self.sampler.calibration_inputs(), settings.seed)
        vars(generator).setdefault("latent_dim", self.sampler.latent_dim)
        vars(generator)["class_names"] = list(self.classes)
        return generator
