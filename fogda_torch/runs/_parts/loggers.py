"""The loggers, by the name that `logger` gives. Unless told otherwise, each writes only into the run's folder."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch.gan.internal import pl

_PROJECT = "fogda-torch"


def check_installed(name: str) -> None:
    needed = {"mlflow": ("mlflow", "sqlalchemy", "alembic"), "wandb": ("wandb",)}.get(name, ())
    for package in (package for package in needed if not find_spec(package)):
        raise InputError(f'logger={name} needs {package}; install it with: pip install ".[{name}]"')


class _TensorBoard(pl.loggers.TensorBoardLogger):
    """It takes the folder's name as it is, and leaves the settings to config.yaml."""

    @property
    def log_dir(self) -> str:
        return self.save_dir

    def save(self) -> None:
        pass


def _tensorboard(folder: Path, run_id: str, start: int) -> pl.loggers.Logger:
    # A killed run may have logged past its last checkpoint; TensorBoard then hides those steps.
    purge = start + 1 if start else None
    return _TensorBoard(folder / "tensorboard", name="", version="", default_hp_metric=False, purge_step=purge)


def _wandb(folder: Path, run_id: str, start: int) -> pl.loggers.Logger:
    offline = os.environ.get("WANDB_MODE", "offline") in ("offline", "dryrun")
    if offline:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    project = os.environ.get("WANDB_PROJECT", _PROJECT)
    return pl.loggers.WandbLogger(
        folder.name, folder, offline=offline, id=run_id, project=project, resume=None if offline else "allow"
    )


def _mlflow(folder: Path, run_id: str, start: int) -> pl.loggers.Logger:
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    from mlflow import MlflowClient

    own = f"sqlite:///{quote((folder / 'mlflow.db').absolute().as_posix(), safe='/: ')}"
    client = MlflowClient(store := os.environ.get("MLFLOW_TRACKING_URI", own))
    earlier: list[Any] = []
    if experiment := client.get_experiment_by_name(_PROJECT):
        earlier = client.search_runs([experiment.experiment_id], f"tags.fogda_run = '{run_id}'")
    return pl.loggers.MLFlowLogger(
        _PROJECT,
        folder.name,
        store,
        tags={"fogda_run": run_id},
        artifact_location=(folder / "mlflow").absolute().as_uri() if store == own else None,
        run_id=earlier[0].info.run_id if earlier else None,
    )


# Each is given the run's folder, its id, and the iteration that it starts from.
LOGGERS: dict[str, Callable[[Path, str, int], pl.loggers.Logger]] = {
    "tensorboard": _tensorboard,
    "wandb": _wandb,
    "mlflow": _mlflow,
}


def log_image(logger: pl.loggers.Logger | None, tag: str, image: Tensor, iteration: int) -> None:
    """Lightning has no common call for this. MLflow gets none: its artifacts would be a copy of samples/."""
    if isinstance(logger, pl.loggers.TensorBoardLogger):
        logger.experiment.add_image(tag, image, iteration)
    elif isinstance(logger, pl.loggers.WandbLogger):
        logger.log_image(tag, [image.permute(1, 2, 0).numpy()], iteration)


def close(logger: pl.loggers.Logger | None) -> None:
    if isinstance(logger, pl.loggers.WandbLogger):
        # Lightning leaves the run open, and a sweep's next job would log into it.
        logger.experiment.finish()
