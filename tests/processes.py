"""Python processes that tests start, and that never outlive their test."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from tests.tiny_runs import record

ROOT = Path(__file__).resolve().parents[1]
QUICK_TRAIN = ROOT / "tests/runs/quick_train.py"
QUICK_STARTUP = ROOT / "tests/startup"  # on PYTHONPATH, it shortens a process's start and end
# Variables for a process that starts and ends just as a user's does.
USUAL_STARTUP = {"PYTHONPATH": str(ROOT)}
# Seconds after which a process is taken to hang.
_TIME_TO_END = 400
_TIME_TO_REACH_AN_ITERATION = 200


def environment(**extra):
    """Variables with which a process imports this checkout, and its ranks talk on loopback."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    path = os.pathsep.join([str(ROOT), str(QUICK_STARTUP)])
    return {**os.environ, "PYTHONPATH": path, "GLOO_SOCKET_IFNAME": loopback, **extra}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(*arguments):
    """The arguments after `python` that start two ranks on loopback."""
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    return [*launcher, "--local-addr=127.0.0.1", f"--master-port={free_port()}", *arguments]


@contextlib.contextmanager
def _in_own_group(arguments, variables, **options):
    """A process that is killed at the end of the block, with all that it has started."""
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, env=environment(**variables), start_new_session=True, text=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def python(*arguments, variables=None, **options):
    """Run Python to its end, and capture its output. `options` are those of `subprocess.Popen`."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with _in_own_group(arguments, variables or {}, **pipes, **options) as process:
        stdout, stderr = process.communicate(timeout=_TIME_TO_END)
    return subprocess.CompletedProcess(arguments, process.returncode, stdout, stderr)


@contextlib.contextmanager
def started(folder, *arguments, **variables):
    """Python, running in `folder` during the block. Its output is printed afterwards, for a failed test to show."""
    log_file = folder / "log"
    with log_file.open("a") as log:
        try:
            with _in_own_group(arguments, variables, stdout=log, stderr=log, cwd=folder) as process:
                yield process
        finally:
            print(log_file.read_text())


def wait_for(folder, iteration, process):
    """Wait until the run in `folder` has saved `iteration` or a later one. Fail if `process` ends first."""
    deadline = time.monotonic() + _TIME_TO_REACH_AN_ITERATION
    while not _has_saved(folder, iteration):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)


def _has_saved(folder, iteration):
    return (folder / "run.json").exists() and record(folder)["iteration"] >= iteration
