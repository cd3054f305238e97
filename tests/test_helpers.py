"""The helpers that make the tests quick change nothing that the tests look at."""

import os
import shutil
import signal
import time

import psutil
import pytest
from omegaconf import OmegaConf

from fogda_torch.cli._hydra import planned_job
from tests.processes import ROOT, python
from tests.tiny_runs import tiny

needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

LOOK_AROUND = """
import multiprocessing, os, pickle, sys

class Mine:
    pass

pickle.dumps(Mine())
print(sys.argv, os.getcwd(), os.environ["WORD"], os.getpgrp() == os.getpid(), multiprocessing.get_start_method())
print("a complaint", file=sys.stderr)
sys.exit(7)
"""

DIE_WITH_A_CHILD = """
import os, pathlib, signal
from tests.processes import started

with started(pathlib.Path.cwd(), "-c", "import time; time.sleep(60)") as child:
    print(child.pid, flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


@needs_posix
def test_a_fork_looks_like_an_interpreter(tmp_path):
    def outcome(forked):
        result = python("-c", LOOK_AROUND, "a word", cwd=tmp_path, variables={"WORD": "x"}, forked=forked)
        return result.returncode, result.stdout, result.stderr

    status, out, err = outcome(forked=False)
    assert status == 7
    assert outcome(forked=True) == (status, out, err)


@needs_posix
def test_forks_draw_their_own_random_numbers():
    program = "import numpy, torch; print(torch.randint(2**60, ()).item(), numpy.random.rand())"
    first = python("-c", program, forked=True).stdout.split()
    second = python("-c", program, forked=True).stdout.split()
    assert len({*first, *second}) == 4


def test_a_fork_refuses_a_variable_that_it_would_ignore():
    with pytest.raises(ValueError, match="PYTHONWARNINGS"):
        python("-c", "", variables={"PYTHONWARNINGS": "error"}, forked=True)


@needs_posix
def test_a_process_ends_when_its_test_is_killed(tmp_path):
    result = python("-c", DIE_WITH_A_CHILD, cwd=tmp_path, forked=True)
    assert result.returncode == -signal.SIGKILL
    deadline = time.monotonic() + 30
    while is_alive(int(result.stdout)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_remembered_config_is_the_one_that_hydra_composes(tmp_path):
    """With a folder of the user's, even an empty one, nothing is remembered."""
    planned_job(["experiment=demo", "optimizer=lagda", "lr=0.5", "optimizer.lookahead_k=7"])
    words = ["experiment=demo", "optimizer=lagda", "out_dir=run"]
    assert planned_job(words).settings == planned_job(words, tmp_path).settings


def test_a_users_main_file_may_set_hydras_mode(train, images, tmp_path):
    folder = shutil.copytree(ROOT / "configs", tmp_path / "mine")
    config = OmegaConf.load(folder / "config.yaml")
    config.hydra.mode = "MULTIRUN"
    OmegaConf.save(config, folder / "config.yaml")
    train("--config-path", folder, *tiny(images, model="dcgan", iterations=1, out_dir="sweep"))
    assert (tmp_path / "sweep/0/run.json").exists()
