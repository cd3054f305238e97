"""One process at a time in a run's folder, and never a new run over an old one."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fogda_torch._common.checks import InputError
from fogda_torch._disk.locks import Lock
from fogda_torch.runs._stored.folder import RunFolder


@contextmanager
def claimed(folder: RunFolder, resume: bool) -> Iterator[None]:
    """Hold the folder's lock, which ends with the process. A run that never started leaves nothing behind."""
    path = folder.path
    if not resume and _is_occupied(path):
        hint = f", or continue it with resume={path}" if folder.record_file.exists() else ""
        raise InputError(f"{path} is not empty, and a new run never overwrites it; choose another out_dir{hint}")

    is_new = not path.exists()
    path.mkdir(parents=True, exist_ok=True)
    lock = Lock(path / ".lock")
    if not lock.acquire():
        raise InputError(
            f"another process is running in {path} and holds {lock.path}; stop it, or choose another out_dir"
        )
    try:
        yield
    finally:
        lock.release()
        has_started = folder.record_file.exists()
        if is_new and not has_started:
            with suppress(OSError):
                lock.path.unlink(missing_ok=True)
                path.rmdir()


def _is_occupied(path: Path) -> bool:
    """Whether `path` is a file, or a folder that holds something which a new run might overwrite."""
    if not path.exists():
        return False
    return path.is_file() or any(_is_content(child) for child in path.iterdir())


def _is_content(path: Path) -> bool:
    """Hidden files and logs do not count: a batch system may have opened its log in the folder already."""
    return not path.name.startswith(".") and path.suffix not in (".log", ".out", ".err")
