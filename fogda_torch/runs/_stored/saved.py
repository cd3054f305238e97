"""A saved run: its checkpoint, and its generator as a plain module."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import nn

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.devices import why_unusable
from fogda_torch._common.seeding import reseeded
from fogda_torch._disk.storage import load
from fogda_torch.gan.internal import Sampler, as_latent_dim, make_snapshot
from fogda_torch.metrics.internal import Score, is_distance
from fogda_torch.runs._parts import models
from fogda_torch.runs._settings.migration import migrated_checkpoint
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.folder import RunFolder, check_format

CHECKPOINT_FORMAT = 4

if TYPE_CHECKING:

    class LoadedGenerator(nn.Module):
        """Tells type checkers of two attributes. The generator itself has the class that it was trained with."""

        latent_dim: int | tuple[int, ...]
        class_names: list[str]

else:
    LoadedGenerator = nn.Module


def load_generator(
    run: str | os.PathLike[str],
    weights: str | None = None,
    *,
    checkpoint: str | int | None = None,
    device: str | torch.device = "cpu",
    trust_classes: bool = False,
) -> LoadedGenerator:
    """Load the generator of a run of `train.py`, ready for sampling.

    The batch-norm statistics that a checkpoint stores are those of training, and are wrong for averaged weights.
    This function recomputes them for the weights that you choose.

    Args:
        run: a run's folder, or a checkpoint file in it.
        weights: the kind of weights: `last`, those of the last step; `last_z`, the iterate z of `FOGDAVI` or
            `OptimisticAdam`; `uniform`, the mean over all iterations; `ema`, their exponential moving average; or
            `ema_slow`, that of lookahead's slow weights. By default it is the kind with the best latest score, and
            `last` if the run has no scores.
        checkpoint: `last`, which is the default; `best`; or the iteration of one that `keep_every` has kept. If `run`
            names another file, that is loaded, with a warning.
        device: where the generator is put.
        trust_classes: allow the import of the classes that a run with `model=custom` names. That runs their code.

    Returns:
        A plain `torch.nn.Module` in eval mode, with frozen parameters, which `torch.export` takes.
            `G(z)`, or `G(z, labels)` if it is conditional,
            gives images in the run's `sample_range`, by default [−1, 1]. `G.latent_dim` is the length
            of one latent in z, or its shape. `G.class_names` lists the classes in the order of their labels, and is
            empty unless the generator is conditional. `LoadedGenerator` only tells type checkers of these two.

    Raises:
        ValueError: if `run` is not a run, or its files are damaged or from a newer release; if it has no such
            weights or checkpoint; if the device cannot be used; or if the run names classes that are not trusted,
            cannot be imported, or no longer match its weights.

    Examples:
        `python train.py experiment=demo out_dir=runs/demo` makes a run to load. This example takes a tiny one that
        comes with the repository.

        >>> from pathlib import Path
        >>> import fogda_torch
        >>> from fogda_torch.runs import load_generator
        >>> repository = Path(fogda_torch.__file__).parents[1]
        >>> G = load_generator(repository / "tests/stored/format-3/runs/recipes", weights="ema")
        >>> G.class_names
        ['0', '1']
        >>> z = torch.randn(4, G.latent_dim)
        >>> labels = torch.tensor([0, 0, 1, 1])
        >>> G(z, labels).shape
        torch.Size([4, 3, 32, 32])
    """
    saved = SavedRun(Path(run).expanduser(), checkpoint, device)
    saved.check_trust(trust_classes, "pass trust_classes=True")
    return saved.generator(weights or saved.best_kind())


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The content of a checkpoint file, with the keys of the newest format."""
    try:
        content = load(path, fix="")
    except InputError as error:
        problem = "is damaged, or holds more than tensors and plain values" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}; {_recovery_advice(path)}") from error
    check_format(path, content, CHECKPOINT_FORMAT)
    return migrated_checkpoint(content)


def readable_checkpoint(path: Path) -> dict[str, Any] | None:
    """As `read_checkpoint`, but `None` for a file that is missing, damaged or of a later release."""
    try:
        content = load(path, fix="")
        check_format(path, content, CHECKPOINT_FORMAT)
    except InputError:
        return None
    return migrated_checkpoint(content)


def _recovery_advice(bad: Path) -> str:
    """Name the newest good checkpoint beside one that cannot be read."""
    folder = RunFolder.around(bad)
    # Of the kept ones, only the newest that is good has to be read.
    kinds = [[folder.checkpoint_file("last")], reversed(folder.kept_checkpoints().values())]
    good = {}
    for files in [*kinds, [folder.checkpoint_file("best")]]:
        for file in files:
            content = readable_checkpoint(file)
            if content is not None:
                good[file] = content["iteration"]
                break
    if not good:
        return "restore it from a copy"
    newest = max(good, key=good.__getitem__)
    return f"use the newest good checkpoint instead, from iteration {good[newest]}: {newest}"


class SavedRun:
    """One checkpoint of a run, opened for sampling or scoring.

    Args:
        path: a run's folder or a checkpoint file.
        which: `last`, `best` or the iteration of a kept checkpoint, if `path` is a folder.
        device: by default CUDA if there is one.

    Attributes:
        content: all that the checkpoint holds.
        kinds: the kinds of weights in it, such as `last` and `ema`.
        class_names: the names of the classes that the generator is conditioned on.
        sampler: gives the generator its inputs as training did.
    """

    def __init__(self, path: Path, which: str | int | None = None, device: str | torch.device | None = None) -> None:
        self.folder, file = _locate_checkpoint(path, which)
        self.content = read_checkpoint(file)
        self.settings = Settings.parse(self.content["settings"])
        self.iteration: int = self.content["iteration"]
        self.kinds = list(self.content["weights"])
        self.class_names: list[str] = self.content["classes"]
        self.sampler = Sampler(
            latent_dim=as_latent_dim("model.latent_dim", self.settings.model.latent_dim),
            labels=self.content["labels"],
            seed=self.settings.seed,
            batch_size=self.content["generator_batch"],
            sample_range=self.settings.black_and_white,
        )
        self._trusted = self.settings.model.name != "custom"
        if not device:
            device = "cuda" if torch.cuda.is_available() else "cpu"
        self.device = _usable_device(device)

    def check_trust(self, granted: bool, how: str) -> None:
        """Refuse a run that names a user's classes, unless trust is `granted` now or was before.

        A run's files may come from anyone, and importing what they name runs its code. `how` tells the user the way
        to grant it.
        """
        if not (granted or self._trusted):
            names = " and ".join(self.settings.model.targets.values())
            raise InputError(f"this run's networks are {names}, and importing them runs their code; to allow it, {how}")
        self._trusted = True

    def best_kind(self) -> str:
        """The kind of weights with the best latest score, or `last` if there are no scores yet."""
        scores = [Score(*row) for row in self.content["scores"]]
        distances = [score for score in scores if is_distance(score.metric)]
        if not distances:
            return "last"
        last_scored = max(score.iteration for score in distances)
        latest = [score for score in distances if score.iteration == last_scored]
        return min(latest, key=lambda score: score.value).weights

    def check_kind(self, kind: str) -> None:
        """Refuse a kind of weights that the checkpoint does not hold."""
        if kind not in self.kinds:
            raise InputError(f"this run has no {kind} weights; choose from {', '.join(self.kinds)}")

    def generator(self, kind: str) -> LoadedGenerator:
        """A new generator in eval mode, with this kind of weights and batch-norm statistics recomputed for them."""
        self.check_trust(granted=False, how="say so")
        self.check_kind(kind)
        generator = self._generator_as_trained().to(self.device)
        make_snapshot(
            generator, kind, self.content["weights"][kind], self.sampler.calibration_inputs(), self.settings.seed
        )
        vars(generator).setdefault("latent_dim", self.sampler.latent_dim)
        vars(generator)["class_names"] = list(self.class_names)
        return cast(LoadedGenerator, generator)

    def _generator_as_trained(self) -> nn.Module:
        state = self.content["generator"]
        with reseeded(self.settings.seed), torch.no_grad():
            generator = models.build(self.settings, "generator", len(self.class_names))
            # Lazy layers have no shapes to compare until a first load has given them some.
            if any(nn.parameter.is_lazy(value) for value in generator.state_dict().values()):
                generator.load_state_dict(state)
        models.load_weights(generator, state, "the saved generator", "use the class as it was then")
        return generator


def _locate_checkpoint(path: Path, which: str | int | None) -> tuple[RunFolder, Path]:
    """The run's folder and the checkpoint file, from a `path` that is either of them."""
    if str(which).isdecimal():
        which = int(str(which))
    elif which not in (None, "last", "best"):
        raise InputError(f"checkpoint must be last, best or the iteration of a kept checkpoint; got {which!r}")

    if path.is_file():
        folder = RunFolder.around(path)
        if which is not None and folder.checkpoint_file(which).name != path.name:
            warnings.warn(
                f"the checkpoint {which} is ignored, since the file {path} is named", FogdaWarning, stacklevel=1
            )
        return folder, path

    folder = RunFolder(path)
    folder.read_record()  # raises if the folder is not a run
    return folder, folder.existing_checkpoint("last" if which is None else which)


def _usable_device(name: str | torch.device) -> torch.device:
    """The device with its index, such as cuda:0 for `cuda`. One that cannot compute is refused."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"the device {name} is not available here; try cpu") from None
    problem = why_unusable(device)
    if problem:
        raise InputError(f"{problem}. The device cpu is always available.")
    return torch.empty(0, device=device).device
