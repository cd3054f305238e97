"""Python processes that tests start, and that never outlive their test.

With `forked=True` a process that needs torch starts seconds sooner. `forks.py` says what it then cannot show.
"""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.forks import Fork
from tests.tiny_runs import record

ROOT = Path(__file__).resolve().parents[1]
QUICK_TRAIN = ROOT / "tests/runs/quick_train.py"
QUICK_STARTUP = ROOT / "tests/startup"  # on PYTHONPATH, it shortens a process's start and end
# Variables for a process that starts and ends just as a user's does.
USUAL_STARTUP = {"PYTHONPATH": str(ROOT)}
# The variables that Python and torch read as they start begin like this.
_READ_AT_THE_START = ("PYTHON", "OMP_", "MKL_", "TORCH")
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


def torchrun(script, *arguments):
    """The arguments after `python` that start two ranks on loopback. They are forks of torchrun's own process."""
    addresses = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    ranks = ["--nproc-per-node=2", "--start-method=fork", "--run-path"]
    return ["-m", "torch.distributed.run", *addresses, *ranks, script, *arguments]


def _interpreter(arguments, cwd, env, stdout, stderr):
    with stdout.open("a") as out, stderr.open("a") as err:
        command = [sys.executable, *arguments]
        return subprocess.Popen(command, cwd=cwd, env=env, stdout=out, stderr=err, start_new_session=True)


@contextlib.contextmanager
def _in_own_group(arguments, cwd, variables, stdout, stderr, forked):
    """A process that is killed at the end of the block, with all that it has started."""
    variables = variables or {}
    if forked and any(name.startswith(_READ_AT_THE_START) for name in variables):
        raise ValueError(f"a fork would ignore one of {list(variables)}; leave forked=True out")
    start = Fork if forked else _interpreter
    stdout.touch()
    stderr.touch()
    process = start(list(map(str, arguments)), cwd, environment(**variables), stdout, stderr)
    try:
        with _killing_the_group(process.pid):
            yield process
    finally:
        process.send_signal(signal.SIGKILL)  # a fork may not have made its group yet
        process.wait()


def _killing_the_group(group):
    """A shell that kills the group when its input closes: at the end of a `with` block, or if pytest is killed."""
    command = ["sh", "-c", f"read nothing; kill -s KILL -- -{group}"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True)


def python(*arguments, cwd=ROOT, variables=None, forked=False):
    """Run Python to its end, and capture its output."""
    with tempfile.TemporaryDirectory() as folder:
        stdout = Path(folder, "stdout")
        stderr = Path(folder, "stderr")
        with _in_own_group(arguments, cwd, variables, stdout, stderr, forked) as process:
            status = process.wait(_TIME_TO_END)
        return subprocess.CompletedProcess(arguments, status, stdout.read_text(), stderr.read_text())


@contextlib.contextmanager
def started(folder, *arguments, variables=None, forked=False):
    """Python, running in `folder` during the block. Its output is printed afterwards, for a failed test to show."""
    log = folder / "log"
    try:
        with _in_own_group(arguments, folder, variables, log, log, forked) as process:
            yield process
    finally:
        print(log.read_text())


def wait_for(folder, iteration, process):
    """Wait until the run in `folder` has saved `iteration` or a later one. Fail if `process` ends first."""
    deadline = time.monotonic() + _TIME_TO_REACH_AN_ITERATION
    while not _has_saved(folder, iteration):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.05)


def _has_saved(folder, iteration):
    return (folder / "run.json").exists() and record(folder)["iteration"] >= iteration
