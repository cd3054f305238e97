"""The loggers, by the name that `logger` gives. Unless told otherwise, each writes only into the run's folder."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

from torch import Tensor

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.installation import how_to_add
from fogda_torch.gan.internal import pl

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
    # A run that was killed or has gone back has logged past its checkpoint, and TensorBoard then hides those steps.
    # A new run marks its start too, since TensorBoard takes only the second such mark for a restart.
    first_hidden = start + 1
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


class RunLogger(pl.loggers.Logger):
    """A run's logger. One that fails, as on a deleted folder or a full disk, is dropped, and training goes on."""

    def __init__(self, logger: pl.loggers.Logger) -> None:
        super().__init__()
        # This opens it. A failure at the start, such as a refused login, is an error.
        _ = logger.experiment  # type: ignore[attr-defined]
        self._logger = logger
        self._has_failed = False

    @property
    def name(self) -> str:
        return _PROJECT

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str | None:
        return self._logger.save_dir

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        # TensorBoard gets none: config.yaml lies beside its folder.
        if not isinstance(self._logger, pl.loggers.TensorBoardLogger):
            self._try(lambda: self._logger.log_hyperparams(params))

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._try(lambda: self._logger.log_metrics(dict(metrics), step))

    def log_image(self, tag: str, image: Tensor, iteration: int) -> None:
        """Log a uint8 image (3, H, W). MLflow gets none: its artifacts would be a copy of samples/."""
        logger = self._logger
        if isinstance(logger, pl.loggers.TensorBoardLogger):
            self._try(lambda: logger.experiment.add_image(tag, image, iteration))
        elif isinstance(logger, pl.loggers.WandbLogger):
            self._try(lambda: logger.log_image(tag, [image.permute(1, 2, 0).numpy()], iteration))

    def finalize(self, status: str) -> None:
        self._try(lambda: self._logger.finalize(status))

    def close(self) -> None:
        if isinstance(self._logger, pl.loggers.WandbLogger):
            # Lightning leaves the run open, and a sweep's next job would log into it.
            with suppress(Exception):
                self._logger.experiment.finish()

    def _try(self, call: Callable[[], object]) -> None:
        if self._has_failed:
            return
        try:
            call()
        except Exception as error:  # a disk, a database or a server can fail in many ways
            self._has_failed = True
            warnings.warn(
                f"the logger has failed ({type(error).__name__}: {error}), so the run continues without it. Its scores "
                "are still written to metrics.csv, and it logs again when it is resumed.",
                FogdaWarning,
                stacklevel=1,
            )


@contextmanager
def opened(name: str, folder: Path, run_id: str, start: int) -> Iterator[RunLogger]:
    """The logger of this name, for a run in `folder` that starts from the iteration `start`."""
    usual_hook = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard writes in a thread, which would print a traceback. The next call raises its error again.
        if not type(failure.thread).__module__.startswith("tensorboard."):
            usual_hook(failure)

    logger = RunLogger(LOGGERS[name](folder, run_id, start))
    threading.excepthook = hook
    try:
        yield logger
    finally:
        threading.excepthook = usual_hook
        logger.close()
