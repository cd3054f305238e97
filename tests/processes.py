"""The environment of the processes that tests start."""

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


def environment(**extra):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return {**os.environ, "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": loopback, **extra}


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
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, env=environment(**variables), start_new_session=True, text=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def python(*arguments, variables=None, **options):
    with _in_own_group(
        arguments, variables or {}, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
    ) as process:
        output = process.communicate(timeout=400)
    return subprocess.CompletedProcess(arguments, process.returncode, *output)


@contextlib.contextmanager
def started(folder, *arguments, **variables):
    with (folder / "log").open("a") as log:
        try:
            with _in_own_group(arguments, variables, stdout=log, stderr=log, cwd=folder) as process:
                yield process
        finally:
            print((folder / "log").read_text())


def wait_for(folder, iteration, process):
    deadline = time.monotonic() + 200
    while not ((folder / "run.json").exists() and record(folder)["iteration"] >= iteration):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)
