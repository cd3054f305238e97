"""Scores of a saved run, as `fogda evaluate` gives them."""

import warnings
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.memory import explaining_out_of_memory
from fogda_torch.metrics.internal import DOWNLOADED, EXTRACTORS
from fogda_torch.runs._parts.data_and_scorer import DataAndScorer
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.saved import SavedRun

_WITHOUT_WEIGHTS = "give {option} a copy of {{file}}, or use --metrics efficientnet, which is another metric"
# A folder that holds one of these is a copy of CIFAR-10.
_CIFAR10_FILES = ("data_batch_1", "cifar-10-batches-py", "cifar-10-python.tar.gz")


def evaluate(
    saved: SavedRun, kinds: list[str] | None, changes: dict[str, Any], statistics: Path | None
) -> dict[str, Any]:
    """Score a checkpoint as training does.

    Args:
        saved: the run, at that checkpoint.
        kinds: the kinds of weights to score; by default those that training scores.
        changes: settings that replace the run's, by their dotted keys.
        statistics: a file of published statistics, to compare with in place of the run's images.

    Returns:
        The `iteration`, the identity of the `scorer`, and the `scores` of each kind.
    """
    settings = _changed_settings(saved.settings, changes, statistics)
    kinds = kinds or _usual_kinds(saved, settings)
    for kind in kinds:
        saved.check_kind(kind)

    option = "--inception-weights" if settings.metrics.name == "inception" else "--dinov2-weights"
    loaded = DataAndScorer(settings, saved.device, saved.folder.proxy_file, _WITHOUT_WEIGHTS.format(option=option))
    scorer = loaded.scorer(statistics)
    if statistics is None:
        _warn_of_mixed_splits(loaded)
        if "data.path" not in changes:
            _warn_of_changed_images(saved, settings, loaded)

    count = settings.metrics.samples
    scores = {}
    with explaining_out_of_memory("--samples"):
        for kind in kinds:
            scores[kind] = scorer.score_generator(saved.generator(kind), saved.sampler, count)
    return {"iteration": saved.iteration, "scorer": scorer.identity(count), "scores": scores}


def _usual_kinds(saved: SavedRun, settings: Settings) -> list[str]:
    if settings.metrics.last_iterate:
        return list(saved.kinds)
    return [kind for kind in saved.kinds if kind != "last_z"]


def _warn_of_mixed_splits(loaded: DataAndScorer) -> None:
    splits = loaded.data.notes.mixed_splits
    if splits is not None:
        warnings.warn(splits.described(use="scored against", path_option="--data"), FogdaWarning, stacklevel=1)


def _warn_of_changed_images(saved: SavedRun, settings: Settings, loaded: DataAndScorer) -> None:
    if not saved.folder.record_file.exists():
        return
    if loaded.data.fingerprint != saved.folder.read_record()["data"]:
        warnings.warn(f"the images in {settings.data.path} are no longer those of the run", FogdaWarning, stacklevel=1)


def _changed_settings(run: Settings, changes: dict[str, Any], statistics: Path | None) -> Settings:
    """The run's settings with the changes, and with what follows from them. An option that cannot apply is named."""
    changes = dict(changes)
    name = changes.get("metrics.name", run.metrics.name)
    if name == "none":
        raise InputError(f"the run was trained with metrics=none; choose --metrics from {', '.join(EXTRACTORS)}")
    # The run's `metrics.weights` are those of its own extractor. If that has none, they are Inception's.
    owner = run.metrics.name if run.metrics.name in DOWNLOADED else "inception"
    if name != owner:
        changes.setdefault("metrics.weights", None)

    if "data.path" in changes:
        stays_cifar10 = run.data.name == "cifar10" and _is_cifar10(changes["data.path"])
        if not stays_cifar10:
            changes["data.name"] = "images"

    if statistics is not None:
        _check_options_beside_statistics(run, changes)
        changes["metrics.extra"] = []
    return run.changed(changes)


def _check_options_beside_statistics(run: Settings, changes: dict[str, Any]) -> None:
    if "metrics.extra" in changes:
        raise InputError("--extra needs the real images' features, which --stats lacks; leave out one of the two")
    if "metrics.real_samples" in changes:
        raise InputError("--real-samples takes a subset of the real images, which --stats replaces; use only one")
    if run.metrics.extra:
        warnings.warn(
            f"--stats gives no features, so {' and '.join(run.metrics.extra)} are left out", FogdaWarning, stacklevel=1
        )
    if "data.path" in changes:
        warnings.warn("the images of --data are not used, since --stats replaces them", FogdaWarning, stacklevel=1)


def _is_cifar10(source: str) -> bool:
    """Whether the path or URL is meant as a copy of CIFAR-10. Only that source takes a URL."""
    if "://" in source or "cifar-10-python" in Path(source).name:
        return True
    return any(Path(source, name).exists() for name in _CIFAR10_FILES)
