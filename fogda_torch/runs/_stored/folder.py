"""A run's folder: where its files are, and the two that the trainer and the report both use."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._disk.files import write_atomically, write_csv
from fogda_torch.metrics.internal import Score
from fogda_torch.runs._settings.migration import migrated_record
from fogda_torch.runs._stored.scores_file import read_scores

FORMAT = 4  # of run.json and the folder around it
SET_ASIDE = "set_aside"


def check_format(path: Path, content: Any, newest: int) -> None:
    """Refuse the `content` of the file `path` unless fogda-torch wrote it, in a format up to `newest`."""
    found = content.get("format") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise InputError(f"{path} has no format version, so fogda-torch did not write it")
    if found > newest:
        raise InputError(
            f"{path} has format {found}, and this release reads formats up to {newest}; upgrade fogda-torch"
        )


@dataclass(frozen=True)
class RunFolder:
    """The folder of one run, which need not exist yet. Its record is run.json, and its scores are metrics.csv."""

    path: Path

    @classmethod
    def around(cls, checkpoint: Path) -> "RunFolder":
        """The folder that holds a checkpoint file."""
        beside = cls(checkpoint.parent.parent)
        # A run's checkpoint may be a link to another disk, and a link elsewhere may lead to a run's checkpoint.
        if checkpoint.parent.name == "checkpoints" and (beside.record_file.exists() or not checkpoint.exists()):
            return beside
        return cls(checkpoint.resolve().parent.parent)

    @property
    def record_file(self) -> Path:
        return self.path / "run.json"

    @property
    def scores_file(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def config_file(self) -> Path:
        """The settings, as a config file with which the run can be repeated."""
        return self.path / "config.yaml"

    @property
    def proxy_file(self) -> Path:
        """The weights of the feature extractor that `metrics=proxy` trains."""
        return self.path / "proxy.pt"

    @property
    def real_file(self) -> Path:
        """A grid of real images, to compare the samples with."""
        return self.path / "real.png"

    @property
    def set_aside_folder(self) -> Path:
        """Each time that the run goes back, what came later goes into a numbered folder in this one."""
        return self.path / SET_ASIDE

    def checkpoint_file(self, which: str | int = "last") -> Path:
        """The `last` or the `best` checkpoint, or the one that is kept of an iteration."""
        name = which if isinstance(which, str) else f"{which:07d}"
        return self.path / "checkpoints" / f"{name}.ckpt"

    def existing_checkpoint(self, which: str | int) -> Path:
        """As `checkpoint_file`, but one that the run lacks is refused. For `last`, reading it says more."""
        file = self.checkpoint_file(which)
        if which != "last" and not file.is_file():
            names = ", ".join(other.name for other in self.checkpoint_files()) or "none"
            raise InputError(f"there is no {file}; the run's checkpoints are: {names}")
        return file

    def checkpoint_files(self) -> list[Path]:
        """All that there are, the kept ones first."""
        return sorted(self.checkpoint_file().parent.glob("[!.]*.ckpt"))

    def kept_checkpoints(self) -> dict[int, Path]:
        """Those of `keep_every`, by iteration, the earliest first."""
        return dict(sorted((int(file.stem), file) for file in self.checkpoint_files() if file.stem.isdecimal()))

    def grid_file(self, weights: str, iteration: int) -> Path:
        """The grid of samples from one kind of weights, such as `ema`."""
        return self.path / "samples" / f"{iteration:07d}-{weights}.png"

    def grid_files(self) -> list[tuple[int, Path]]:
        """All the grids that there are, each after its iteration."""
        numbered = [(file.name.partition("-")[0], file) for file in (self.path / "samples").glob("*-*.png")]
        return [(int(number), file) for number, file in numbered if number.isdecimal()]

    def read_record(self) -> dict[str, Any]:
        """The run's settings, its recipe, what scored it, its status and its last saved iteration."""
        if not self.record_file.is_file():
            is_sweep = (self.path / "multirun.yaml").exists()
            hint = "; to continue a sweep, repeat its command with resume=auto" if is_sweep else ""
            raise InputError(f"{self.path} is not a run: name the folder that holds run.json{hint}")
        try:
            record = json.loads(self.record_file.read_bytes())
        except ValueError as error:
            raise InputError(f"{self.record_file} is damaged ({error}); restore it from a copy") from None
        check_format(self.record_file, record, FORMAT)
        return migrated_record(record)

    def write_record(self, record: dict[str, Any]) -> None:
        text = json.dumps({**record, "format": FORMAT}, indent=2)
        write_atomically(self.record_file, text + "\n")

    def read_scores(self) -> list[Score]:
        """The rows of metrics.csv, or none if there is no such file yet."""
        if not self.scores_file.exists():
            return []
        return read_scores(self.scores_file, fix=f"resume={self.path} writes the file again from the checkpoint")

    def write_scores(self, scores: list[Score]) -> None:
        try:
            write_csv(self.scores_file, [Score._fields, *scores])
        except PermissionError:
            # On Windows, a spreadsheet that shows the file keeps it from being replaced.
            warnings.warn(
                f"{self.scores_file} is in use; it is written again at the next checkpoint", FogdaWarning, stacklevel=1
            )
