"""Going back to an earlier checkpoint in a run's own folder. What came later is set aside, and never deleted."""

import itertools
import os
import shutil
from pathlib import Path
from typing import Any

from fogda_torch._disk.files import write_atomically
from fogda_torch._disk.storage import serialised
from fogda_torch.runs._stored.folder import RunFolder
from fogda_torch.runs._stored.saved import readable_checkpoint


def make_last(folder: RunFolder, saved: dict[str, Any], is_last: bool) -> Path | None:
    """Make `saved` the folder's last checkpoint, and set aside all that is later.

    The files are first linked into a new folder, which is a run of its own. Replacing last.ckpt is then the commit
    point. If the process is killed before it, the run is unchanged; if after it, the next resume cleans up.

    Args:
        folder: the run's, which may still be empty.
        saved: the content of the checkpoint.
        is_last: whether last.ckpt holds just that already.

    Returns:
        The folder with what was set aside, if there was anything.
    """
    last = folder.checkpoint_file("last")
    later = _files_after(folder, saved["iteration"])
    aside = None
    if later or (not is_last and _would_be_lost(last, saved)):
        describing = [folder.record_file, folder.scores_file, folder.config_file, folder.proxy_file]
        aside = _link_into_new_folder(folder, [*later, last, *describing])
    if not is_last:
        write_atomically(last, serialised(saved).getbuffer())
    for file in later:
        file.unlink()
    return aside


def _files_after(folder: RunFolder, iteration: int) -> list[Path]:
    """The kept checkpoints, the grids and the best checkpoint, as far as they are later than this iteration."""
    numbered = [*folder.kept_checkpoints().items(), *folder.grid_files()]
    later = [file for its_iteration, file in numbered if its_iteration > iteration]
    best_file = folder.checkpoint_file("best")
    if best_file.exists():
        best = readable_checkpoint(best_file)
        if best is None or best["iteration"] > iteration:
            later.append(best_file)
    return later


def _would_be_lost(file: Path, saved: dict[str, Any]) -> bool:
    """Whether the file holds anything but the state in `saved`. Even a damaged one may be of use to its owner."""
    if not file.exists():
        return False
    content = readable_checkpoint(file)
    if content is None or content["id"] not in (None, saved["id"]):
        return True
    return any(content[key] != saved[key] for key in ("iteration", "changes", "settings"))


def _link_into_new_folder(folder: RunFolder, files: list[Path]) -> Path:
    candidates = (folder.set_aside_folder / str(number) for number in itertools.count(1))
    aside = next(path for path in candidates if not path.exists())
    for file in filter(Path.exists, files):
        target = aside / file.relative_to(folder.path)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            # A hard link takes no space, and stays as it is, since a run only ever replaces its files whole.
            os.link(file, target)
        except OSError:  # the file system has none
            shutil.copyfile(file, target)
    return aside
