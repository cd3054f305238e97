"""Scores of a saved run, as `fogda evaluate` gives them."""

import warnings
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch._common.memory import blaming
from fogda_torch.runs._parts.materials import Materials
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.saved import SavedRun

_WITHOUT_INCEPTION = "give --inception-weights a copy of {file}, or use --metrics efficientnet, which is another score"


def evaluate(
    saved: SavedRun, kinds: list[str] | None, changes: dict[str, Any], statistics: Path | None
) -> dict[str, Any]:
    """Score the checkpoint as training does. `changes` replaces settings, by dotted key."""
    settings = _settings(saved.settings, changes, statistics)
    kinds = kinds or [kind for kind in saved.kinds if kind != "last_z" or settings.metrics.last_iterate]
    for kind in kinds:
        saved.check_kind(kind)
    materials = Materials(settings, saved.device, saved.folder.proxy_file, _WITHOUT_INCEPTION)
    scorer = materials.scorer(statistics)
    if statistics is None and materials.data.notes.splits:
        warnings.warn(
            materials.data.notes.splits.replace("data.path", "--data").replace("trained on and ", ""), stacklevel=1
        )
    as_trained = statistics is None and "data.path" not in changes and saved.folder.record_file.exists()
    if as_trained and materials.data.fingerprint != saved.folder.read_record()["data"]:
        warnings.warn(f"the images in {settings.data.path} are no longer those of the run", stacklevel=1)
    count = settings.metrics.samples
    with blaming("--samples"):
        scores = {kind: scorer.score_generator(saved.generator(kind), saved.sampler, count) for kind in kinds}
    return {"iteration": saved.iteration, "scorer": scorer.identity(count), "scores": scores}


def _settings(run: Settings, changes: dict[str, Any], statistics: Path | None) -> Settings:
    """Every option is applied, or named."""
    changes = dict(changes)
    if "metrics.weights" in changes and changes.setdefault("metrics.name", "inception") != "inception":
        raise InputError(f"--inception-weights would be ignored with --metrics {changes['metrics.name']}; drop one")
    if changes.get("metrics.name", run.metrics.name) == "none":
        raise InputError("the run was trained with metrics=none; choose --metrics inception, efficientnet or proxy")
    if "data.path" in changes and not (run.data.name == "cifar10" and _is_cifar10(changes["data.path"])):
        changes["data.name"] = "images"
    if statistics is not None:
        if "metrics.extra" in changes:
            raise InputError("--extra needs the real images' features, which --stats lacks; drop one")
        if run.metrics.extra:
            warnings.warn(f"--stats gives no features, so {' and '.join(run.metrics.extra)} are left out", stacklevel=1)
        if "data.path" in changes:
            warnings.warn("--stats takes the place of the images of --data", stacklevel=1)
        changes["metrics.extra"] = []
    return run.changed(changes)


def _is_cifar10(source: str) -> bool:
    inside = ("data_batch_1", "cifar-10-batches-py", "cifar-10-python.tar.gz")
    return (
        "://" in source or "cifar-10-python" in Path(source).name or any(Path(source, name).exists() for name in inside)
    )
