"""An exception from a user's own code, summarized in one line."""

import sysconfig
import traceback
from pathlib import Path

import torch

import fogda_torch


def summary_of(error: Exception) -> str:
    """The error's type and message, and the last line of the user's own that it came through."""
    message = " ".join(str(error).split())
    summary = f"{type(error).__name__}: {message}"
    frame = _users_frame(error)
    if frame is None:
        return summary
    return f"{summary}, at {frame.filename}, line {frame.lineno}"


def _users_frame(error: Exception) -> traceback.FrameSummary | None:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not _is_library(frame.filename)]
    if not frames:
        return None
    # The user's classes may be installed too, but a frame outside the installed packages is the better guess.
    for frame in reversed(frames):
        if not _is_installed(frame.filename):
            return frame
    return frames[-1]


def _is_library(filename: str) -> bool:
    """Whether the file is Python's, torch's or ours."""
    if filename.startswith("<"):  # such as <frozen importlib._bootstrap>
        return True
    file = Path(filename)
    if file.is_relative_to(sysconfig.get_path("stdlib")) and not _is_installed(filename):
        return True
    torchs_folder = Path(torch.__file__).parent
    our_folder = Path(fogda_torch.__file__).parent
    return file.is_relative_to(torchs_folder) or file.is_relative_to(our_folder)


def _is_installed(filename: str) -> bool:
    return "site-packages" in Path(filename).parts
