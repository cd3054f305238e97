"""Python processes that are forked from one that has imported torch already, which saves seconds on each.

Such a process has its own arguments, variables, signals and exit status, and imports Lightning and the package
itself. A test starts a real interpreter instead if it is about:

- what happens before torch is imported, or the variables that Python and torch read as they start;
- what happens while the interpreter shuts down;
- the order of a set of strings, which all forks share.
"""

import gc
import multiprocessing
import os
import runpy
import subprocess
import sys
import types
from pathlib import Path
from unittest import mock

# Lightning is not among them, since it reads its rank from the variables as it is imported.
_IMPORTED_BEFOREHAND = ["torch", "torchvision", "torchmetrics", "pytest"]


class Fork:
    """What `subprocess.Popen` gives for `python ARGUMENTS` in a new process group, as far as the tests use it.

    The output is added to the files at the paths `stdout` and `stderr`.
    """

    def __init__(self, arguments, cwd, env, stdout, stderr):
        server = multiprocessing.get_context("forkserver")
        server.set_forkserver_preload(_IMPORTED_BEFOREHAND)
        self._arguments = arguments
        self._process = server.Process(target=_become, args=(arguments, cwd, env, stdout, stderr))
        # The first fork starts the server, which finds sitecustomize.py on this path.
        with mock.patch.dict(os.environ, PYTHONPATH=env["PYTHONPATH"]):
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self._process.exitcode is None:
            raise subprocess.TimeoutExpired(self._arguments, timeout)
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def _become(arguments, cwd, env, stdout, stderr):
    """Turn this fork into the process that was asked for."""
    import numpy as np
    import torch

    os.setsid()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    multiprocessing.set_start_method(None, force=True)  # the platform's, in place of the server's
    for path, stream in ((stdout, sys.stdout), (stderr, sys.stderr)):
        with Path(path).open("a") as file:
            os.dup2(file.fileno(), stream.fileno())

    # Forks would all draw the same random numbers, and so agree even where a seed has been forgotten.
    torch.seed()
    np.random.seed()
    gc.freeze()  # the collector need not go through all that is imported
    _run_as_python_does(arguments)


def _run_as_python_does(arguments):
    match arguments:
        case ["-m", module, *rest]:
            sys.argv = [module, *rest]
            sys.path.insert(0, str(Path.cwd()))
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        case ["-c", program, *rest]:
            sys.argv = ["-c", *rest]
            sys.path.insert(0, str(Path.cwd()))
            sys.modules["__main__"] = types.ModuleType("__main__")
            exec(program, vars(sys.modules["__main__"]))
        case [script, *_]:
            sys.argv = arguments
            sys.path.insert(0, str(Path(script).parent))
            runpy.run_path(script, run_name="__main__")
