"""The loggers, by the name that `logger` gives. Unless told otherwise, each writes only into the run's folder."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote

from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch._common.installation import how_to_add
from fogda_torch.gan.internal import pl
from fogda_torch.runs._settings.schema import Settings

_PROJECT = "fogda-torch"
# What the optional loggers need. Each has an extra of its own name that installs it.
_PACKAGES = {"mlflow": ("mlflow", "sqlalchemy", "alembic"), "wandb": ("wandb",)}


def check_installed(name: str) -> None:
    """Refuse a logger whose packages are missing."""
    for package in _PACKAGES.get(name, ()):
        if not find_spec(package):
            raise InputError(f"logger={name} needs {package}; {how_to_add(name)}")


class _TensorBoard(pl.loggers.TensorBoardLogger):
    """Lightning's logger, but it takes the folder's name as it is, and leaves the settings to config.yaml."""

    @property
    def log_dir(self) -> str:
        return self.save_dir

    def save(self) -> None:
        pass


def _tensorboard(folder: Path, run_id: str, start: int) -> pl.loggers.Logger:
    # A killed run may have logged past its last checkpoint; TensorBoard then hides those steps.
    first_hidden = start + 1 if start > 0 else None
    return _TensorBoard(folder / "tensorboard", name="", version="", default_hp_metric=False, purge_step=first_hidden)


def _wandb(folder: Path, run_id: str, start: int) -> pl.loggers.Logger:
    """Weights & Biases, offline unless WANDB_MODE says otherwise."""
    is_offline = os.environ.get("WANDB_MODE", "offline") in ("offline", "dryrun")
    if is_offline:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    return pl.loggers.WandbLogger(
        name=folder.name,
        save_dir=folder,
        offline=is_offline,
        id=run_id,
        project=os.environ.get("WANDB_PROJECT", _PROJECT),
        resume=None if is_offline else "allow",
    )


def _mlflow(folder: Path, run_id: str, start: int) -> pl.loggers.Logger:
    """MLflow, with a database in the run's folder unless MLFLOW_TRACKING_URI names another store."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")  # before MLflow is imported
    folder_path = folder.absolute()
    database = (folder_path / "mlflow.db").as_posix()
    own_store = "sqlite:///" + quote(database, safe="/: ")
    store = os.environ.get("MLFLOW_TRACKING_URI", own_store)
    own_artifacts = (folder_path / "mlflow").as_uri()
    return pl.loggers.MLFlowLogger(
        experiment_name=_PROJECT,
        run_name=folder.name,
        tracking_uri=store,
        tags={"fogda_run": run_id},
        artifact_location=own_artifacts if store == own_store else None,
        run_id=_id_in_mlflow(store, run_id),
    )


def _id_in_mlflow(store: str, run_id: str) -> str | None:
    """MLflow's own id for a run that has logged to `store` before."""
    from mlflow import MlflowClient

    client = MlflowClient(store)
    experiment = client.get_experiment_by_name(_PROJECT)
    if experiment is None:
        return None
    found = client.search_runs([experiment.experiment_id], f"tags.fogda_run = '{run_id}'")
    return found[0].info.run_id if found else None


# Each is given the run's folder, its id, and the iteration that it starts from.
LOGGERS: dict[str, Callable[[Path, str, int], pl.loggers.Logger]] = {
    "tensorboard": _tensorboard,
    "wandb": _wandb,
    "mlflow": _mlflow,
}


def log_settings(logger: pl.loggers.Logger, settings: Settings) -> None:
    """Give a new run's settings to its logger. TensorBoard gets none: config.yaml lies beside its folder."""
    if settings.logger != "tensorboard":
        logger.log_hyperparams(settings.flat())


def log_image(logger: pl.loggers.Logger | None, tag: str, image: Tensor, iteration: int) -> None:
    """Log a uint8 image (3, H, W), for which Lightning has no common call.

    MLflow gets none: its artifacts would be a copy of samples/.
    """
    if isinstance(logger, pl.loggers.TensorBoardLogger):
        logger.experiment.add_image(tag, image, iteration)
    elif isinstance(logger, pl.loggers.WandbLogger):
        channels_last = image.permute(1, 2, 0).numpy()
        logger.log_image(tag, [channels_last], iteration)


def close(logger: pl.loggers.Logger | None) -> None:
    if isinstance(logger, pl.loggers.WandbLogger):
        # Lightning leaves the run open, and a sweep's next job would log into it.
        logger.experiment.finish()
