"""The package as pip installs it, from a wheel and from a git URL, used from outside the checkout.

The new environments borrow the dependencies of this one, so that nothing is downloaded.
"""

import json
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.processes import QUICK_STARTUP, ROOT, environment
from tests.tiny_runs import assert_same_training, record

SHORT_DEMO = ["experiment=demo", "iterations=2", "model.g_width=2", "model.d_width=2", "metrics=none"]

# The commands share a process, since most of their time goes into imports.
EVALUATE_REPORT_AND_RUN_A_SCRIPT = """
import runpy
import sys

from fogda_torch import cli

cli.main(["evaluate", "scored", "--weights", "ema"])
cli.main(["report", "scored"])

sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""

WITHOUT_THE_EXTRA = """
import sys
from functools import partial

import torch

for name in ("pytorch_lightning", "hydra", "omegaconf", "torchvision", "torch_fidelity", "matplotlib", "PIL"):
    sys.modules[name] = None  # `pip install .` does not bring it

import fogda_torch
import fogda_torch.constraints
from fogda_torch import cli
from fogda_torch.gan import *
from fogda_torch.runs import load_generator

assert fogda_torch.__file__.startswith(sys.prefix)
generator = load_generator("from_wheel")
assert generator(torch.randn(1, 128), torch.tensor([3])).shape == (1, 3, 32, 32)
cli.main(["game", "game.csv", "--json"])

others = [partial(cli.main, [name, "from_wheel"]) for name in ("sample", "evaluate", "report")]
for command in (cli.train, *others):
    try:
        command()
    except SystemExit as exit:
        assert exit.code == 2
"""


def call(*command, cwd):
    """Run a program that cannot see the checkout, and return all that it prints."""
    variables = environment(PYTHONPATH=str(QUICK_STARTUP))
    result = subprocess.run(list(map(str, command)), cwd=cwd, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def commit_a_copy(source):
    """Make a repository of what the package is built from, and return its commit."""
    shutil.copytree(ROOT / "fogda_torch", source / "fogda_torch", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "configs", source / "configs")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    call("git", "init", cwd=source)
    call("git", "add", ".", cwd=source)
    call("git", *identity, "commit", "--message", "Test", cwd=source)
    return call("git", "rev-parse", "HEAD", cwd=source).strip()


def build_wheel(source):
    call(sys.executable, "-m", "hatchling", "build", "--target", "wheel", cwd=source)
    (wheel,) = (source / "dist").iterdir()
    return wheel


def site_packages(env):
    return Path(sysconfig.get_path("purelib", vars={"base": env}))


def install(requirement, env):
    venv.create(env, symlinks=True)
    # A path in a .pth file does not bring in its own .pth files, among them this checkout's.
    (site_packages(env) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed", "--no-compile"]
    call(env / "bin/python", "-m", "pip", "install", *offline, requirement, cwd=env)


def installed_files(env):
    package = site_packages(env) / "fogda_torch"
    return {file.relative_to(package): file.read_bytes() for file in package.rglob("*") if file.is_file()}


@pytest.mark.long
def test_the_installed_package(tmp_path, finished_run):
    """One test, so that only one worker builds the environments."""
    source = tmp_path / "source"
    wheel_env = tmp_path / "wheel"
    git_env = tmp_path / "git"
    work = tmp_path / "work"
    shutil.copytree(finished_run, work / "scored")

    commit = commit_a_copy(source)
    install(build_wheel(source), wheel_env)
    install(f"git+{source.as_uri()}", git_env)
    assert installed_files(wheel_env) == installed_files(git_env)

    # Neither may need its source any longer.
    moved_source = source.rename(tmp_path / "moved")
    check_the_wheels_commands(wheel_env, work)
    check_the_urls_commands(git_env, work)

    moved_source.rename(source)
    check_without_the_extra(git_env, work, f"fogda-torch[gan] @ git+{source.as_uri()}@{commit}")


def check_the_wheels_commands(env, work):
    training = [env / "bin/fogda-train", *SHORT_DEMO, "out_dir=from_wheel"]
    printed = call(env / "bin/python", "-c", EVALUATE_REPORT_AND_RUN_A_SCRIPT, *training, cwd=work)
    assert "weights  proxy_" in printed  # the head of evaluate's table
    assert "proxy_fd" in printed
    assert "Overall best" in printed
    assert "Run finished" in printed


def check_the_urls_commands(env, work):
    assert "Run finished" in call(env / "bin/fogda-train", *SHORT_DEMO, "out_dir=from_git", cwd=work)
    assert record(work / "from_git")["iteration"] == 2
    assert_same_training(work / "from_wheel", work / "from_git")

    call(env / "bin/fogda", "sample", "from_wheel", cwd=work)
    assert (work / "grid.png").stat().st_size > 1000


def check_without_the_extra(env, work, requirement):
    """The core works, and each of the four commands that need more says how to get it."""
    (work / "game.csv").write_text("2,-1\n-1,1\n")
    answer, *errors = call(env / "bin/python", "-c", WITHOUT_THE_EXTRA, cwd=work).splitlines()
    assert json.loads(answer)["value"] == pytest.approx(0.2)
    assert len(errors) == 4
    for error in errors:
        _, _, command = error.partition("from the gan extra; install it with: ")
        assert shlex.split(command) == [str(env / "bin/python"), "-m", "pip", "install", requirement]
