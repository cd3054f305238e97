"""Finding the runs below the folders that a user names."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._disk.walking import walk
from fogda_torch.metrics.internal import Score, best_scores
from fogda_torch.runs.internal import SET_ASIDE, RunFolder

_RECORD = "run.json"
_PASSED_OVER = ("wandb", "mlflow", SET_ASIDE)  # what a run has set aside is reported only if it is named

Curve = dict[int, float]  # a score by iteration


@dataclass
class ReportedRun:
    """What a report needs of one run: its `run.json` and its `metrics.csv`."""

    path: Path
    record: dict[str, Any]
    scores: list[Score]

    @property
    def seed(self) -> int:
        return self.record["settings"]["seed"]

    @property
    def data(self) -> str:
        data = self.record["settings"]["data"]
        source = data["path"] if data["name"] == "images" else data["name"]
        return f"{source}, {data['size']} px"

    @property
    def finished(self) -> bool:
        return self.record["status"] == "finished"

    @property
    def diverged(self) -> bool:
        return self.record["status"] == "diverged"

    @cached_property
    def seconds(self) -> dict[int, float]:
        """The training time by iteration. It is empty for a run from before that was recorded."""
        return dict(self.record["seconds"] or [])

    @cached_property
    def bests(self) -> dict[tuple[str, str], Score]:
        """The best score of each (weights, metric)."""
        return best_scores(self.scores)

    @cached_property
    def _curves(self) -> dict[tuple[str, str], Curve]:
        curves: dict[tuple[str, str], Curve] = {}
        for score in self.scores:
            curves.setdefault((score.weights, score.metric), {})[score.iteration] = score.value
        return curves

    def curve(self, weights: str, metric: str) -> Curve:
        """In the order of the iterations. It is empty if the run has no such scores."""
        return self._curves.get((weights, metric), {})

    def final(self, weights: str, metric: str) -> float | None:
        """The score at the end, if the run has finished and has one."""
        return self.curve(weights, metric).get(self.record["iteration"]) if self.finished else None


def find_runs(paths: list[Path]) -> list[ReportedRun]:
    """Every run in or below `paths`, each once."""
    runs: dict[Path, ReportedRun] = {}
    for path in paths:
        found = _run_folders_in(path)
        if not found:
            raise InputError(f"there are no runs in {path}; name a run's folder or a sweep's")
        # By length first, so that job 10 follows job 9.
        for place in sorted(found, key=lambda place: (len(str(place)), place)):
            if place.resolve() not in runs:
                folder = RunFolder(place)
                runs[place.resolve()] = ReportedRun(place, folder.read_record(), folder.read_scores())
    return [*runs.values(), *(attempt for run in runs.values() for attempt in _diverged_attempts(run))]


def _diverged_attempts(run: ReportedRun) -> list[ReportedRun]:
    """The run as it was each time that it diverged and then went on with other settings."""
    untrained = [score for score in run.scores if score.iteration == 0]
    records = [run.record | then | {"status": "diverged", "seconds": None} for then in run.record["divergences"]]
    return [ReportedRun(run.path, record, untrained) for record in records]


def _run_folders_in(path: Path) -> list[Path]:
    """Links are followed, since people gather runs by them."""
    if path.is_file():
        return [path.parent] if path.name == _RECORD else []

    found = []
    for folder, children, files in walk(path, on_error=_warn_of_unread):
        if _RECORD in files:
            found.append(folder)
        elif _was_meant_to_be_a_run(folder, children, files):
            warnings.warn(f"{folder} has no run.json, and is left out", FogdaWarning, stacklevel=1)
        children[:] = [child for child in children if not child.startswith(".") and child not in _PASSED_OVER]
    return found


def _was_meant_to_be_a_run(folder: Path, children: list[str], files: list[str]) -> bool:
    is_job_that_never_started = folder.name.isdecimal() and not children
    return is_job_that_never_started or "checkpoints" in children or "metrics.csv" in files


def _warn_of_unread(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        warnings.warn(
            f"{error.filename} cannot be read ({error.strerror}), and is left out", FogdaWarning, stacklevel=1
        )
